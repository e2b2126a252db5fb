"""Distortions of waveforms (..., samples), after JHU 3.1 and REL IV-B.

They use only what numpy and torch both have. So the same code distorts a clip in a decoding process, and a
batch on a GPU. A parameter is a number, or an array (..., 1) with one for each waveform.
"""

import math
import shutil
import subprocess
import sys
from collections.abc import Callable
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
from scipy.fft import next_fast_len

from lid.support.errors import LidError

TELEPHONE_RATE = 8000
_PASSBAND_HZ = (300, 3400)
_BUTTERWORTH = (2 * math.sin(math.pi / 8), 2 * math.cos(math.pi / 8))  # the dampings of its two sections
_MU_LAW_BIAS = 132  # this and the next are in steps of a 16-bit sample
_MU_LAW_PEAK = 32_635
_BANDS = 8
_AMR_MODES = {"amr-4.75": "0", "amr-6.7": "3"}
_MODULATION_HZ = 2.0
_LEVEL_SECONDS = 0.02  # the time constant with which a compressor follows the level
_RINGING_SAMPLES = 512  # of silence after a waveform, so that a transform does not wrap its end round
_TINY = 1e-20
_SOX_REMEDY = (
    "Install it with AMR (Debian: apt-get install sox libsox-fmt-all), or set augment.codecs=[g711]."
)

Array = Any  # numpy's or torch's


class Random(Protocol):
    """The part of numpy's ``Generator`` that the effects draw on."""

    def random(self, size: Any, /) -> Array: ...
    def standard_normal(self, size: Any, /) -> Array: ...


def uniform(like: Array, low: float, high: float, random: Random) -> Array:
    """(..., 1): a number for each waveform."""
    return low + (high - low) * random.random((*like.shape[:-1], 1))


def one_of(like: Array, values: tuple[float, ...], random: Random) -> Array:
    """(..., 1): one of ``values`` for each waveform."""
    places = uniform(like, 0, len(values), random) // 1
    return sum((places == place) * value for place, value in enumerate(values))


def stretch(like: Array, share: Array, start: Array = 0.0) -> Array:
    """(..., samples): true on ``share`` of them, from the share ``start`` on and round the end if need be."""
    samples = like.shape[-1]
    return (_steps(like, samples) - (start * samples + 0.5) // 1) % samples < (share * samples + 0.5) // 1


def add_noise(waveform: Array, noise: Array, snr_db: Array, covered: Array = None) -> Array:
    """Everywhere, or on the samples ``covered``. The SNR is that of the whole waveform to the noise."""
    share = 1.0
    if covered is not None:
        noise = noise * covered
        share = _mean(covered * 1.0)
    return (
        waveform
        + noise * (share * _mean(waveform**2) / (_mean(noise**2) + _TINY) / 10 ** (snr_db / 10)) ** 0.5
    )


def change_speed(waveform: Array, factor: float) -> Array:
    """Pitch and tempo change together."""
    return _resampled(waveform, Fraction(factor).limit_denominator(100))


def split_bands(waveform: Array) -> Array:
    """(..., bands, samples): equally wide frequency bands that sum to the waveform."""
    fft, samples = _library(waveform).fft, waveform.shape[-1]
    size = next_fast_len(samples, real=True)
    spectrum = fft.rfft(waveform, size)[..., None, :]
    band = _steps(waveform, size // 2 + 1) * _BANDS // (size // 2 + 1)
    return fft.irfft(spectrum * (band == _steps(waveform, _BANDS)[:, None]), size)[..., :samples]


def beeps(samples: int, sample_rate: int, random: np.random.Generator) -> np.ndarray:
    """One to three tones that change or pause in steps, like dialling, ringing, an alarm or hum."""
    steps = np.arange(samples) // round(random.uniform(0.08, 1.5) * sample_rate)
    pitches = np.exp(random.uniform(np.log(20), np.log(3000), (random.integers(1, 4), steps[-1] + 1)))
    phases = np.cumsum(pitches[:, steps], axis=1) * 2 * np.pi / sample_rate
    sounding = (steps % 2 == 0) | (random.random() < 0.4)
    return (np.sin(phases).mean(0) * sounding).astype(np.float32)


def modulated_noise(like: Array, sample_rate: int, random: Random) -> Array:
    """Gaussian noise whose bands each swell and fade at random."""
    samples = like.shape[-1]
    spans = 1 + int(_MODULATION_HZ * samples / sample_rate)
    knots = random.random((*like.shape[:-1], _BANDS, spans + 1))
    knots = knots * uniform(knots, 0, 1, random)
    places = _steps(like, samples) * spans
    span, within = places // samples, places % samples / samples
    gains = knots[..., span] * (1 - within) + knots[..., span + 1] * within
    return (split_bands(random.standard_normal(like.shape)) * gains).sum(-2)


def reverberate(waveform: Array, sample_rate: int, rt60: tuple[float, float], random: Random) -> Array:
    """The response is a direct path and a tail of noise, which falls 60 dB in a time within ``rt60``."""
    steps = _steps(waveform, round(rt60[1] * sample_rate))
    decay = 10 ** (-3 * steps / sample_rate / uniform(waveform, *rt60, random))
    tail = random.standard_normal(decay.shape) * decay * (steps > 0)
    tail = tail * uniform(waveform, 0.3, 1.0, random) / (tail**2).sum(-1)[..., None] ** 0.5
    return waveform + _convolved(waveform, tail)


def compress(waveform: Array, sample_rate: int, ratio: Array) -> Array:
    """In each band, the level above its mean grows ``ratio`` (..., 1) times more slowly."""
    bands = split_bands(waveform)
    memory = _LEVEL_SECONDS * sample_rate
    power = _convolved(bands**2, _library(waveform).exp(-_steps(waveform, round(10 * memory)) / memory))
    excess = (power / (_mean(power) + _TINY)).clip(min=1)
    return (bands * excess ** ((1 / ratio[..., None] - 1) / 2)).sum(-2)


def telephone(waveform: Array, sample_rate: int, codec: str = "g711") -> Array:
    """300 to 3400 Hz at 8 kHz through a codec, then back at the same rate and length. AMR is for numpy."""
    down = Fraction(sample_rate, TELEPHONE_RATE)
    narrow = _resampled(waveform, down, _passband).clip(-1, 1)
    coded = mu_law(narrow) if codec == "g711" else _amr(narrow, codec)
    return _resampled(coded, 1 / down)[..., : waveform.shape[-1]]


def mu_law(waveform: Array) -> Array:
    """Rounded to the levels of G.711: 16 to each doubling."""
    xp = _library(waveform)
    size = (abs(waveform) * 32768).clip(max=_MU_LAW_PEAK) + _MU_LAW_BIAS
    step = 2 ** (xp.floor(xp.log2(size)) - 4)
    return xp.sign(waveform) * ((xp.floor(size / step) + 0.5) * step - _MU_LAW_BIAS) / 32768


def _amr(waveform: np.ndarray, codec: str) -> np.ndarray:
    sox = shutil.which("sox")
    if not sox:
        raise LidError(f"The codec {codec} needs sox. {_SOX_REMEDY}")
    raw = ["-t", "f32", "-r", str(TELEPHONE_RATE), "-c", "1", "-"]
    encode = [*raw, "-t", "amr-nb", "-C", _AMR_MODES[codec], "-"]
    decode = ["-t", "amr-nb", "-", *raw]
    stream = waveform.astype(np.float32).tobytes()
    for arguments in (encode, decode):
        done = subprocess.run([sox, "-D", *arguments], input=stream, capture_output=True)
        if done.returncode:
            raise LidError(f"This sox cannot code {codec}. {_SOX_REMEDY}")
        stream = done.stdout
    return np.resize(np.frombuffer(stream, np.float32), len(waveform))


def _passband(cycles: Array) -> Array:
    """The response of a Butterworth band-pass of order 4, at so many ``cycles`` a sample."""
    low, high = (math.tan(math.pi * hertz / TELEPHONE_RATE) for hertz in _PASSBAND_HZ)
    warped = abs(_library(cycles).tan(math.pi * cycles)).clip(1e-3, 1e3)
    detuning = (warped - low * high / warped) / (high - low)
    first, second = (1 - detuning**2 + 1j * damping * detuning for damping in _BUTTERWORTH)
    return 1 / (first * second)


def _resampled(waveform: Array, ratio: Fraction, response: Callable[[Array], Array] | None = None) -> Array:
    """With a sample for each ``ratio`` of its own, and then through a filter of that ``response``."""
    fft, samples = _library(waveform).fft, waveform.shape[-1]
    blocks = next_fast_len((samples + _RINGING_SAMPLES) // ratio.numerator + 1, real=True)
    size = blocks * ratio.denominator
    spectrum = fft.rfft(waveform, blocks * ratio.numerator)[..., : size // 2 + 1] / float(ratio)
    if response:
        spectrum = spectrum * response(_steps(waveform, spectrum.shape[-1]) / size)
    return fft.irfft(spectrum, size)[..., : math.ceil(samples / ratio)]


def _convolved(waveform: Array, response: Array) -> Array:
    fft, samples = _library(waveform).fft, waveform.shape[-1]
    size = next_fast_len(samples + response.shape[-1], real=True)
    return fft.irfft(fft.rfft(waveform, size) * fft.rfft(response, size), size)[..., :samples]


def _mean(values: Array) -> Array:
    return values.mean(-1)[..., None]


def _steps(like: Array, count: int) -> Array:
    return _library(like).arange(count, device=like.device)


def _library(array: Array) -> Any:
    return np if isinstance(array, np.ndarray) else sys.modules["torch"]
