"""Short-time power spectra and the fixed matrices applied to them."""

import warnings
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch

FRAME_RATE = 100
WINDOW_SECONDS = 0.025
_DYNAMIC_RANGE = 1e-5  # energies are floored 50 dB under their mean, above a quiet file's quantisation noise
_TINY = 1e-12


def frame_grid(audio: Batch, sample_rate: int, values: Tensor) -> Batch:
    """Wrap ``values`` (batch, frames, features) on the 25 ms / 10 ms grid of ``audio``."""
    window, hop = round(WINDOW_SECONDS * sample_rate), sample_rate // FRAME_RATE
    lengths = ((audio.lengths - window) // hop + 1).clamp(min=1)
    values = values[:, : lengths.max()]
    times = torch.arange(values.shape[1], device=values.device) / FRAME_RATE + WINDOW_SECONDS / 2
    return Batch(values, lengths, times.expand(len(audio), -1), audio.seconds)


def power_spectrum(audio: Batch, sample_rate: int, preemphasis: float = 0.0) -> Batch:
    """(batch, frames, bins): Hamming windows of 25 ms every 10 ms."""
    window, hop = round(WINDOW_SECONDS * sample_rate), sample_rate // FRAME_RATE
    samples = audio.values[..., 0]
    if preemphasis:
        samples = (samples - preemphasis * F.pad(samples, (1, -1))) * audio.mask
    frames = F.pad(samples, (0, max(0, window - samples.shape[1]))).unfold(1, window, hop)
    taper = torch.hamming_window(window, periodic=False, device=samples.device)
    spectrum = torch.fft.rfft(frames * taper, n=1 << (window - 1).bit_length())
    return frame_grid(audio, sample_rate, spectrum.real.square() + spectrum.imag.square())


def floored(energies: Batch) -> Tensor:
    """(batch, frames, bands), safe to take the logarithm of."""
    return energies.values + (energies.mean().mean(1) * _DYNAMIC_RANGE + _TINY)[:, None, None]


def log_mel(audio: Batch, sample_rate: int, bands: int) -> Batch:
    """(batch, frames, bands). The top 5% of the band is left out, where resamplers differ."""
    power = power_spectrum(audio, sample_rate, preemphasis=0.97)
    size = 2 * (power.values.shape[2] - 1)
    filters = mel_filters(size, bands, sample_rate, 40, 0.475 * sample_rate, False, power.values.device)
    return power.with_values(floored(power.with_values(power.values @ filters)).log())


@cache
def mel_filters(
    fft_size: int, bands: int, sample_rate: int, low: float, high: float, slaney: bool, device: torch.device
) -> Tensor:
    """(bins, bands)."""
    from torchaudio.functional import melscale_fbanks

    scale = ("slaney", "slaney") if slaney else (None, "htk")
    with torch.device("cpu"), torch.inference_mode(False), warnings.catch_warnings(action="ignore"):
        return melscale_fbanks(fft_size // 2 + 1, low, high, bands, sample_rate, *scale).to(device)
