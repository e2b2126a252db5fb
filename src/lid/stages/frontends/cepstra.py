"""Mel cepstra, and the dynamic features that all cepstral front ends share.

Deltas are the regression ``Σ k (c[t+k] - c[t-k]) / 2Σk²`` over two frames a side. Shifted deltas N-d-P-k are
``c[t + iP + d] - c[t + iP - d]`` for ``i < k``, here with d-P-k = 1-3-7 (L2F 3.2.1).
"""

import math
from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor

from lid.core.batch import Batch, shifted
from lid.core.stage import MAIN, Context, Spec, Stage
from lid.numerics.spectra import FRAME_RATE, log_mel
from lid.support.errors import LidError

Dynamics = Literal["none", "deltas", "sdc"]
_SDC_SHIFT, _SDC_BLOCKS = 3, 7
_COPIES = {"none": 1, "deltas": 3, "sdc": 1 + _SDC_BLOCKS}


def deltas(values: Tensor, lengths: Tensor) -> Tensor:
    """(batch, frames, features) to the same shape."""
    around = shifted(values, lengths, (-2, -1, 1, 2))
    return (around[:, :, 2] - around[:, :, 1] + 2 * (around[:, :, 3] - around[:, :, 0])) / 10


def shifted_deltas(values: Tensor, lengths: Tensor) -> Tensor:
    """(batch, frames, cepstra) to (batch, frames, 7 * cepstra)."""
    centres = [block * _SDC_SHIFT for block in range(_SDC_BLOCKS)]
    ahead, behind = (shifted(values, lengths, [centre + side for centre in centres]) for side in (1, -1))
    return (ahead - behind).flatten(2)


class CepstralFrontEnd(Stage):
    """Subclasses give the static cepstra, c0 included."""

    cached = True

    def __init__(self, context: Context, cepstra: int, dynamics: Dynamics) -> None:
        super().__init__(context)
        self.sample_rate, self.cepstra, self.dynamics = int(context.input.rate), cepstra, dynamics

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.cepstra * _COPIES[self.dynamics], FRAME_RATE)}

    def static(self, audio: Batch) -> Batch:
        raise NotImplementedError

    def forward(self, audio: Batch) -> Batch:
        frames = self.static(audio)
        parts = [frames.values]
        if self.dynamics == "sdc":
            parts.append(shifted_deltas(frames.values, frames.lengths))
        elif self.dynamics == "deltas":
            parts.append(deltas(parts[-1], frames.lengths))
            parts.append(deltas(parts[-1], frames.lengths))
        return frames.with_values(torch.cat(parts, dim=2))


class Cepstra(CepstralFrontEnd):
    """The orthonormal DCT-II of log mel energies."""

    def __init__(
        self,
        context: Context,
        *,
        cepstra: PositiveInt = 13,
        bands: PositiveInt = 24,
        dynamics: Dynamics = "deltas",
    ) -> None:
        super().__init__(context, cepstra, dynamics)
        if cepstra > bands:
            raise LidError(f"{bands} mel bands cannot give {cepstra} cepstra. Raise bands.")
        self.bands = bands

    def static(self, audio: Batch) -> Batch:
        energies = log_mel(audio, self.sample_rate, self.bands)
        band = torch.arange(self.bands, device=energies.values.device)
        basis = torch.cos(math.pi / self.bands * (band[:, None] + 0.5) * band[: self.cepstra])
        basis[:, 0] /= math.sqrt(2)
        return energies.with_values(energies.values @ basis * math.sqrt(2 / self.bands))


class LogMel(CepstralFrontEnd):
    """Log mel energies themselves."""

    def __init__(self, context: Context, *, bands: PositiveInt = 24) -> None:
        super().__init__(context, bands, "none")

    def static(self, audio: Batch) -> Batch:
        return log_mel(audio, self.sample_rate, self.cepstra)
