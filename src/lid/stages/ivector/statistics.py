"""Baum-Welch statistics ``N_c = Σ γ_t p(c|x_t)`` and ``F_c = Σ γ_t p(c|x_t) x_t`` from a sparse alignment.

An alignment (batch, frames, 2 * top) holds each frame's likeliest units, then their posteriors. It may come
from a UBM or from a phone recogniser. ``γ`` is a per-frame weight, 1 unless given (REL eq. 4 and 5).
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch


def pruned_alignment(units: Tensor, posteriors: Tensor, min_posterior: float) -> Tensor:
    """Drop small posteriors, but never the best, and renormalise. Both are (..., top), best first."""
    is_best = posteriors == posteriors[..., :1]
    kept = posteriors * ((posteriors >= min_posterior) | is_best)
    return torch.cat([units.float(), kept / kept.sum(-1, keepdim=True).clamp(min=1e-20)], dim=-1)


@dataclass(frozen=True)
class Statistics:
    """One entry for each (segment, unit) pair that has a count, sorted by segment.

    segments, units, zeroth: (entries,); first: (entries, features).
    """

    segments: Tensor
    units: Tensor
    zeroth: Tensor
    first: Tensor

    def dense(self, segments: int, units: int) -> tuple[Tensor, Tensor]:
        """``N`` (segments, units) and ``F`` (segments, units, features)."""
        zeroth = self.zeroth.new_zeros(segments, units)
        zeroth[self.segments, self.units] = self.zeroth
        first = self.first.new_zeros(segments, units, self.first.shape[1])
        first[self.segments, self.units] = self.first
        return zeroth, first


def baum_welch(
    frames: Batch, alignment: Batch, units: int, weights: Tensor | None = None, segments: Tensor | None = None
) -> Statistics:
    """The statistics of each segment, for an alignment to ``units`` units.

    ``weights`` and ``segments`` are (batch, frames); by default each item is one segment.
    """
    mask = frames.mask
    indices, posteriors = alignment.values[mask].chunk(2, dim=1)
    if weights is not None:
        posteriors = posteriors * weights[mask][:, None]
    segment = mask.nonzero()[:, 0] if segments is None else segments[mask]
    frame, slot = posteriors.nonzero(as_tuple=True)
    # One key for each (segment, unit) pair; sorting brings the frames of a pair together.
    keys, order = (segment[frame] * units + indices[frame, slot].long()).sort(stable=True)
    pairs, sizes = keys.unique_consecutive(return_counts=True)
    values = F.pad(frames.values[mask].float(), (1, 0), value=1.0)  # the leading 1 sums to N
    sums = weighted_sums(values, frame[order], posteriors[frame, slot][order], sizes)
    return Statistics(pairs // units, pairs % units, sums[:, 0], sums[:, 1:])


def weighted_sums(table: Tensor, rows: Tensor, weights: Tensor | None, sizes: Tensor) -> Tensor:
    """A sparse matrix times ``table``: consecutive runs of ``sizes`` weighted ``rows`` are summed."""
    return F.embedding_bag(rows, table, sizes.cumsum(0) - sizes, mode="sum", per_sample_weights=weights)
