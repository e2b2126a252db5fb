"""Changing the rate and the channels of a stream of blocks."""

import numpy as np
import soxr

from lid.audio.limits import Blocks, check_format

_WINDOW_SECONDS = 0.25  # over which channels are compared
# Unrelated channels give 1, and an inverted echo at a third of the level 0.4.
_CANCELLED_POWER = 0.3  # of the channels' sum, against the sum of their powers
_CANCELLED_SHARE = 0.25  # of the energy, or of the audible time
_AUDIBLE_POWER = 1e-3  # against the mean
_LIVE_MEMORY_SECONDS = 5.0
_LIVE_WINDOW_SECONDS = 0.04


class Resampler:
    """Converts consecutive blocks to ``sample_rate``. Their own rate may change; their channels may not."""

    def __init__(self, sample_rate: int) -> None:
        self._sample_rate = sample_rate
        self._input_rate = sample_rate
        self._stream: soxr.ResampleStream | None = None
        self._empty = np.zeros((0, 1), np.float32)

    def feed(self, rate: int, block: np.ndarray) -> np.ndarray:
        """What is ready (samples, channels) after ``block`` (samples, channels)."""
        before = self.flush() if rate != self._input_rate else block[:0]
        self._input_rate = rate
        if rate != self._sample_rate:
            if self._stream is None:
                self._stream = soxr.ResampleStream(rate, self._sample_rate, block.shape[1], dtype="float32")
                self._empty = np.zeros((0, block.shape[1]), np.float32)
            block = self._stream.resample_chunk(np.ascontiguousarray(block))
        return np.concatenate([before, block]) if len(before) else block

    def flush(self) -> np.ndarray:
        """What the filter still holds (samples, channels)."""
        if self._stream is None:
            return self._empty
        rest = self._stream.resample_chunk(self._empty, last=True)
        self._stream = None
        return rest


class Mixer:
    """Mixes live blocks to mono at ``sample_rate``, with no levelling.

    Where the channels have cancelled over the last few seconds, it takes the strongest one. That is decided
    for windows of a fixed length, so the result does not depend on the sizes of the blocks.
    """

    def __init__(self, sample_rate: int) -> None:
        self._resampler = Resampler(sample_rate)
        self._energies = np.zeros(0)  # of each channel, then of their sum
        self._rate = sample_rate
        self._unmixed = np.zeros((0, 1), np.float32)  # less than a window

    def feed(self, rate: int, block: np.ndarray) -> np.ndarray:
        """What is ready (samples,) after ``block``, of shape (samples,) or (samples, channels)."""
        block = np.asarray(block, np.float32)
        block = block[:, None] if block.ndim == 1 else block
        check_format(rate, block.shape[1])
        ready = []
        if (rate, block.shape[1]) != (self._rate, self._unmixed.shape[1]):
            ready.append(self._mixed(self._unmixed))
            self._rate = rate
            self._unmixed = block[:0]
        block = np.concatenate([self._unmixed, block])
        whole = len(block) - (len(block) % self._window if block.shape[1] > 1 else 0)
        self._unmixed = block[whole:].copy()
        return np.concatenate([*ready, self._mixed(block[:whole])])

    def flush(self) -> np.ndarray:
        """The last samples (samples,), once the input has ended."""
        rest = self._mixed(self._unmixed)
        self._unmixed = self._unmixed[:0]
        return np.concatenate([rest, self._resampler.flush()[:, 0]])

    @property
    def _window(self) -> int:
        return round(_LIVE_WINDOW_SECONDS * self._rate)

    def _mixed(self, block: np.ndarray) -> np.ndarray:
        mono = block[:, 0]
        if block.shape[1] > 1 and len(block):
            starts = range(0, len(block), self._window)
            mono = np.concatenate([self._mix(block[start : start + self._window]) for start in starts])
        return self._resampler.feed(self._rate, mono[:, None])[:, 0]

    def _mix(self, window: np.ndarray) -> np.ndarray:
        total = window.sum(1)
        energies = np.append(window.var(0), total.var()) * len(window)
        if len(energies) == len(self._energies):
            energies += self._energies * np.exp(-len(window) / self._rate / _LIVE_MEMORY_SECONDS)
        self._energies = energies
        if energies[-1] < _CANCELLED_POWER * energies[:-1].sum():
            return window[:, energies[:-1].argmax()]
        return total / window.shape[1]


def resampled(blocks: Blocks, sample_rate: int) -> Blocks:
    """The same audio at ``sample_rate``."""
    resampler = Resampler(sample_rate)
    for rate, block in blocks:
        if len(ready := resampler.feed(rate, block)):
            yield sample_rate, ready
    if len(rest := resampler.flush()):
        yield sample_rate, rest


def with_channels(block: np.ndarray, count: int) -> np.ndarray:
    """``block`` (samples, channels) as (samples, count), with every channel still heard."""
    present = block.shape[1]
    if present == count:
        return block
    if present == 1:
        return np.repeat(block, count, axis=1)
    if present < count:
        return np.pad(block, ((0, 0), (0, count - present)))
    if count == 1:
        return block.mean(1, keepdims=True)
    return block[:, :count] + block[:, count:].sum(1, keepdims=True) / count


def downmix(samples: np.ndarray, sample_rate: int) -> tuple[np.ndarray, int | None]:
    """The mean (samples,) of (samples, channels); or, where they cancel, the strongest and its number."""
    count = samples.shape[1]
    if count == 1 or not len(samples):
        return samples[:, 0], None
    channels = np.ascontiguousarray(samples.T)
    # Adding rows is many times faster, and rounds alike until NumPy starts to add in pairs.
    mix = channels.mean(0) if count < 8 else samples.mean(1)

    window = min(len(mix), round(_WINDOW_SECONDS * sample_rate))
    powers = np.stack([_window_powers(channel, window) for channel in channels])
    apart = powers.sum(0)
    together = _window_powers(mix, window) * count**2
    audible = apart > _AUDIBLE_POWER * apart.mean()
    cancelled = audible & (together < _CANCELLED_POWER * apart)
    by_energy = apart[cancelled].sum() > _CANCELLED_SHARE * apart.sum()
    by_time = cancelled.sum() > _CANCELLED_SHARE * audible.sum()
    if not (by_energy or by_time):
        return mix, None
    strongest = int(powers.sum(1).argmax())
    return channels[strongest], strongest


def _window_powers(samples: np.ndarray, window: int) -> np.ndarray:
    """The variance (windows,) of each whole window of (samples,)."""
    windows = samples[: len(samples) // window * window].reshape(-1, window)
    centred = windows - windows.mean(1, keepdims=True)
    return np.einsum("ij,ij->i", centred, centred).astype(np.float64) / window
