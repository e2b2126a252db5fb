"""From a file or an array to what a chain takes: mono pieces at its sample rate and a fixed level."""

from collections.abc import Iterator

import numpy as np
import soxr

from lid.audio.decode import Source, decode
from lid.audio.limits import Blocks, check_format
from lid.audio.mixing import downmix, resampled
from lid.support.errors import AudioError

PIECE_SECONDS = 120  # longer recordings are handled piece by piece, so that memory stays flat
TARGET_RMS = 0.05
SILENCE_PEAK = 2.5 / 32768  # the dither of a 16-bit file is not worth amplifying
_ARRAY_BLOCK_SAMPLES = 1 << 18
_CANCELLED = "its channels cancel when they are mixed, so the strongest was used alone"


def read(source: Source, sample_rate: int) -> np.ndarray:
    """A whole recording, (samples,)."""
    return np.concatenate(list(pieces(decode(source), sample_rate)))


def pieces(
    blocks: Blocks, sample_rate: int, seconds: float = PIECE_SECONDS, warnings: list[str] | None = None
) -> Iterator[np.ndarray]:
    """Consecutive levelled pieces (samples,) of ``seconds`` each; the last may be shorter.

    ``warnings`` gains a line if channels cancel, so that one of them stands for the mix.
    """
    for samples in _regrouped(resampled(blocks, sample_rate), round(seconds * sample_rate)):
        mono, chosen = downmix(samples, sample_rate)
        if chosen is not None and warnings is not None and _CANCELLED not in warnings:
            warnings.append(_CANCELLED)
        yield level(mono)


def array_blocks(waveform: object, sample_rate: int | None) -> Blocks:
    """Blocks of an array or tensor of shape (samples,), (channels, samples) or (samples, channels)."""
    if sample_rate is None:
        raise AudioError("A waveform needs its rate: pass sample_rate=...")
    if hasattr(waveform, "detach"):
        waveform = waveform.detach().cpu().double().numpy()
    try:
        samples = np.asarray(waveform, dtype=np.float32)
    except (TypeError, ValueError):
        raise AudioError("Expected a path, or a waveform as an array of numbers") from None
    if samples.ndim not in (1, 2) or not samples.size:
        raise AudioError(f"Expected a waveform of shape (samples,) or (channels, samples): {samples.shape}")
    samples = samples.reshape(len(samples), -1)
    samples = samples.T if samples.shape[0] < samples.shape[1] else samples
    check_format(sample_rate, samples.shape[1], len(samples) / max(sample_rate, 1))
    if not np.isfinite(samples).all():
        raise AudioError("The waveform holds samples that are NaN or infinite")
    starts = range(0, len(samples), _ARRAY_BLOCK_SAMPLES)
    return ((sample_rate, samples[at : at + _ARRAY_BLOCK_SAMPLES]) for at in starts)


def level(waveform: np.ndarray) -> np.ndarray:
    """Remove the offset and scale to a fixed RMS, so that no score depends on the recording's gain."""
    if not len(waveform):
        return np.zeros(0, np.float32)
    centred = waveform.astype(np.float64)
    centred -= waveform.mean(dtype=np.float64)
    if max(centred.max(), -centred.min()) < SILENCE_PEAK:
        return np.zeros(len(centred), np.float32)
    centred *= TARGET_RMS / np.sqrt(np.mean(np.square(centred)))
    return centred.astype(np.float32)


def resample(waveform: np.ndarray, from_rate: float, to_rate: float) -> np.ndarray:
    """A whole waveform (samples,) at another rate."""
    return waveform if from_rate == to_rate else soxr.resample(waveform, from_rate, to_rate)


def _regrouped(blocks: Blocks, size: int) -> Iterator[np.ndarray]:
    """Arrays (size, channels), and what is left. There is always one, even if it is empty."""
    held: list[np.ndarray] = []
    count = 0
    any_yielded = False
    for _, block in blocks:
        while count + len(block) >= size:
            yield np.concatenate([*held, block[: size - count]])
            any_yielded = True
            block = block[size - count :]
            held = []
            count = 0
        held.append(block)
        count += len(block)
    if count:
        yield np.concatenate(held)
    elif not any_yielded:
        yield np.zeros((0, 1), np.float32)
