"""Saying "none of these": an out-of-set score for any system, and a gate for audio with no speech."""

import math
from typing import Annotated

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Share, Spec
from lid.numerics.optimise import cross_entropy, fastest_device, minimise
from lid.stages.backends.gaussian import MAX_ITEMS
from lid.stages.backends.transforms import gather
from lid.support.errors import LidError
from lid.support.languages import OUT_OF_SET, OUT_OF_SET_PRIOR

Prior = Annotated[float, Field(gt=0, lt=1)]
_GATE_ITEMS = 20_000


def with_out_of_set(scores: Tensor, ratios: Tensor) -> Tensor:
    """``scores`` (batch, languages) and one more column, ``ratios`` (batch,) above "any of these"."""
    any_known = scores.logsumexp(1) - math.log(scores.shape[1])
    return torch.cat([scores, (any_known + ratios)[:, None]], dim=1)


def out_of_set_ratios(scores: Tensor) -> Tensor:
    """(batch,): the inverse, from ``scores`` (batch, languages + 1)."""
    return scores[:, -1] - (scores[:, :-1].logsumexp(1) - math.log(scores.shape[1] - 1))


def binary_logistic(features: Tensor, labels: Tensor, penalty: float) -> Tensor:
    """Weights, then the bias, of a log-likelihood ratio for label 1, from (items, features) and (items,)."""
    home, device = features.device, fastest_device(features)
    features, labels = features.to(device), labels.to(device)
    weights = features.new_zeros(features.shape[1] + 1, dtype=torch.float64)
    smoothing = 1 / (len(labels) + 2)

    def loss() -> Tensor:
        ratios = features.double() @ weights[:-1] + weights[-1]
        both = torch.stack([torch.zeros_like(ratios), ratios], dim=1)
        return cross_entropy(both, labels, smoothing) + penalty / 2 * weights[:-1].square().sum()

    minimise(loss, [weights])
    return weights.float().to(home)


class OutOfSet(ClosedForm):
    """Adds the column ``oos`` to calibrated scores. It uses the stage that gave them, for their names.

    A logistic threshold is fitted on dev to how far the best score stands above the rest. Dev needs no
    unknown language: hiding a clip's own language from its scores makes it one. Real ones count too.

    Settings:
        prior: How likely ``lid identify`` takes an unknown language to be, before it listens.
    """

    reads_unknown = True
    weights: Tensor

    def __init__(self, context: Context, *, prior: Prior = OUT_OF_SET_PRIOR) -> None:
        super().__init__(context)
        self.prior = prior
        self.declare("weights")

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.context.parents[0].columns, OUT_OF_SET)

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.context.input.dim + 1)}

    def fit(self, data: Data) -> None:
        scores, _, items = gather(data, MAX_ITEMS)
        number = {name: at for at, name in enumerate(self.columns[:-1])}
        labels = items.new_tensor([number.get(name, -1) for name in data.column("language")])[items]
        known = labels >= 0
        others = torch.arange(scores.shape[1], device=scores.device) != labels[known, None]
        hidden = scores[known][others].view(int(known.sum()), -1)
        features = torch.cat([_standing(scores), _standing(hidden)])
        is_unknown = torch.cat([~known, torch.ones_like(known[known])])
        self.weights = binary_logistic(features, is_unknown.long(), 1e-3)

    def forward(self, scores: Batch) -> Batch:
        ratios = _standing(scores.vectors) @ self.weights[:-1] + self.weights[-1]
        return scores.with_vectors(with_out_of_set(scores.vectors, ratios))


def _standing(scores: Tensor) -> Tensor:
    """(batch, 2): the best score's lead over the second, and over the mean of all."""
    best = scores.topk(min(2, scores.shape[1]), dim=1).values
    return torch.stack([best[:, 0] - best[:, -1], best[:, 0] - scores.mean(1)], dim=1)


class SpeechGate(ClosedForm):
    """Overrules a detector's decisions where a clip's vector looks like noise or music, not like speech.

    Takes the vector, then the decisions. It is fitted on the corpus against the cuts of ``fit.noise`` that
    the detector lets through.

    Settings:
        miss: The share of dev's speech that it may stop. The threshold is set by speech and not by noise,
            so that it also stops sounds unlike any that it was fitted on.
        penalty: The L2 penalty of its logistic regression.
        max_seconds: Only clips with less speech than this are judged, and fitted on. A good detector's false
            alarms, such as sneezes, are all short.
    """

    reads_dev = True
    reads_noise = True
    overrules = 1
    mean: Tensor
    weights: Tensor

    def __init__(
        self,
        context: Context,
        *,
        miss: Share = 0.005,
        penalty: Share = 0.01,
        max_seconds: PositiveFloat | None = None,
    ) -> None:
        super().__init__(context)
        self.miss = miss
        self.penalty = penalty
        self.max_seconds = max_seconds or math.inf
        self.declare("mean", "weights")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: self.context.inputs[1]}

    def fit(self, data: Data) -> None:
        speech = self._judged(data, "training clip")
        noise = self._judged(data.noise, "cut of the noise")
        dev = self._judged(data.dev, "dev clip")
        self.mean = speech.mean(0)
        scale = speech.std(0).clamp(min=1e-6)
        standardised = (torch.cat([speech, noise]) - self.mean) / scale
        is_speech = torch.arange(len(standardised), device=speech.device) < len(speech)
        weights = binary_logistic(standardised, is_speech.long(), self.penalty)[:-1] / scale
        threshold = ((dev - self.mean) @ weights).quantile(self.miss)
        self.weights = torch.cat([weights, -threshold[None]])
        stopped = (noise - self.mean) @ weights < threshold
        self.notes["training_noise_stopped"] = round(float(stopped.float().mean()), 3)

    def forward(self, vectors: Batch, speech: Batch) -> Batch:
        is_speech = (vectors.vectors - self.mean) @ self.weights[:-1] + self.weights[-1] > 0
        return speech.gated(is_speech | (speech.seconds >= self.max_seconds))

    def _judged(self, data: Data, name: str) -> Tensor:
        """The vectors (items, features) of the clips that are short enough."""
        batches = (examples.inputs for examples in data.batches(_GATE_ITEMS))
        parts = [inputs[0].vectors[inputs[-1].seconds < self.max_seconds] for inputs in batches]
        if not sum(map(len, parts)):
            raise LidError(
                f"The speech gate has no {name} to fit on: the detector finds no speech in any, or over "
                "max_seconds. Add recordings, or short cuts with fit.durations."
            )
        return torch.cat(parts)
