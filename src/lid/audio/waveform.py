"""From a file or an array to what a chain takes: mono pieces at its sample rate and a fixed level."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np
import soxr

from lid.audio.decode import Source, decode
from lid.audio.limits import Blocks, check_format, check_length
from lid.audio.mixing import downmix, resampled
from lid.support.errors import AudioError

PIECE_SECONDS = 120  # longer recordings are handled piece by piece, so that memory stays flat
MIN_SPEECH_SECONDS = 0.1  # less counts as none
TARGET_RMS = 0.05
SILENCE_PEAK = 2.5 / 32768  # the dither of a 16-bit file is not worth amplifying
_ARRAY_BLOCK_SAMPLES = 1 << 18
_MIXED_AT_ONCE = 4  # channels of a whole piece; more are mixed in shorter parts, which bounds the memory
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
    size = round(seconds * sample_rate)
    for samples in _regrouped(_mixed(resampled(blocks, sample_rate), size, warnings), size):
        yield level(samples[:, 0])


def as_numbers(waveform: object) -> np.ndarray:
    """The values of an array, a list or a tensor of any type and device, as NumPy's."""
    if hasattr(waveform, "detach"):
        tensor = waveform.detach().cpu()
        waveform = tensor.double() if tensor.is_floating_point() else tensor  # NumPy has no bfloat16
    with suppress(TypeError, ValueError):
        if (samples := np.asarray(waveform)).dtype.kind in "fiu":
            return samples
        if samples.dtype.kind in "bO":
            return samples.astype(np.float32)
    raise AudioError("Expected a path, or a waveform as an array of numbers")


def array_blocks(waveform: object, sample_rate: int | None) -> Blocks:
    """Blocks of an array or tensor of shape (samples,), (channels, samples) or (samples, channels)."""
    if sample_rate is None:
        raise AudioError("A waveform needs its rate: pass sample_rate=...")
    samples = as_numbers(waveform).astype(np.float32, copy=False)
    if samples.ndim not in (1, 2) or not samples.size:
        raise AudioError(f"Expected a waveform of shape (samples,) or (channels, samples): {samples.shape}")
    samples = samples.reshape(len(samples), -1)
    samples = samples.T if samples.shape[0] < samples.shape[1] else samples
    check_format(sample_rate, samples.shape[1])
    check_length(len(samples) / sample_rate)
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


def _mixed(blocks: Blocks, size: int, warnings: list[str] | None) -> Blocks:
    """Mono blocks (samples, 1). Whether the channels cancel is decided for at most ``size`` samples."""
    if (first := next(blocks, None)) is None:
        return
    sample_rate, block = first
    parts = -(-block.shape[1] // _MIXED_AT_ONCE)
    for samples in _regrouped(chain([first], blocks), -(-size // parts)):
        mono, chosen = downmix(samples, sample_rate)
        if chosen is not None and warnings is not None and _CANCELLED not in warnings:
            warnings.append(_CANCELLED)
        yield sample_rate, np.ascontiguousarray(mono)[:, None]


def _regrouped(blocks: Blocks, size: int) -> Iterator[np.ndarray]:
    """Arrays (size, channels), and what is left. There is always one, even if it is empty."""
    held: list[np.ndarray] = []
    count = 0
    any_yielded = False
    for _, block in blocks:
        while count + len(block) >= size:
            yield np.concatenate([*held, block[: size - count]]) if count else block[:size]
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
