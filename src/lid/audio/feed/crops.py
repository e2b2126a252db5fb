"""Random crops of recordings, for a network that trains from the audio."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lid.audio.decode import Source, decode, opened, seekable_seconds
from lid.audio.packs.paths import packed
from lid.audio.waveform import pieces
from lid.support.errors import AudioError

FULL_SCALE = 2**15 - 1  # crops travel in 16 bits, which halves the copying
_WHOLE_TASK = 1 << 30


def in_16_bits(waveform: np.ndarray) -> np.ndarray:
    """Of a levelled one."""
    return (waveform.clip(-1, 1) * FULL_SCALE).astype(np.int16)


class Crop(NamedTuple):
    """So many ``samples`` of a source. ``place`` goes from 0 for its start to 1 for its end."""

    source: Source
    place: float
    samples: int

    def read(self, sample_rate: int) -> np.ndarray:
        """(samples,), levelled. A recording that is too short is repeated."""
        source = self.source
        with ExitStack() as stack:
            if packed(source.path):  # so that a compressed member is inflated once
                source = replace(source, content=stack.enter_context(opened(source)))
            try:
                waveform = self._around(source, sample_rate)
            except AudioError as error:
                stack.close()
                raise error from None  # outside the block, which would name the path again
        return self.of(waveform)

    def of(self, waveform: np.ndarray) -> np.ndarray:
        """(samples,), from a source that has been read."""
        if len(waveform) < self.samples:
            return np.resize(waveform, self.samples)
        return waveform[round(self.place * (len(waveform) - self.samples)) :][: self.samples]

    def _around(self, source: Source, sample_rate: int) -> np.ndarray:
        """Just the crop, where the file can be sought; or else its first piece."""
        length = seekable_seconds(replace(source, start=0.0, end=None)) or source.end or 0.0
        seconds = self.samples / sample_rate
        if (spare := min(length, source.end or length) - source.start - seconds) > 0:
            start = source.start + self.place * spare
            source = replace(source, start=start, end=start + seconds)
        return next(pieces(decode(source, roughly=True), sample_rate))


@dataclass(frozen=True)
class Crops:
    """One task of a worker. To the feed it is a recording of one piece: its ``crops`` end to end."""

    crops: tuple[Crop, ...]
    file_bytes: int = _WHOLE_TASK

    @property
    def name(self) -> str:
        return f"{self.crops[0].source.path}, or a recording that was read with it"

    def pieces(self, sample_rate: int, warnings: list[str] | None = None) -> Iterator[np.ndarray]:
        """A crop that cannot be read is silent, and adds its number and the cause to ``warnings``."""
        joined = np.zeros(sum(crop.samples for crop in self.crops), np.int16)
        first = 0
        for number, crop in enumerate(self.crops):
            try:
                joined[first : first + crop.samples] = in_16_bits(crop.read(sample_rate))
            except AudioError as error:
                if warnings is not None:
                    warnings.append(f"{number} {error}")
            first += crop.samples
        yield joined
