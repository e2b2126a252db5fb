"""The Gaussian of each alignment unit, against which statistics are centred and whitened."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from lid.core.batch import Batch
from lid.core.stage import Data
from lid.numerics.moments import Moments, whitener
from lid.stages.ivector.gmm import Covariance, expand, floored_covariances
from lid.stages.ivector.statistics import Statistics, baum_welch

_SAMPLE_ITEMS = 10_000
_PRIOR_FRAMES = 2.0  # of the global Gaussian, so that an unused unit has one too
_CHUNK_ELEMENTS = 1 << 24


class Background(nn.Module):
    """Estimated from the alignment itself, so that UBM and phone alignments are served alike."""

    weights: Tensor  # (units,)
    means: Tensor  # (units, features)
    whiteners: Tensor  # (units, features) or (units, features, features)

    def __init__(self, units: int, covariance: Covariance) -> None:
        super().__init__()
        self.units, self.full = units, covariance == "full"
        for name in ("weights", "means", "whiteners"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, data: Data, classes: int) -> None:
        overall = Moments.of_steps(data, classes, _SAMPLE_ITEMS)
        centre, scale, dim = overall.mean, overall.total.diagonal().clamp(min=1e-10).sqrt(), len(overall.mean)
        unit_sphere = torch.eye(dim, dtype=centre.dtype, device=centre.device) * dim**0.5
        prior = expand(torch.cat([unit_sphere, -unit_sphere]), self.full).mean(0)
        moments = _PRIOR_FRAMES * prior.repeat(self.units, 1)
        for examples in data.batches(_SAMPLE_ITEMS):
            frames, alignment = examples.inputs[:2]
            size = max(1, _CHUNK_ELEMENTS // max(len(prior), self.units))
            for values, aligned in zip(
                frames.values[frames.mask].split(size), alignment.values[frames.mask].split(size)
            ):
                units, posteriors = aligned.chunk(2, dim=1)
                dense = posteriors.new_zeros(len(values), self.units).scatter_add_(
                    1, units.long(), posteriors
                )
                moments += dense.T @ expand(((values - centre) / scale).float(), self.full)
        means, second = (moments[:, 1:] / moments[:, :1]).tensor_split([dim], dim=1)
        covariances = floored_covariances(means, second, self.full)
        self.weights, self.means = (
            (moments[:, 0] / moments[:, 0].sum()).float(),
            (means * scale + centre).float(),
        )
        self.whiteners = (
            whitener(covariances) / scale[:, None] if self.full else covariances.rsqrt() / scale
        ).float()

    def centred(
        self, frames: Batch, alignment: Batch, weights: Tensor | None = None, segments: Tensor | None = None
    ) -> Statistics:
        """Statistics with ``F_c`` replaced by ``Σ_c^-½ (F_c - N_c μ_c)``."""
        statistics = baum_welch(frames, alignment, self.units, weights, segments)
        first = statistics.first - statistics.zeroth[:, None] * self.means[statistics.units]
        if not self.full:
            return replace(statistics, first=first * self.whiteners[statistics.units])
        size = max(1, _CHUNK_ELEMENTS // self.whiteners[0].numel())
        chunks = zip(first.split(size), statistics.units.split(size))
        return replace(
            statistics, first=torch.cat([(f[:, None] @ self.whiteners[u])[:, 0] for f, u in chunks])
        )

    def dense(self, frames: Batch, alignment: Batch, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Per item: ``N`` (batch, units) and the whitened ``F`` (batch, units, features)."""
        return self.centred(frames, alignment, weights).dense(len(frames), self.units)
