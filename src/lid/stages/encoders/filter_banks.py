"""The input of w2v-BERT: Kaldi's log mel filter banks, standardised over the clip and joined in pairs."""

from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F

WINDOW = 400
HOP = 160
STACKED = 2
_SAMPLE_RATE = 16_000
_FFT_SIZE = 512
_FULL_SCALE = 2**15  # Kaldi reads 16-bit samples as they are
_PREEMPHASIS = 0.97
_POVEY_POWER = 0.85  # of a Hann window
_LOWEST_HERTZ = 20
_VARIANCE_FLOOR = 1e-7


def stacked_filter_banks(waveform: Tensor, bands: int) -> Tensor:
    """(samples,) to (frames, 2 * bands) at 50 Hz. The waveform must fill two windows."""
    frames = _FULL_SCALE * waveform.unfold(0, WINDOW, HOP)
    frames = frames - frames.mean(1, keepdim=True)
    previous = torch.cat([frames[:, :1], frames[:, :-1]], dim=1)
    taper = torch.hann_window(WINDOW, periodic=False, device=waveform.device) ** _POVEY_POWER
    tapered = (frames - _PREEMPHASIS * previous) * taper
    spectrum = torch.fft.rfft(F.pad(tapered, (0, _FFT_SIZE - WINDOW)))
    power = spectrum.real.square() + spectrum.imag.square()
    energies = (power @ _filters(bands, waveform.device)).clamp(min=torch.finfo(torch.float32).eps).log()
    centred = energies - energies.mean(0)
    variance = centred.square().sum(0) / (centred.shape[0] - 1)
    standard = centred / (variance + _VARIANCE_FLOOR).sqrt()
    return standard.unfold(0, STACKED, STACKED).mT.flatten(1)


@cache
def _filters(bands: int, device: torch.device) -> Tensor:
    """(bins, bands): triangles that are straight on the mel scale, not in hertz."""
    bins = _mel(torch.linspace(0, _SAMPLE_RATE / 2, _FFT_SIZE // 2 + 1, dtype=torch.float64))
    lowest = _mel(bins.new_tensor(_LOWEST_HERTZ))
    spacing = (bins[-1] - lowest) / (bands + 1)
    centres = lowest + spacing * torch.arange(1, bands + 1)
    return (1 - (bins[:, None] - centres).abs() / spacing).clamp(min=0).float().to(device)


def _mel(hertz: Tensor) -> Tensor:
    return 1127 * (hertz / 700).log1p()
