"""The Gaussian of each alignment unit, against which statistics are centred and whitened."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from lid.core.batch import Batch
from lid.core.stage import Data
from lid.numerics.moments import Moments, whitener
from lid.stages.ivector.gmm import Covariance, expand, floored_covariances
from lid.stages.ivector.statistics import Statistics, baum_welch
from lid.support.devices import chunk_elements

_SAMPLE_ITEMS = 10_000
_PRIOR_FRAMES = 2.0  # of the global Gaussian, so that an unused unit has one too


class Background(nn.Module):
    """Estimated from the alignment itself, so that UBM and phone alignments are served alike."""

    weights: Tensor  # (units,)
    means: Tensor  # (units, features)
    whiteners: Tensor  # (units, features) or (units, features, features)

    def __init__(self, units: int, covariance: Covariance) -> None:
        super().__init__()
        self.units = units
        self.full = covariance == "full"
        for name in ("weights", "means", "whiteners"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, data: Data, classes: int) -> None:
        """From a sample of the data, whose first two inputs are frames and their alignment."""
        overall = Moments.of_steps(data, classes, _SAMPLE_ITEMS)
        centre = overall.mean
        scale = overall.total.diagonal().clamp(min=1e-10).sqrt()
        moments = self._moments(data, centre, scale)
        counts = moments[:, 0]
        means, second = (moments[:, 1:] / counts[:, None]).tensor_split([len(centre)], dim=1)
        covariances = floored_covariances(means, second, self.full)
        whiteners = whitener(covariances) / scale[:, None] if self.full else covariances.rsqrt() / scale
        self.weights = (counts / counts.sum()).float()
        self.means = (means * scale + centre).float()
        self.whiteners = whiteners.float()

    def _moments(self, data: Data, centre: Tensor, scale: Tensor) -> Tensor:
        """Each unit's sum of ``φ`` (units, terms) over standardised frames, with a few of the prior."""
        dim = len(centre)
        axes = torch.eye(dim, dtype=centre.dtype, device=centre.device) * dim**0.5
        prior = expand(torch.cat([axes, -axes]), self.full).mean(0)  # the moments of N(0, I)
        moments = _PRIOR_FRAMES * prior.repeat(self.units, 1)
        chunk = max(1, chunk_elements(centre.device) // max(len(prior), self.units))
        for examples in data.batches(_SAMPLE_ITEMS):
            frames, alignment = examples.inputs[:2]
            frame_chunks = frames.values[frames.mask].split(chunk)
            alignment_chunks = alignment.values[frames.mask].split(chunk)
            for values, aligned in zip(frame_chunks, alignment_chunks):
                units, posteriors = aligned.chunk(2, dim=1)
                dense = posteriors.new_zeros(len(values), self.units)
                dense.scatter_add_(1, units.long(), posteriors)
                moments += dense.T @ expand(((values - centre) / scale).float(), self.full)
        return moments

    def centred(
        self, frames: Batch, alignment: Batch, weights: Tensor | None = None, segments: Tensor | None = None
    ) -> Statistics:
        """Statistics with ``F_c`` replaced by ``Σ_c^-½ (F_c - N_c μ_c)``."""
        statistics = baum_welch(frames, alignment, self.units, weights, segments)
        first = statistics.first - statistics.zeroth[:, None] * self.means[statistics.units]
        if not self.full:
            return replace(statistics, first=first * self.whiteners[statistics.units])
        size = max(1, chunk_elements(first.device) // self.whiteners[0].numel())
        chunks = zip(first.split(size), statistics.units.split(size))
        whitened = [(sums[:, None] @ self.whiteners[units])[:, 0] for sums, units in chunks]
        return replace(statistics, first=torch.cat(whitened))

    def dense(self, frames: Batch, alignment: Batch, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Per item: ``N`` (batch, units) and the whitened ``F`` (batch, units, features)."""
        return self.centred(frames, alignment, weights).dense(len(frames), self.units)
