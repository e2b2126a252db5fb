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
from lid.core.stage import MAIN, Bands, Context, Spec, Stage
from lid.numerics.spectra import FRAME_RATE, cosine_basis, log_mel
from lid.support.errors import LidError

Dynamics = Literal["none", "deltas", "sdc"]
_SDC_SHIFT = 3  # P: frames from one block to the next
_SDC_BLOCKS = 7  # k
_ENVELOPE_BANDS = 24  # at which the spectrum behind any cepstra is taken, to warp it
_COPIES = {"none": 1, "deltas": 3, "sdc": 1 + _SDC_BLOCKS}  # features for each static one


def deltas(values: Tensor, lengths: Tensor) -> Tensor:
    """(batch, frames, features) to the same shape."""
    two_back, one_back, one_ahead, two_ahead = shifted(values, lengths, (-2, -1, 1, 2)).unbind(2)
    return (one_ahead - one_back + 2 * (two_ahead - two_back)) / 10


def shifted_deltas(values: Tensor, lengths: Tensor) -> Tensor:
    """(batch, frames, cepstra) to (batch, frames, 7 * cepstra)."""
    centres = [block * _SDC_SHIFT for block in range(_SDC_BLOCKS)]
    ahead = shifted(values, lengths, [centre + 1 for centre in centres])
    behind = shifted(values, lengths, [centre - 1 for centre in centres])
    return (ahead - behind).flatten(2)


class CepstralFrontEnd(Stage):
    """A front end of 100 frames a second. Subclasses give the static cepstra.

    Settings:
        cepstra: Static coefficients in a frame, c0 included.
        dynamics: What is appended to them: none, deltas (first and second), or sdc (seven blocks of
            shifted deltas, which span 0.2 s).
    """

    cached = True

    def __init__(self, context: Context, cepstra: int, dynamics: Dynamics) -> None:
        super().__init__(context)
        self.sample_rate = int(context.input.rate)
        self.cepstra = cepstra
        self.dynamics = dynamics

    @property
    def specs(self) -> dict[str, Spec]:
        bands = Bands(max(_ENVELOPE_BANDS, self.cepstra), self.sample_rate, self.cepstra)
        return {MAIN: Spec(self.cepstra * _COPIES[self.dynamics], FRAME_RATE, bands=bands)}

    def static(self, audio: Batch) -> Batch:
        """Waveforms (batch, samples, 1) to (batch, frames, cepstra)."""
        raise NotImplementedError

    def forward(self, audio: Batch) -> Batch:
        frames = self.static(audio)
        parts = [frames.values]
        if self.dynamics == "sdc":
            parts.append(shifted_deltas(frames.values, frames.lengths))
        elif self.dynamics == "deltas":
            velocity = deltas(frames.values, frames.lengths)
            parts += [velocity, deltas(velocity, frames.lengths)]
        return frames.with_values(torch.cat(parts, dim=2))


class Cepstra(CepstralFrontEnd):
    """Mel cepstra (MFCC): the orthonormal DCT-II of log mel energies.

    Settings:
        bands: Mel filters; at least as many as there are cepstra.
    """

    reads_nothing_back = True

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
        basis = cosine_basis(self.bands, self.cepstra, energies.values.device)
        return energies.with_values(energies.values @ basis * math.sqrt(2 / self.bands))


class LogMel(CepstralFrontEnd):
    """Log mel energies, with no cepstral transform and no deltas.

    Settings:
        bands: Mel filters, and so features in a frame.
    """

    reads_nothing_back = True

    def __init__(self, context: Context, *, bands: PositiveInt = 24) -> None:
        super().__init__(context, bands, "none")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.cepstra, FRAME_RATE, bands=Bands(self.cepstra, self.sample_rate))}

    def static(self, audio: Batch) -> Batch:
        return log_mel(audio, self.sample_rate, self.cepstra)
