"""A list of recordings with their labels, held by column."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from lid.audio.decode import Source

SPLITS = ("train", "dev", "test")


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
        rows = list(rows)
        return Corpus(self.name, {name: [cells[row] for row in rows] for name, cells in self.columns.items()})

    def where(self, keep: Iterable[object]) -> Corpus:
        return self.take(row for row, kept in enumerate(keep) if kept)

    def split(self, name: str) -> Corpus:
        return self.where(split == name for split in self["split"])

    def with_columns(self, **columns: Sequence[str]) -> Corpus:
        return Corpus(self.name, self.columns | {name: list(cells) for name, cells in columns.items()})

    def sources(self) -> list[Source]:
        return [
            Source(path, float(start or 0), float(end) if end else None, int(channel) if channel else None)
            for path, start, end, channel in zip(self["path"], self["start"], self["end"], self["channel"])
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
        """The unit that must stay on one side of a split: the speaker, or else the recording."""
        return [speaker or f"\0{path}" for speaker, path in zip(self["speaker"], self["path"])]
