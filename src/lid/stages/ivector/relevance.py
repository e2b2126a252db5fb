"""Relevance-weighted Baum-Welch statistics (REL III-A, LEAP 4.2).

A 1 s classifier's entropy ``H`` gives each frame a weight: ``γ = (Hmax - H) / (Hmax - Hmin)`` clipped to
[0, 1], or with a hard threshold, 1 where ``H < η`` and 0 elsewhere.
"""

from itertools import combinations
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Spec, Stage
from lid.stages.ivector.total_variability import TotalVariability

_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9, 0.97)


def entropy_bits(logits: Tensor) -> Tensor:
    return torch.special.entr(logits.softmax(-1)).sum(-1) * 1.4426950408889634


class Relevance(ClosedForm):
    """Takes window scores and gives ``γ``. The limits are those that classify dev best, unless given."""

    reads_dev = True
    limits: Tensor  # Hmin and Hmax in bits; equal for a hard threshold

    def __init__(
        self,
        context: Context,
        *,
        weighting: Literal["soft", "hard"] = "soft",
        limits: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(context)
        self.weighting, self.given = weighting, limits
        self.declare("limits")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(1, self.context.input.rate)}

    def fit(self, data: Data) -> None:
        dev = [(examples.inputs[0], examples.labels) for examples in data.dev.batches(limit=5000)]
        entropies = torch.cat([entropy_bits(scores.values[scores.mask]) for scores, _ in dev])
        levels = entropies.quantile(entropies.new_tensor(_QUANTILES)).tolist()
        candidates = list(combinations(levels, 2)) if self.weighting == "soft" else list(zip(levels, levels))

        def dev_loss(limits: tuple[float, float]) -> float:
            """Of the weighted mean of window scores: a proxy that needs no new i-vectors or classifier."""
            self.limits, total = entropies.new_tensor(limits), 0.0
            for scores, labels in dev:
                weights = self(scores).values * scores.mask[..., None]
                pooled = (scores.values.log_softmax(2) * weights).sum(1) / weights.sum(1)
                total += float(F.cross_entropy(pooled, labels, reduction="sum"))
            return total

        self.limits = entropies.new_tensor(self.given or min(candidates, key=dev_loss))
        self.notes["entropy_limits"] = [round(limit, 3) for limit in self.limits.tolist()]

    def forward(self, scores: Batch) -> Batch:
        (low, high), entropy = self.limits, entropy_bits(scores.values)
        weights = (
            (high - entropy) / (high - low).clamp(min=1e-6) if self.weighting == "soft" else entropy < high
        )
        weights = weights.float().clamp(0, 1) * scores.mask
        # A clip with no relevant window is weighted evenly, not left without statistics.
        return scores.with_values(torch.where(weights.sum(1, keepdim=True) > 0, weights, 1.0)[..., None])


class WeightedIvector(Stage):
    """Uses a fitted i-vector stage; takes frames, alignment and the relevance of each window."""

    cached = True
    needs_float64 = True

    @property
    def specs(self) -> dict[str, Spec]:
        return self.context.parent(TotalVariability).specs

    def forward(self, frames: Batch, alignment: Batch, relevance: Batch) -> Batch:
        return self.context.parent(TotalVariability).extract(
            frames, alignment, relevance.at(frames.times)[..., 0]
        )
