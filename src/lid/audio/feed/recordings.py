"""What a worker is asked to read. These are small and can be pickled, and give the same samples anywhere."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from lid.audio.decode import Source, decode
from lid.audio.folders import file_identity
from lid.audio.packs.members import size_of
from lid.audio.waveform import array_blocks, level, pieces

# A clip returns in every joined recording of its language, and decoding it costs more than cepstra do. At
# most 250 MB of clips are held, at 16 kHz.
_HELD_CLIPS = 128
_HELD_CLIP_SECONDS = 30


class Distortion(Protocol):
    """Changes a waveform (samples,), drawing on ``random`` alone."""

    @property
    def key(self) -> object:
        """Plain data that settles what the distortion does."""

    def __call__(self, waveform: np.ndarray, sample_rate: int, random: np.random.Generator) -> np.ndarray: ...


class Recording(Protocol):
    """Sound that can be read piece by piece."""

    @property
    def name(self) -> str:
        """What a message calls it."""

    @property
    def file_bytes(self) -> int:
        """The size of what it is read from, as a measure of the work."""

    def pieces(self, sample_rate: int, warnings: list[str] | None = None) -> Iterator[np.ndarray]:
        """Levelled pieces (samples,). What was lost or guessed in decoding is added to ``warnings``."""


@dataclass(frozen=True)
class Clip:
    """A file or a part of one, under a ``distortion`` that is drawn from ``seed``."""

    source: Source
    distortion: Distortion | None = None
    seed: int = 0

    @property
    def name(self) -> str:
        return self.source.path

    @property
    def file_bytes(self) -> int:
        return size_of(self.source.path)

    def pieces(self, sample_rate: int, warnings: list[str] | None = None) -> Iterator[np.ndarray]:
        random = np.random.default_rng(self.seed)
        for piece in pieces(decode(self.source, warnings), sample_rate, warnings=warnings):
            distort = self.distortion if piece.any() else None
            yield level(distort(piece, sample_rate, random)) if distort else piece


@dataclass(frozen=True)
class Joined:
    """``sources`` end to end. Those that are not ``clean`` get the ``distortion``."""

    name: str
    sources: tuple[Source, ...]
    clean: tuple[bool, ...]
    distortion: Distortion | None
    seed: int

    @property
    def file_bytes(self) -> int:
        return sum(Clip(source).file_bytes for source in self.sources)

    def pieces(self, sample_rate: int, warnings: list[str] | None = None) -> Iterator[np.ndarray]:
        """It adds no ``warnings``: its clips have had theirs."""
        blocks = (block for sound in self._sounds(sample_rate) for block in array_blocks(sound, sample_rate))
        return pieces(blocks, sample_rate)

    def _sounds(self, sample_rate: int) -> Iterator[np.ndarray]:
        """Not levelled again after the noise, so that the speech is equally loud throughout."""
        random = np.random.default_rng(self.seed)
        for source, clean in zip(self.sources, self.clean):
            distort = None if clean else self.distortion
            for sound in _clean_pieces(source, sample_rate):
                if len(sound):
                    yield distort(sound, sample_rate, random) if distort else sound


def _clean_pieces(source: Source, sample_rate: int) -> Iterable[np.ndarray]:
    if source.end is not None and source.end - source.start <= _HELD_CLIP_SECONDS:
        return _held_pieces(source, file_identity(source.path), sample_rate)
    return Clip(source).pieces(sample_rate)


@lru_cache(maxsize=_HELD_CLIPS)
def _held_pieces(source: Source, identity: object, sample_rate: int) -> tuple[np.ndarray, ...]:
    """``identity`` keeps a file that has changed from being served as it was."""
    return tuple(Clip(source).pieces(sample_rate))
