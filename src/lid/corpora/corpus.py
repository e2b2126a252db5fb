"""A list of recordings with their labels, held by column."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from lid.audio.decode import Source

SPLITS = ("train", "dev", "test")
SOURCE_COLUMNS = ("path", "start", "end", "channel", "audio_track", "raw_format", "resample_to")
_MIN_RECORDINGS = len(SPLITS)  # of a language, for whole recordings to fill every split
_STRETCHES = 10  # into which a recording's segments of one language are divided where there are fewer


@dataclass(frozen=True)
class Corpus:
    """``columns`` always has ``id`` and ``path`` (absolute). Cells are text; numbers have been checked."""

    name: str
    columns: dict[str, list[str]]

    def __len__(self) -> int:
        return len(self.columns["id"])

    def __getitem__(self, column: str) -> list[str]:
        """A column, of empty strings where there is none."""
        return self.columns.get(column) or [""] * len(self)

    def __contains__(self, column: str) -> bool:
        return any(self.columns.get(column, ()))

    def take(self, rows: Iterable[int]) -> Corpus:
        """These rows, in this order."""
        rows = list(rows)
        return Corpus(self.name, {name: [cells[row] for row in rows] for name, cells in self.columns.items()})

    def where(self, keep: Iterable[object]) -> Corpus:
        """The rows for which ``keep`` is true."""
        return self.take(row for row, kept in enumerate(keep) if kept)

    def split(self, name: str) -> Corpus:
        """The rows of ``train``, ``dev`` or ``test``."""
        return self.where(split == name for split in self["split"])

    def with_columns(self, **columns: Sequence[str]) -> Corpus:
        """A copy with these columns added or replaced."""
        return Corpus(self.name, self.columns | {name: list(cells) for name, cells in columns.items()})

    def sources(self) -> list[Source]:
        """What to decode for each row."""
        return [
            Source(
                path,
                float(start or 0),
                float(end) if end else None,
                int(channel) if channel else None,
                track=int(track) if track else None,
                raw=raw or None,
                rate=int(rate) if rate else None,
            )
            for path, start, end, channel, track, raw, rate in zip(*(self[name] for name in SOURCE_COLUMNS))
        ]

    def cut(self, offsets: Sequence[float], seconds: Sequence[float]) -> Corpus:
        """Each row narrowed to ``seconds`` from ``offsets`` after its own start."""
        starts = [float(start or 0) + offset for start, offset in zip(self["start"], offsets)]
        ends = [
            min(start + size, float(end or math.inf))
            for start, size, end in zip(starts, seconds, self["end"])
        ]
        return self.with_columns(start=[f"{at:.3f}" for at in starts], end=[f"{at:.3f}" for at in ends])

    def groups(self) -> list[str]:
        """The unit that must stay on one side of a split: the speaker, or else the recording.

        Where a language has too few recordings to divide, it is a stretch of neighbouring segments of one.
        """
        groups = [speaker or f"\0{path}" for speaker, path in zip(self["speaker"], self["path"])]
        for (language, path), rows in self._scarce_segments().items():
            for place, row in enumerate(rows):
                groups[row] = f"\0{path}\0{language}\0{place * _STRETCHES // len(rows)}"
        return groups

    @property
    def split_by_segment(self) -> bool:
        """Whether ``groups`` divides a recording."""
        return bool(self._scarce_segments())

    def _scarce_segments(self) -> dict[tuple[str, str], list[int]]:
        """By language and recording, in order of time: the rows of languages that have too few groups."""
        if "start" not in self or all(self["speaker"]):
            return {}
        rows = list(zip(self["language"], self["speaker"], self["path"]))
        units = {(language, speaker or path) for language, speaker, path in rows}
        counts = Counter(language for language, _ in units)
        segments = defaultdict(list)
        for row, (language, speaker, path) in enumerate(rows):
            if not speaker and counts[language] < _MIN_RECORDINGS:
                segments[language, path].append(row)
        starts = self["start"]
        return {
            place: sorted(found, key=lambda row: float(starts[row] or 0))
            for place, found in segments.items()
            if len({starts[row] for row in found}) > 1
        }
