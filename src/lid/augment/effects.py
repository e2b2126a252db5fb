"""Distortions of a waveform (samples,), after JHU 3.1 and REL IV-B."""

import io
import shutil
import subprocess

import numpy as np
import soundfile
from scipy import signal

from lid.audio.waveform import resample
from lid.support.errors import LidError
from lid.support.interrupts import held_interrupts

TELEPHONE_RATE = 8000
_BANDS = 8
_AMR_MODES = {"amr-4.75": "0", "amr-6.7": "3"}
_MODULATION_HZ = 2.0
_LEVEL_SECONDS = 0.02  # the time constant with which a compressor follows the level
_SOX_REMEDY = (
    "Install it with AMR (Debian: apt-get install sox libsox-fmt-all), or set augment.codecs=[g711]."
)


def stretch(samples: int, share: float, start: float = 0.0) -> np.ndarray:
    """The numbers of ``share`` of the samples, from the share ``start`` on and round the end if need be."""
    return (round(start * samples) + np.arange(round(share * samples))) % max(samples, 1)


def add_noise(
    waveform: np.ndarray, noise: np.ndarray, snr_db: float, share: float = 1.0, start: float = 0.0
) -> np.ndarray:
    """Over a ``stretch`` of the waveform. The SNR is that of the whole waveform to the noise."""
    covered = stretch(len(waveform), share, start)
    noise = np.resize(noise, len(covered))
    mixed = waveform.copy()
    if noise.any():
        gain = np.sqrt(np.mean(waveform**2) / np.mean(noise**2) / 10 ** (snr_db / 10))
        mixed[covered] += noise * gain
    return mixed


def change_speed(waveform: np.ndarray, sample_rate: int, factor: float) -> np.ndarray:
    """Pitch and tempo change together."""
    return resample(waveform, sample_rate * factor, sample_rate)


def split_bands(waveform: np.ndarray) -> np.ndarray:
    """(bands, samples): equally wide frequency bands that sum to the waveform."""
    spectrum = np.fft.rfft(waveform)
    band = np.arange(len(spectrum)) * _BANDS // len(spectrum)
    return np.fft.irfft(spectrum * (band == np.arange(_BANDS)[:, None]), len(waveform))


def beeps(samples: int, sample_rate: int, random: np.random.Generator) -> np.ndarray:
    """One to three tones that change or pause in steps, like dialling, ringing, an alarm or hum."""
    steps = np.arange(samples) // round(random.uniform(0.08, 1.5) * sample_rate)
    pitches = np.exp(random.uniform(np.log(20), np.log(3000), (random.integers(1, 4), steps[-1] + 1)))
    phases = np.cumsum(pitches[:, steps], axis=1) * 2 * np.pi / sample_rate
    sounding = (steps % 2 == 0) | (random.random() < 0.4)
    return (np.sin(phases).mean(0) * sounding).astype(np.float32)


def modulated_noise(samples: int, sample_rate: int, random: np.random.Generator) -> np.ndarray:
    """Gaussian noise whose bands each swell and fade at random."""
    knots = np.linspace(0, samples, 2 + int(_MODULATION_HZ * samples / sample_rate))
    gains = [
        np.interp(np.arange(samples), knots, random.random(len(knots))) * random.random()
        for _ in range(_BANDS)
    ]
    return (split_bands(random.standard_normal(samples)) * gains).sum(0)


def reverberate(
    waveform: np.ndarray, sample_rate: int, rt60: float, random: np.random.Generator
) -> np.ndarray:
    """The response is a direct path and a tail of noise that falls 60 dB in ``rt60`` seconds."""
    times = np.arange(round(rt60 * sample_rate)) / sample_rate
    response = random.standard_normal(len(times)) * 10 ** (-3 * times / rt60)
    response *= random.uniform(0.3, 1.0) / np.linalg.norm(response)
    response[0] = 1
    return signal.fftconvolve(waveform, response)[: len(waveform)]


def compress(waveform: np.ndarray, sample_rate: int, ratio: float) -> np.ndarray:
    """In each band, the level above its mean grows ``ratio`` times more slowly."""
    bands = split_bands(waveform)
    memory = np.exp(-1 / (_LEVEL_SECONDS * sample_rate))
    power = signal.lfilter([1 - memory], [1, -memory], bands**2, axis=1)
    excess = np.maximum(1, power / (power.mean(1, keepdims=True) + 1e-20))
    return (bands * excess ** ((1 / ratio - 1) / 2)).sum(0)


def telephone(waveform: np.ndarray, sample_rate: int, codec: str = "g711") -> np.ndarray:
    """300 to 3400 Hz at 8 kHz through a codec, then back at the same rate and length."""
    passband = signal.butter(4, (300, 3400), "bandpass", fs=TELEPHONE_RATE, output="sos")
    narrow = resample(waveform, sample_rate, TELEPHONE_RATE)
    if not len(narrow):
        return waveform
    narrow = signal.sosfilt(passband, narrow).clip(-1, 1).astype(np.float32)
    coded = _mu_law(narrow) if codec == "g711" else _amr(narrow, codec)
    wide = resample(coded, TELEPHONE_RATE, sample_rate)[: len(waveform)]
    return np.pad(wide, (0, len(waveform) - len(wide)))


def _mu_law(waveform: np.ndarray) -> np.ndarray:
    file = io.BytesIO()
    with held_interrupts():
        soundfile.write(file, waveform, TELEPHONE_RATE, "ULAW", format="WAV")
        file.seek(0)
        return soundfile.read(file, dtype="float32")[0]


def _amr(waveform: np.ndarray, codec: str) -> np.ndarray:
    sox = shutil.which("sox")
    if not sox:
        raise LidError(f"The codec {codec} needs sox. {_SOX_REMEDY}")
    raw = ["-t", "f32", "-r", str(TELEPHONE_RATE), "-c", "1", "-"]
    encode = [*raw, "-t", "amr-nb", "-C", _AMR_MODES[codec], "-"]
    decode = ["-t", "amr-nb", "-", *raw]
    stream = waveform.tobytes()
    for arguments in (encode, decode):
        done = subprocess.run([sox, "-D", *arguments], input=stream, capture_output=True)
        if done.returncode:
            raise LidError(f"This sox cannot code {codec}. {_SOX_REMEDY}")
        stream = done.stdout
    return np.frombuffer(stream, np.float32)
