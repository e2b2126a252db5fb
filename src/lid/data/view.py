"""Rows of a corpus as a stage meets them: as they are, cut, or distorted."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from lid.audio.decode import Source
from lid.audio.feed.recordings import Clip, Distortion, Recording
from lid.audio.folders import file_identity
from lid.corpora.corpus import Corpus
from lid.support.digest import digest, seed_from

SHARD_ROWS = 128  # on average; the unit of caching, of resuming and of dividing work among ranks


@dataclass(frozen=True)
class View:
    """A row's distortion is seeded by ``seed`` and its id, so every system meets the same trials."""

    name: str
    corpus: Corpus
    distortion: Distortion | None = None
    seed: int = 0

    @cached_property
    def sources(self) -> list[Source]:
        """What to decode for each row."""
        return self.corpus.sources()

    @property
    def shard_rows(self) -> int:
        """How many rows a shard has on average."""
        return SHARD_ROWS

    @cached_property
    def shards(self) -> list[range]:
        """Borders fall where the ids say, so adding or removing a row changes one shard, not all after it."""
        average = self.shard_rows
        borders = [0]
        for row, name in enumerate(self.corpus["id"], start=1):
            by_chance = zlib.crc32(name.encode(errors="replace")) % average == 0
            if by_chance or row - borders[-1] == 3 * average or row == len(self.corpus):
                borders.append(row)
        return [range(first, last) for first, last in pairwise(borders)]

    @cached_property
    def shard_keys(self) -> list[str]:
        """Labels are left out: outputs do not depend on them."""
        keys = []
        for rows in self.shards:
            audio = [_identity(source) for source in self.sources[rows.start : rows.stop]]
            ids = self.corpus["id"][rows.start : rows.stop]
            keys.append(digest(audio, (self.distortion.key, self.seed, ids) if self.distortion else None))
        return keys

    def recording(self, row: int) -> Recording:
        """One row, as a worker can read it."""
        return Clip(self.sources[row], self.distortion, seed_from(self.seed, self.corpus["id"][row]))

    def waveforms(self, row: int, sample_rate: int) -> Iterator[np.ndarray]:
        """The pieces (samples,) of one row, decoded here."""
        return self.recording(row).pieces(sample_rate)


def _identity(source: Source) -> tuple[object, ...]:
    """What settles a row's samples. The rare fields count only where set, so other rows keep their keys."""
    usual = (file_identity(source.path), source.start, source.end, source.channel)
    rare = (source.track, source.raw, source.rate)
    return usual if rare == (None, None, None) else usual + rare
