"""Short-time power spectra and the fixed matrices applied to them."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch

FRAME_RATE = 100
WINDOW_SECONDS = 0.025
TOP_OF_BAND = 0.475  # of the sample rate; resamplers differ in the 5% of the band above it
_LOWEST_MEL_HZ = 40
_PREEMPHASIS = 0.97
_DYNAMIC_RANGE = 1e-5  # energies are floored 50 dB under their mean, above a quiet file's quantisation noise
_TINY = 1e-12
_CLIPS_IN_CACHE = 2  # a CPU takes ten times as long over frames that outgrow its cache
_SLANEY_BREAK_HZ = 1000  # his scale is linear below it, with 15 mels, and logarithmic above
_SLANEY_BREAK_MELS = 15
_SLANEY_LOG_STEP = math.log(6.4) / 27


def _window_and_hop(sample_rate: int) -> tuple[int, int]:
    return round(WINDOW_SECONDS * sample_rate), sample_rate // FRAME_RATE


def frame_grid(audio: Batch, sample_rate: int, values: Tensor) -> Batch:
    """Wrap ``values`` (batch, frames, features) on the 25 ms / 10 ms grid of ``audio``."""
    window, hop = _window_and_hop(sample_rate)
    lengths = ((audio.lengths - window) // hop + 1).clamp(min=1)
    values = values[:, : max(1, (audio.values.shape[1] - window) // hop + 1) if audio.even else lengths.max()]
    times = torch.arange(values.shape[1], device=values.device) / FRAME_RATE + WINDOW_SECONDS / 2
    return Batch(values, lengths, times.expand(len(audio), -1), audio.seconds, even=audio.even)


def power_spectrum(audio: Batch, sample_rate: int, preemphasis: float = 0.0) -> Batch:
    """(batch, frames, bins): Hamming windows of 25 ms every 10 ms."""
    window, hop = _window_and_hop(sample_rate)
    samples = audio.values[..., 0]
    if preemphasis:
        samples = (samples - preemphasis * F.pad(samples, (1, -1))) * audio.mask
    at_least_one_window = F.pad(samples, (0, max(0, window - samples.shape[1])))
    frames = at_least_one_window.unfold(1, window, hop)
    taper = torch.hamming_window(window, periodic=False, device=samples.device)
    fft_size = 1 << (window - 1).bit_length()

    def power(clips: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(clips * taper, n=fft_size)
        return spectrum.real.square() + spectrum.imag.square()

    if not frames.is_cpu or torch.compiler.is_compiling():
        return frame_grid(audio, sample_rate, power(frames))
    return frame_grid(audio, sample_rate, torch.cat([*map(power, frames.split(_CLIPS_IN_CACHE))]))


def floored(energies: Batch) -> Tensor:
    """(batch, frames, bands), safe to take the logarithm of."""
    floor = energies.mean().mean(1) * _DYNAMIC_RANGE + _TINY
    return energies.values + floor[:, None, None]


def log_mel(audio: Batch, sample_rate: int, bands: int) -> Batch:
    """Waveforms to log mel energies (batch, frames, bands)."""
    power = power_spectrum(audio, sample_rate, _PREEMPHASIS)
    fft_size = 2 * (power.values.shape[2] - 1)
    high = TOP_OF_BAND * sample_rate
    filters = mel_filters(fft_size, bands, sample_rate, _LOWEST_MEL_HZ, high, False, power.values.device)
    energies = power.with_values(power.values @ filters)
    return power.with_values(floored(energies).log())


def band_positions(bands: int, sample_rate: int, factors: Tensor) -> Tensor:
    """(batch, bands): where among the bands of ``log_mel`` each one's frequency times ``factors`` lies."""
    first, last = (math.log1p(hertz / 700) for hertz in (_LOWEST_MEL_HZ, TOP_OF_BAND * sample_rate))
    spacing = (last - first) / (bands + 1)
    centres = (first + spacing * torch.arange(1, bands + 1, device=factors.device)).expm1()
    return ((centres * factors[:, None]).log1p() - first) / spacing - 1


def cosine_basis(bands: int, cepstra: int, device: torch.device) -> Tensor:
    """(bands, cepstra): the DCT-II, which is orthonormal once multiplied by the root of 2 / bands."""
    band = torch.arange(bands, device=device)
    basis = torch.cos(math.pi / bands * (band[:, None] + 0.5) * band[:cepstra])
    basis[:, 0] /= math.sqrt(2)
    return basis


@cache
def mel_filters(
    fft_size: int, bands: int, sample_rate: int, low: float, high: float, slaney: bool, device: torch.device
) -> Tensor:
    """Triangles (bins, bands) from ``low`` to ``high`` Hz, on Slaney's mel scale or else on HTK's.

    Slaney's have equal areas, and HTK's equal heights.
    """
    corners = _mel_corners(bands, low, high, slaney)
    left, centre, right = corners[:-2], corners[1:-1], corners[2:]
    hertz = np.linspace(0, sample_rate // 2, fft_size // 2 + 1)[:, None]
    triangles = np.minimum((hertz - left) / (centre - left), (right - hertz) / (right - centre)).clip(min=0)
    heights = 2 / (right - left) if slaney else 1
    with torch.inference_mode(False):
        return torch.from_numpy((triangles * heights).astype(np.float32)).to(device)


def _mel_corners(bands: int, low: float, high: float, slaney: bool) -> np.ndarray:
    """(bands + 2,): frequencies from ``low`` to ``high`` Hz, evenly spaced in mels."""
    if not slaney:
        return 700 * np.expm1(np.linspace(np.log1p(low / 700), np.log1p(high / 700), bands + 2))
    mels = np.linspace(_slaney_mels(low), _slaney_mels(high), bands + 2)
    above = np.exp((mels - _SLANEY_BREAK_MELS) * _SLANEY_LOG_STEP)
    return _SLANEY_BREAK_HZ * np.where(mels < _SLANEY_BREAK_MELS, mels / _SLANEY_BREAK_MELS, above)


def _slaney_mels(hertz: float) -> float:
    ratio = hertz / _SLANEY_BREAK_HZ
    return (
        ratio * _SLANEY_BREAK_MELS if ratio < 1 else _SLANEY_BREAK_MELS + math.log(ratio) / _SLANEY_LOG_STEP
    )
