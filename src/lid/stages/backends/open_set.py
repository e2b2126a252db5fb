"""Saying "none of these": an out-of-set score for any system, and a gate for audio with no speech."""

from dataclasses import replace
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, OUT_OF_SET, OUT_OF_SET_PRIOR, ClosedForm, Context, Data, Share, Spec
from lid.numerics.optimise import cross_entropy, minimise
from lid.stages.backends.gaussian import MAX_ITEMS
from lid.stages.backends.transforms import gather

_GATE_ITEMS = 20_000


def log_mean_exp(scores: Tensor) -> Tensor:
    """(batch,): the log-likelihood of "any of these"."""
    return scores.logsumexp(1) - torch.tensor(scores.shape[1], device=scores.device).log()


def _binary_logistic(features: Tensor, labels: Tensor, penalty: float) -> Tensor:
    """Weights, then the bias, of a log-likelihood ratio for label 1."""
    weights = features.new_zeros(features.shape[1] + 1, dtype=torch.float64)

    def loss() -> Tensor:
        ratios = features.double() @ weights[:-1] + weights[-1]
        fit = cross_entropy(
            torch.stack([torch.zeros_like(ratios), ratios], dim=1), labels, 1 / (len(labels) + 2)
        )
        return fit + penalty / 2 * weights[:-1].square().sum()

    minimise(loss, [weights])
    return weights.float()


class OutOfSet(ClosedForm):
    """Adds the column ``oos`` to calibrated scores. It uses the stage that gave them, for their names.

    A logistic threshold is fitted on dev to how far the best score stands above the rest. Dev needs no
    unknown language: hiding a clip's own language from its scores makes it one. Real ones count too.
    ``prior`` is how likely ``identify`` takes an unknown language to be.
    """

    reads_unknown = True
    weights: Tensor

    def __init__(
        self, context: Context, *, prior: Annotated[float, Field(gt=0, lt=1)] = OUT_OF_SET_PRIOR
    ) -> None:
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
        self.weights = _binary_logistic(
            features, torch.cat([~known, torch.ones_like(known[known])]).long(), 1e-3
        )

    def forward(self, scores: Batch) -> Batch:
        ratio = _standing(scores.vectors) @ self.weights[:-1] + self.weights[-1]
        return scores.with_vectors(
            torch.cat([scores.vectors, (log_mean_exp(scores.vectors) + ratio)[:, None]], dim=1)
        )


def _standing(scores: Tensor) -> Tensor:
    """(batch, 2): the best score's lead over the second, and over the mean of all."""
    best = scores.topk(min(2, scores.shape[1]), dim=1).values
    return torch.stack([best[:, 0] - best[:, -1], best[:, 0] - scores.mean(1)], dim=1)


class SpeechGate(ClosedForm):
    """Overrules a detector's decisions where a clip's vector looks like noise or music, not like speech.

    Takes the vector, then the decisions. It is fitted on the corpus against ``fit.noise``, and its threshold
    lets through all but ``miss`` of dev, so that it also stops sounds unlike any that it was fitted on.
    """

    reads_dev = True
    mean: Tensor
    weights: Tensor

    def __init__(self, context: Context, *, miss: Share = 0.005, penalty: Share = 0.01) -> None:
        super().__init__(context)
        self.miss, self.penalty = miss, penalty
        self.declare("mean", "weights")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: self.context.inputs[1]}

    def fit(self, data: Data) -> None:
        speech, noise = gather(data, _GATE_ITEMS)[0], gather(data.noise, _GATE_ITEMS)[0]
        self.mean, scale = speech.mean(0), speech.std(0).clamp(min=1e-6)
        labels = (torch.arange(len(speech) + len(noise), device=speech.device) < len(speech)).long()
        weights = (
            _binary_logistic((torch.cat([speech, noise]) - self.mean) / scale, labels, self.penalty)[:-1]
            / scale
        )
        threshold = ((gather(data.dev, _GATE_ITEMS)[0] - self.mean) @ weights).quantile(self.miss)
        self.weights = torch.cat([weights, -threshold[None]])
        self.notes["training_noise_stopped"] = round(
            float(((noise - self.mean) @ weights < threshold).float().mean()), 3
        )

    def forward(self, vectors: Batch, speech: Batch) -> Batch:
        passed = (vectors.vectors - self.mean) @ self.weights[:-1] + self.weights[-1] > 0
        return replace(speech, values=speech.values * passed[:, None, None], seconds=speech.seconds * passed)
