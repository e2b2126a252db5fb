"""Short-time power spectra and the fixed matrices applied to them."""

import warnings
from functools import cache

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


def _window_and_hop(sample_rate: int) -> tuple[int, int]:
    return round(WINDOW_SECONDS * sample_rate), sample_rate // FRAME_RATE


def frame_grid(audio: Batch, sample_rate: int, values: Tensor) -> Batch:
    """Wrap ``values`` (batch, frames, features) on the 25 ms / 10 ms grid of ``audio``."""
    window, hop = _window_and_hop(sample_rate)
    lengths = ((audio.lengths - window) // hop + 1).clamp(min=1)
    values = values[:, : lengths.max()]
    times = torch.arange(values.shape[1], device=values.device) / FRAME_RATE + WINDOW_SECONDS / 2
    return Batch(values, lengths, times.expand(len(audio), -1), audio.seconds)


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
    spectrum = torch.fft.rfft(frames * taper, n=fft_size)
    return frame_grid(audio, sample_rate, spectrum.real.square() + spectrum.imag.square())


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


@cache
def mel_filters(
    fft_size: int, bands: int, sample_rate: int, low: float, high: float, slaney: bool, device: torch.device
) -> Tensor:
    """Triangles (bins, bands) from ``low`` to ``high`` Hz, on Slaney's mel scale or else on HTK's."""
    from torchaudio.functional import melscale_fbanks

    scale = ("slaney", "slaney") if slaney else (None, "htk")
    with torch.device("cpu"), torch.inference_mode(False), warnings.catch_warnings(action="ignore"):
        return melscale_fbanks(fft_size // 2 + 1, low, high, bands, sample_rate, *scale).to(device)
