"""The stage of ``system=auto``: search the probes of a frozen encoder, fuse the best, and calibrate."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from lid.core.batch import Batch
from lid.core.pooling import ReadsDuration
from lid.core.stage import MAIN, ClosedForm, Context, Data, HeldOut, Spec
from lid.corpora.splits import GROUP, deal
from lid.stages.backends.calibration import Calibration, Duration, Method
from lid.stages.selection.probes import BackEnd, Part, Probe
from lid.stages.selection.search import (
    OFFSET_PENALTY,
    CrossValidation,
    Member,
    alone,
    best_fusion,
    candidates,
)
from lid.stages.whisper.detection import whisper_codes
from lid.stages.whisper.encoder import Whisper
from lid.support.errors import LidError, some
from lid.support.languages import OUT_OF_SET, covering_code

Pooling = Literal["mean", "deviation"]
_POOLINGS: tuple[Pooling, ...] = ("mean", "deviation")  # in the order of the encoder's statistics
_OWN_SCORES = "Whisper's own language scores"
# Time grows with the cube of the clips, and memory with their square.
_SEARCH_CLIPS = 2_000
_FIT_CLIPS = 10_000
_MAX_FINAL_FOLDS = 10


class ProbeSearch(ClosedForm, ReadsDuration):
    """Calibrated scores from the layers, poolings and back ends that do best on inner folds by speaker.

    Takes the speech decisions, the encoder's ``statistics``, and Whisper's ``state`` and ``logits``, and uses
    the encoder. With an encoder other than Whisper, the last two are not read. Every candidate is linear,
    so their fusion, averaged over the folds, is one matrix. It is calibrated on the out-of-fold scores, and
    needs no dev set.

    Settings:
        folds: The number of inner folds in the search. What it chooses is fitted in up to ten.
        poolings: Which of a layer's statistics over time may be used: mean, deviation or both.
        max_layers: The most layers that one probe may join. By default, all.
        decoder: Whether Whisper's decoder state and its own language scores may be used.
        supervector: Whether a further, last input is a supervector: the frames' statistics by Gaussian.
        back_ends: Those to try: lda, logistic or both.
        max_members: The most probes to fuse.
        method: That of the calibration.
        duration: How the calibration takes the speech's duration into account.
    """

    calibrates_itself = True
    reads_columns = (GROUP,)
    centre: Tensor  # (features,)
    weight: Tensor  # (features, languages)
    bias: Tensor

    def __init__(
        self,
        context: Context,
        *,
        folds: Annotated[int, Field(ge=2)] = 5,
        poolings: Annotated[tuple[Pooling, ...], Field(min_length=1)] = _POOLINGS,
        max_layers: PositiveInt | None = None,
        decoder: bool = True,
        supervector: bool = False,
        back_ends: Annotated[tuple[BackEnd, ...], Field(min_length=1)] = ("lda", "logistic"),
        max_members: PositiveInt = 4,
        method: Method = "scale",
        duration: Duration = "none",
    ) -> None:
        super().__init__(context)
        if len(context.inputs) < 2 or not context.parents or "pooled" not in context.parents[0].specs:
            raise LidError(
                "A probe search takes the speech and an encoder's statistics, and uses that encoder."
            )
        self.folds = folds
        self.poolings = poolings
        self.max_layers = max_layers
        self.back_ends = back_ends
        self.max_members = max_members
        self.supervector = supervector
        has_decoder = len(context.inputs) >= 4 + supervector and isinstance(context.parents[0], Whisper)
        self.decoder = decoder and has_decoder
        scores = replace(context, inputs=(context.input, Spec(len(self.columns))), parents=())
        self.calibration = Calibration(
            scores, method=method, duration=duration, offset_penalty=OFFSET_PENALTY
        )
        self.declare("centre", "weight", "bias")

    def fit(self, data: Data) -> HeldOut:
        """Search, on a sample if the corpus is large; then fit what was chosen on fresh folds."""
        searched, _, _ = self._cross_validation(data, _SEARCH_CLIPS, self.folds, seed=0)
        parts = self._parts()
        offered = [*searched.scores, *candidates(searched, parts, self.max_layers, self.back_ends)]
        members = best_fusion(searched, offered, self.max_members)
        trials, seconds, self.centre = self._cross_validation(
            data, _FIT_CLIPS, self._final_folds(data), seed=1
        )
        if len(data) > _SEARCH_CLIPS:
            self.notes["clips"] = f"{len(searched.labels)} searched, {len(seconds)} fitted, of {len(data)}"
        matrices, biases = zip(*(self._linear(trials, member) for member in members))
        weights = dict(zip(members, trials.fused(members)[0]))
        if not any(weights.values()):  # nothing beats chance; equal scores would read as no answer
            weights[members[0]] = float(1 / trials.scores[members[0]].std().clamp(min=1e-6))
        shares = self.centre.new_tensor(list(weights.values()))
        self.weight = torch.stack(matrices, dim=2) @ shares
        self.bias = torch.stack(biases, dim=1) @ shares
        fused = torch.stack([trials.scores[member] for member in members], dim=2) @ shares
        self.calibration.fit_scores([fused], seconds, trials.labels)
        calibrated = self.calibration.apply_scores([fused], seconds)
        self.notes["chosen"] = " + ".join(f"[{member}]" for member in members)
        self.notes["selection"] = _by_part(searched, parts) | {
            "members": _described(trials, weights),
            "accuracy": trials.accuracy(calibrated),
        }
        return HeldOut(calibrated.tolist(), trials.labels.tolist())

    def forward(self, speech: Batch, *encoded: Batch) -> Batch:
        """The log-likelihoods, as one vector an item."""
        scores = (self._joined(encoded) - self.centre) @ self.weight + self.bias
        return self.calibration(speech, speech.with_vectors(scores))[MAIN]

    def _joined(self, encoded: Sequence[Batch]) -> Tensor:
        """(items, features): the statistics, then the supervector, the state and the logits, if used."""
        used = [
            encoded[0],
            *(encoded[-1:] if self.supervector else ()),
            *(encoded[1:3] if self.decoder else ()),
        ]
        return torch.cat([batch.vectors.float() for batch in used], dim=1)

    def _parts(self) -> list[Part]:
        width = self.context.parents[0].specs["pooled"].dim
        statistics = self.context.inputs[1].dim
        parts = []
        for number in range(statistics // width):
            layer, pooling = divmod(number, len(_POOLINGS))
            if _POOLINGS[pooling] in self.poolings:
                parts.append(Part(_POOLINGS[pooling], layer + 1, number * width, width))
        by_gaussian = self.context.inputs[-1].dim if self.supervector else 0
        if self.supervector:
            parts.append(Part("statistics by Gaussian", 0, statistics, by_gaussian, scaled=True))
        if self.decoder:
            parts.append(Part("decoder state", 0, statistics + by_gaussian, self.context.inputs[2].dim))
        return parts

    def _final_folds(self, data: Data) -> int:
        """More folds fit each on more of a small corpus, as long as each can hold out every language."""
        if len(data) > _SEARCH_CLIPS:
            return self.folds
        speakers = Counter(language for language, _ in set(zip(data.column("language"), data.column(GROUP))))
        return max(self.folds, min(*speakers.values(), _MAX_FINAL_FOLDS))

    def _cross_validation(
        self, data: Data, limit: int, count: int, seed: int
    ) -> tuple[CrossValidation, Tensor, Tensor]:
        """At most ``limit`` clips in ``count`` folds, their seconds of speech, and their former mean."""
        batches = [
            (self._joined(examples.inputs[1:]), examples.labels, examples.inputs[0].seconds, examples.items)
            for examples in data.batches(limit)
        ]
        vectors, labels, seconds, items = map(torch.cat, zip(*batches))
        groups = data.column(GROUP)
        dealt = deal([groups[item] for item in items.tolist()], labels.tolist(), count, seed)
        folds = labels.new_tensor(dealt)
        lone = [name for at, name in enumerate(self.columns) if len(folds[labels == at].unique()) < 2]
        if lone:
            raise LidError(
                f"{some(lone)}: too few speakers to fit on some and validate on others. "
                "Add speakers, or use system=encoder-probe."
            )
        centre = vectors.mean(0)
        vectors -= centre
        trials = CrossValidation(vectors, labels, folds)
        if (own := self._own_weight(vectors)).any():
            trials.scores[_OWN_SCORES] = (vectors + centre) @ own
        return trials, seconds, centre

    def _own_weight(self, vectors: Tensor) -> Tensor:
        """(features, languages): gives each language Whisper's logit, less the mean of those logits.

        A language that Whisper lacks gets 0, and so do all where they are dialects that share one logit.
        """
        weight = vectors.new_zeros(vectors.shape[1], len(self.columns))
        if not self.decoder:
            return weight
        codes = whisper_codes(self.context)
        logits = weight[-len(codes) :]
        for column, name in enumerate(self.columns):
            if name != OUT_OF_SET and (code := covering_code(name, codes)):
                logits[codes.index(code), column] = 1
        known = logits.any(0)
        if known.any():
            logits[:, known] -= logits[:, known].mean(1, keepdim=True)
        return weight

    def _linear(self, trials: CrossValidation, member: Member) -> tuple[Tensor, Tensor]:
        """The member's weights (features, languages) and bias, for centred vectors."""
        if isinstance(member, Probe):
            return trials.averaged(member)
        weight = self._own_weight(trials.vectors)
        return weight, self.centre @ weight


def _by_part(trials: CrossValidation, parts: Sequence[Part]) -> dict[str, Any]:
    """Each part's accuracy alone: ``layers`` by pooling, from the first layer, and ``others`` by name."""
    layers: dict[str, list[float]] = {}
    others = {name: trials.accuracy(found) for name, found in trials.scores.items() if isinstance(name, str)}
    for part in parts:
        accuracy = trials.accuracy(trials.scores[alone(part)])
        if part.layer:
            layers.setdefault(part.name, []).append(accuracy)
        else:
            others[part.name] = accuracy
    return {"layers": layers, "others": others}


def _described(trials: CrossValidation, weights: dict[Member, float]) -> list[dict[str, Any]]:
    """Each member's accuracy alone, and its share of the spread of the fused scores."""
    scores = {member: trials.scores[member] for member in weights}
    spreads = {member: weights[member] * float(found.std(1).mean()) for member, found in scores.items()}
    total = sum(spreads.values()) or 1.0
    return [
        {"name": str(member), "accuracy": trials.accuracy(found), "share": spreads[member] / total}
        for member, found in scores.items()
    ]
