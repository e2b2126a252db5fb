"""Gather the shards' answers into one table in the manifest's order."""

import re
from collections import Counter, UserString
from collections.abc import Iterator
from dataclasses import dataclass, field

from lid.data.tables import write_table
from lid.pipeline.labelling.folder import HOURS, RESULTS, WARNINGS, Folder
from lid.pipeline.labelling.journal import Answer, read_answers
from lid.pipeline.labelling.shards import dealt

ADDED_COLUMNS = ("identified", "probability", "reason")
UNREADABLE = "unreadable"
_NEGATIVE_NUMBER = re.compile(r"-\d+([.,]\d+)?([eE][-+]?\d+)?")


@dataclass
class Totals:
    """Rows and seconds of speech by language. Rows with none count under their reason, in brackets."""

    rows: Counter[str] = field(default_factory=Counter)
    seconds: dict[str, float] = field(default_factory=dict)
    unreadable: int = 0
    warned: int = 0

    def add(self, answer: Answer) -> None:
        """Count one row."""
        name = answer.language or f"({UNREADABLE if answer.unreadable else answer.reason})"
        self.rows[name] += 1
        self.seconds[name] = self.seconds.get(name, 0.0) + answer.speech_seconds
        self.unreadable += answer.unreadable
        self.warned += bool(answer.warnings)

    def table(self) -> list[tuple[str, int, float]]:
        """Language, rows and hours of speech, with the most speech first."""
        names = sorted(self.rows, key=lambda name: (-self.seconds[name], name))
        return [(name, self.rows[name], self.seconds[name] / 3600) for name in names]


def gather(folder: Folder) -> Totals:
    """Write the tables of a folder whose shards are all finished. Existing results are left as they are."""
    totals = Totals()
    for answer in _answers(folder):
        totals.add(answer)
    with folder.locked("gather", wait=True):
        if not (folder.path / RESULTS).exists():
            write_table(folder.path / HOURS, ["language", "rows", "speech_hours"], totals.table())
            if totals.warned:
                write_table(folder.path / WARNINGS, ["row", "path", "warning"], _warnings(folder))
            write_table(folder.path / RESULTS, _header(folder.plan.rows.columns), _results(folder))
    return totals


def _answers(folder: Folder) -> Iterator[Answer]:
    """In the manifest's order. One journal is open at a time, since there may be thousands."""
    offsets = [0] * folder.plan.shards
    for shard, rows in dealt(folder.plan.rows.count, folder.plan.shards):
        answers, offsets[shard] = read_answers(folder.journal(shard), offsets[shard], rows)
        yield from answers


def _header(own: list[str]) -> list[str]:
    """A manifest's own column that has the name of an added one, as earlier results do, makes way for it."""
    header: list[str] = []
    for name in own:
        taken = {*ADDED_COLUMNS, *own, *header} if name.casefold() in ADDED_COLUMNS else set()
        while name.casefold() in taken:
            name = f"previous_{name}"
        header.append(name)
    return [*header, *ADDED_COLUMNS]


def _results(folder: Folder) -> Iterator[list[object]]:
    for cells, answer in zip(folder.cells(), _answers(folder), strict=True):
        # Only what is a str gets the apostrophe that guards formulas, and a number needs none.
        kept = [UserString(cell) if _NEGATIVE_NUMBER.fullmatch(cell) else cell for cell in cells]
        reason = f"{UNREADABLE}: {answer.reason}" if answer.unreadable else answer.reason
        yield [*kept, answer.language, answer.probability, reason]


def _warnings(folder: Folder) -> Iterator[tuple[int, str, str]]:
    sources = folder.sources([range(folder.plan.rows.count)])
    for source, answer in zip(sources, _answers(folder)):
        for warning in answer.warnings:
            yield answer.row + 1, source.path, warning
