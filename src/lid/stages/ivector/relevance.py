"""Relevance-weighted Baum-Welch statistics (REL III-A, LEAP 4.2).

A 1 s classifier's entropy ``H`` gives each frame a weight: ``γ = (Hmax - H) / (Hmax - Hmin)`` clipped to
[0, 1], or with a hard threshold, 1 where ``H < η`` and 0 elsewhere.
"""

import math
from itertools import combinations
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.pooling import SUMMARY, MergesPieces
from lid.core.stage import MAIN, ClosedForm, Context, Data, Spec
from lid.numerics.cholesky import cholesky
from lid.stages.ivector.total_variability import TotalVariability

_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9, 0.97)  # of dev's entropies: the candidates for the limits
_DEV_ITEMS = 5000


def entropy_bits(logits: Tensor) -> Tensor:
    """The entropy of the softmax over the last axis."""
    return torch.special.entr(logits.softmax(-1)).sum(-1) / math.log(2)


def or_even(weights: Tensor, mask: Tensor) -> Tensor:
    """``weights`` (batch, steps) on the steps in ``mask``. An item with none at all is weighted evenly."""
    weights = weights * mask
    return torch.where(weights.any(1, keepdim=True), weights, mask.to(weights.dtype))


class Relevance(ClosedForm):
    """Takes window scores and gives each window's weight ``γ``.

    Settings:
        weighting: ``soft`` or ``hard``; or as their control ``even``, which gives every window the weight 1.
        limits: ``Hmin`` and ``Hmax`` in bits; ``hard`` reads only the second. By default they are those at
            which the weighted window scores classify dev best.
    """

    reads_dev = True
    version = 2  # a clip with no relevant window keeps its zeros
    limits: Tensor

    def __init__(
        self,
        context: Context,
        *,
        weighting: Literal["soft", "hard", "even"] = "soft",
        limits: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(context)
        self.weighting = weighting
        self.given = limits
        self.declare("limits")

    @property
    def specs(self) -> dict[str, Spec]:
        """One weight a window."""
        return {MAIN: Spec(1, self.context.input.rate)}

    def fit(self, data: Data) -> None:
        """Choose the limits on dev, unless they are given."""
        if self.weighting == "even":
            return
        dev = [(examples.inputs[0], examples.labels) for examples in data.dev.batches(_DEV_ITEMS)]
        entropies = torch.cat([entropy_bits(scores.values[scores.mask]) for scores, _ in dev])
        levels = entropies.quantile(entropies.new_tensor(_QUANTILES)).tolist()
        candidates = combinations(levels, 2) if self.weighting == "soft" else zip(levels, levels)
        best = self.given or min(candidates, key=lambda limits: self._dev_loss(dev, *limits))
        self.limits = entropies.new_tensor(best)
        self.notes["entropy_limits"] = [round(limit, 3) for limit in best]

    def forward(self, scores: Batch) -> Batch:
        """(batch, windows, languages) to (batch, windows, 1)."""
        even = self.weighting == "even"
        weights = scores.mask.float() if even else self._weights(scores, *self.limits.tolist())
        return scores.with_values(weights[..., None])

    def _weights(self, scores: Batch, low: float, high: float) -> Tensor:
        entropy = entropy_bits(scores.values)
        if self.weighting == "hard":
            return (entropy < high).float() * scores.mask
        return ((high - entropy) / max(high - low, 1e-6)).clamp(0, 1) * scores.mask

    def _dev_loss(self, dev: list[tuple[Batch, Tensor]], low: float, high: float) -> float:
        """Of the weighted mean of window scores: a proxy that needs no new i-vectors or classifier."""
        total = 0.0
        for scores, labels in dev:
            weights = or_even(self._weights(scores, low, high), scores.mask)[..., None]
            pooled = (scores.values.log_softmax(2) * weights).sum(1) / weights.sum(1)
            total += float(F.cross_entropy(pooled, labels, reduction="sum"))
        return total


class WeightedIvector(MergesPieces):
    """Uses a fitted i-vector stage; takes frames, alignment and the relevance of each window.

    A recording with no relevant window is weighted evenly, not left without statistics. A piece's ``summary``
    is whether it has such a window, its counts ``N`` and ``b = Tᵀ F``. Both add up over pieces, so a long
    recording gets the i-vector of all its weighted statistics.
    """

    cached = True
    needs_float64 = True
    version = 2  # gives a summary

    @property
    def _model(self) -> TotalVariability:
        return self.context.parent(TotalVariability)

    @property
    def _summary_sizes(self) -> list[int]:
        return [1, self._model.background.units, self._model.rank]

    @property
    def specs(self) -> dict[str, Spec]:
        """The i-vector and the ``summary``."""
        return self._model.specs | {SUMMARY: Spec(sum(self._summary_sizes))}

    def forward(self, frames: Batch, alignment: Batch, relevance: Batch) -> dict[str, Batch]:
        """A frame has the weight of the window whose middle is nearest."""
        by_window = relevance.values[..., 0] * relevance.mask
        filled = relevance.with_values(or_even(by_window, relevance.mask)[..., None])
        weights = filled.at(frames.times)[..., 0]
        counts, first = self._model.background.dense(frames, alignment, weights)
        linear = first.flatten(1) @ self._model.subspace.flatten(0, 1)
        summary = torch.cat([by_window.any(1, keepdim=True), counts, linear], dim=1)
        return {
            MAIN: frames.with_vectors(self._solved(counts, linear)),
            SUMMARY: frames.with_vectors(summary),
        }

    def merge(self, summaries: Batch) -> dict[str, Batch]:
        """The i-vector of the pieces that hold a relevant window, or else of all."""
        heard = or_even(summaries.values[..., 0], summaries.mask)
        totals = (summaries.values * heard[..., None]).sum(1)
        _, counts, linear = totals.split(self._summary_sizes, dim=1)
        return {MAIN: summaries.with_vectors(self._solved(counts, linear))}

    def _solved(self, counts: Tensor, linear: Tensor) -> Tensor:
        """The i-vectors (batch, rank) of ``N`` (batch, units) and ``b`` (batch, rank)."""
        model = self._model
        vectors = []
        for some_counts, some_linear in zip(counts.split(model.chunk), linear.split(model.chunk)):
            precision = model.precision(some_counts @ model.grams()).double()
            means, _ = model.estimate(some_counts, cholesky(precision), some_linear.double())
            vectors.append(means)
        return torch.cat(vectors).float()
