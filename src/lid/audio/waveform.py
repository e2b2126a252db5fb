"""From a file or an array to what a chain takes: mono pieces at its sample rate and a fixed level."""

from collections.abc import Iterator

import numpy as np
import soxr

from lid.audio.decode import Blocks, Source, check_format, decode
from lid.support.errors import AudioError

PIECE_SECONDS = 120  # longer recordings are handled piece by piece, so that memory stays flat
TARGET_RMS = 0.05
SILENCE_PEAK = 2.5 / 32768  # the dither of a 16-bit file is not worth amplifying
_CANCELLED = 0.01  # a mix this much weaker than its channels has them in opposite phase


def read(source: Source, sample_rate: int) -> np.ndarray:
    """A whole recording, (samples,)."""
    return np.concatenate(list(pieces(decode(source), sample_rate)))


def pieces(blocks: Blocks, sample_rate: int, seconds: float = PIECE_SECONDS) -> Iterator[np.ndarray]:
    """Consecutive levelled pieces (samples,) of ``seconds`` each; the last may be shorter."""
    size = round(seconds * sample_rate)
    held: list[np.ndarray] = []
    count, any_yielded = 0, False
    for block in _resampled(blocks, sample_rate):
        held.append(block)
        count += len(block)
        while count >= size:
            joined = np.concatenate(held)
            yield level(_downmix(joined[:size]))
            held, count, any_yielded = [joined[size:]], count - size, True
    if count or not any_yielded:
        yield level(_downmix(np.concatenate(held)))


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
    return ((sample_rate, samples[at : at + (1 << 18)]) for at in range(0, len(samples), 1 << 18))


def level(waveform: np.ndarray) -> np.ndarray:
    """Remove the offset and scale to a fixed RMS, so that no score depends on the recording's gain."""
    centred = waveform - waveform.mean(dtype=np.float64) if len(waveform) else waveform
    if not len(centred) or np.abs(centred).max() < SILENCE_PEAK:
        return np.zeros(len(centred), np.float32)
    return (centred * (TARGET_RMS / np.sqrt(np.mean(np.square(centred, dtype=np.float64))))).astype(
        np.float32
    )


def resample(waveform: np.ndarray, from_rate: float, to_rate: float) -> np.ndarray:
    return waveform if from_rate == to_rate else soxr.resample(waveform, from_rate, to_rate)


def _resampled(blocks: Blocks, sample_rate: int) -> Iterator[np.ndarray]:
    stream = None
    for rate, block in blocks:
        if rate != sample_rate:
            stream = stream or soxr.ResampleStream(rate, sample_rate, block.shape[1], dtype="float32")
            block = stream.resample_chunk(np.ascontiguousarray(block))
        yield block
    if stream:
        yield stream.resample_chunk(block[:0], last=True)


def _downmix(samples: np.ndarray) -> np.ndarray:
    if samples.shape[1] == 1 or not len(samples):
        return samples[:, 0]
    mix, power = samples.mean(1), samples.var(0, dtype=np.float64)
    cancelled = mix.var(dtype=np.float64) * samples.shape[1] ** 2 < _CANCELLED * power.max()
    return samples[:, power.argmax()] if cancelled else mix
