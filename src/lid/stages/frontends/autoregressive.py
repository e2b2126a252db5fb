"""Cepstra of all-pole models: RASTA-PLP, and two-dimensional autoregressive features.

Both end alike: a power spectrum's inverse transform is an autocorrelation, Levinson's recursion turns that
into a predictor ``A(z) = 1 + Σ a_k z^-k``, and ``c_n = -a_n - Σ_{k<n} (k/n) c_k a_{n-k}`` gives the cepstra.
"""

import math
from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch, shifted
from lid.core.stage import Context
from lid.numerics.scan import linear_recurrence
from lid.numerics.spectra import FRAME_RATE, TOP_OF_BAND, floored, frame_grid, power_spectrum
from lid.stages.frontends.cepstra import CepstralFrontEnd, Dynamics

_WHITE_NOISE = 1e-5  # added to lag 0, relative to it, so that the recursion is stable on any input
_RASTA_SLOPE = (0.2, 0.1, -0.1, -0.2)  # the filter's numerator, on the frames at +2, +1, -1 and -2
_RASTA_POLE = 0.94
_LOUDNESS_EXPONENT = 0.33  # perceived loudness grows as about the cube root of intensity
_LOWEST_HZ = 125.0
_ENVELOPE_OVERSAMPLING = 4


def levinson(autocorrelation: Tensor) -> tuple[Tensor, Tensor]:
    """Lags (..., order + 1) to the predictor (..., order + 1), starting with 1, and its error (...)."""
    power = autocorrelation[..., 0] * (1 + _WHITE_NOISE) + 1e-20
    backwards = (autocorrelation / power[..., None]).flip(-1)
    order = backwards.shape[-1] - 1
    predictor = torch.zeros_like(backwards)
    predictor[..., 0] = 1
    error = torch.ones_like(power)
    for step in range(1, order + 1):
        reflection = -(predictor[..., :step] * backwards[..., order - step : order]).sum(-1) / error
        predictor[..., 1 : step + 1] += reflection[..., None] * predictor[..., :step].flip(-1)
        error = error * (1 - reflection.square())
    return predictor, error * power


def all_pole_cepstra(spectrum: Tensor, order: int, count: int) -> Tensor:
    """Power (..., bands), from 0 to the Nyquist frequency, to ``count`` cepstra; c0 is the log gain."""
    autocorrelation = torch.fft.irfft(spectrum.double())
    predictor, error = levinson(autocorrelation[..., : order + 1])
    predictor = F.pad(predictor, (0, max(0, count - order - 1)))
    cepstra = [error.log()]
    for n in range(1, count):
        earlier = sum(k / n * cepstra[k] * predictor[..., n - k] for k in range(1, n))
        cepstra.append(-predictor[..., n] - earlier)
    return torch.stack(cepstra, dim=-1).float()


class RastaPlp(CepstralFrontEnd):
    """RASTA-PLP: Bark bands, band-pass filtered along time in the log domain, then weighted as by the ear.

    Settings:
        order: Poles of the model that smooths each frame's spectrum.
    """

    needs_float64 = True

    def __init__(
        self,
        context: Context,
        *,
        cepstra: PositiveInt = 7,
        order: PositiveInt = 12,
        dynamics: Dynamics = "sdc",
    ) -> None:
        super().__init__(context, cepstra, dynamics)
        self.order = order

    def static(self, audio: Batch) -> Batch:
        power = power_spectrum(audio, self.sample_rate)
        filters, centres = _bark_filters(power.values.shape[2], self.sample_rate, power.values.device)
        logs = floored(power.with_values(power.values @ filters)).log()
        slope = logs.new_tensor(_RASTA_SLOPE) @ shifted(logs, power.lengths, (2, 1, -1, -2))
        filtered = linear_recurrence(torch.full_like(slope[..., :1], _RASTA_POLE), slope)
        auditory = (filtered.exp() * _equal_loudness(centres)) ** _LOUDNESS_EXPONENT
        # The outer bands are cut in half by the edges of the spectrum, so their neighbours stand in.
        auditory = torch.cat([auditory[..., 1:2], auditory[..., 1:-1], auditory[..., -2:-1]], dim=2)
        return power.with_values(all_pole_cepstra(auditory, self.order, self.cepstra))


def _bark_filters(bins: int, sample_rate: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Critical-band filters (bins, bands), about one Bark apart, and their centres (bands,) in Hz."""
    bin_barks = 6 * torch.asinh(torch.linspace(0, sample_rate / 2, bins, device=device) / 600)
    top_bark = 6 * math.asinh(sample_rate / 1200)
    centre_barks = torch.linspace(0, top_bark, math.ceil(top_bark) + 1, device=device)
    distance = bin_barks[:, None] - centre_barks
    # Flat for one Bark, then falling by 10 dB a Bark below and 25 dB a Bark above.
    filters = 10 ** torch.minimum(distance + 0.5, -2.5 * (distance - 0.5)).clamp(max=0)
    return filters, 600 * torch.sinh(centre_barks / 6)


def _equal_loudness(hertz: Tensor) -> Tensor:
    """The ear's sensitivity, as PLP approximates it."""
    squared = hertz.square()
    return (squared / (squared + 1.6e5)).square() * (squared + 1.44e6) / (squared + 9.61e6)


class Fdlp(CepstralFrontEnd):
    """Frequency-domain, then time-domain linear prediction (BUT 3.2, LEAP 3.1.2).

    Prediction along a sub-band of a long window's DCT models that band's envelope in time. The envelopes,
    read across bands every 10 ms, are short-term spectra, and are modelled in turn.

    Settings:
        window_seconds: Length of the long window whose envelopes are modelled at once.
        bands: Sub-bands, each with an envelope of its own.
        spacing: Whether the sub-bands are spaced evenly in Hz (linear) or in mel.
        poles_per_second: Poles of each envelope's model; more follow faster changes.
        order: Poles of the model that smooths each frame's spectrum.
    """

    needs_float64 = True

    def __init__(
        self,
        context: Context,
        *,
        window_seconds: PositiveInt = 10,
        bands: PositiveInt = 96,
        spacing: Literal["linear", "mel"] = "linear",
        poles_per_second: PositiveInt = 30,
        order: PositiveInt = 19,
        cepstra: PositiveInt = 20,
        dynamics: Dynamics = "deltas",
    ) -> None:
        super().__init__(context, cepstra, dynamics)
        self.window_seconds = window_seconds
        self.bands = bands
        self.spacing = spacing
        self.order = order
        self.poles = poles_per_second * window_seconds

    def static(self, audio: Batch) -> Batch:
        spectra = self.envelopes(audio)
        return spectra.with_values(all_pole_cepstra(floored(spectra), self.order, self.cepstra))

    def envelopes(self, audio: Batch) -> Batch:
        """Each sub-band's power every 10 ms: (batch, frames, bands)."""
        size = self.window_seconds * self.sample_rate
        frames = self.window_seconds * FRAME_RATE
        samples = F.pad(audio.values[..., 0], (0, -audio.values.shape[1] % size))
        windows = samples.unflatten(1, (-1, size))  # (batch, windows, size)
        predictor, error = levinson(self._sub_band_autocorrelations(_dct(windows)))
        # The model's "spectrum" runs along time, since it was fitted along frequency.
        points = frames * _ENVELOPE_OVERSAMPLING
        response = torch.fft.rfft(predictor, n=2 * points)[..., :points]
        fine = error[..., None] / (response.real.square() + response.imag.square()) / size**2
        by_frame = fine.unflatten(3, (frames, -1)).mean(4)  # (batch, windows, bands, frames)
        envelope = by_frame.transpose(2, 3).flatten(1, 2).float()
        # Three 10 ms steps, weighted to span the 25 ms that the other front ends use.
        envelope = (envelope + F.pad(envelope, (0, 0, -1, 1)) + 0.5 * F.pad(envelope, (0, 0, -2, 2))) / 2.5
        return frame_grid(audio, self.sample_rate, envelope)

    def _sub_band_autocorrelations(self, transform: Tensor) -> Tensor:
        """A DCT (batch, windows, size) to (batch, windows, bands, poles + 1)."""
        positions, tapers = self._sub_bands(transform.shape[2], transform.device)
        length = 1 << (positions.shape[1] + self.poles).bit_length()  # long enough that no lag wraps round
        spectrum = torch.fft.rfft(transform[..., positions] * tapers, n=length)
        return torch.fft.irfft(spectrum.real.square() + spectrum.imag.square())[..., : self.poles + 1]

    def _sub_bands(self, size: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """Positions in the DCT and half-overlapping sine tapers, both (bands, widest band)."""
        low = _LOWEST_HZ
        high = TOP_OF_BAND * self.sample_rate
        share = torch.linspace(0, 1, self.bands + 2, device=device)
        if self.spacing == "mel":
            hertz = (700 + low) * ((700 + high) / (700 + low)) ** share - 700
        else:
            hertz = low + (high - low) * share
        edges = hertz * 2 * size / self.sample_rate
        starts = edges[:-2].long()
        widths = (edges[2:] - edges[:-2])[:, None]
        offsets = torch.arange(int(widths.max()) + 1, device=device)
        tapers = torch.sin(math.pi * offsets / widths) * (offsets < widths)
        return (starts[:, None] + offsets).clamp(max=size - 1), tapers


def _dct(windows: Tensor) -> Tensor:
    """The DCT-II along the last axis, in float64, by an FFT of twice the length."""
    size = windows.shape[-1]
    phase = torch.exp(torch.arange(size, device=windows.device) * (-0.5j * math.pi / size))
    return (torch.fft.rfft(windows.double(), n=2 * size)[..., :size] * phase).real
