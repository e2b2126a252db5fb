"""Gather the shards' answers into one table in the manifest's order."""

import re
from collections import Counter, UserString
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from lid.audio.decode import Source
from lid.corpora.labelled import RESULTS, SPANS
from lid.corpora.tables import write_table
from lid.labelling.cuts import write_cut
from lid.labelling.folder import HOURS, WARNINGS, Folder
from lid.labelling.journal import Answer, read_answers
from lid.labelling.shards import dealt
from lid.support.console import progress, warn
from lid.support.errors import AudioError

ADDED_COLUMNS = ("identified", "probability", "reason")
_SINCE_FORMAT_2 = ("duration", "runner_up", "runner_up_probability")
_SPAN_COLUMNS = (
    "id",
    "path",
    "start",
    "end",
    "language",
    "probability",
    "channel",
    "audio_track",
    "raw_format",
    "row",
)
UNREADABLE = "unreadable"
_NEGATIVE_NUMBER = re.compile(r"-\d+([.,]\d+)?([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Extras:
    """``csv`` writes each table as CSV too, and ``cut`` is a folder for each span's audio."""

    csv: bool = False
    cut: Path | None = None


@dataclass
class Totals:
    """Rows and seconds of speech by language. Rows with none count under their reason, in brackets.

    A row with a timeline counts by its spans, under each of their languages.
    """

    rows: Counter[str] = field(default_factory=Counter)
    seconds: dict[str, float] = field(default_factory=dict)
    unreadable: int = 0
    warned: int = 0
    estimated: int = 0
    all_rows: int = 0

    def add(self, answer: Answer) -> None:
        """Count one row."""
        name = answer.language or f"({UNREADABLE if answer.unreadable else answer.reason})"
        parts = [(language or "(unknown)", end - start) for start, end, language, _ in answer.spans]
        parts = parts or [(name, answer.speech_seconds)]
        self.rows.update({language for language, _ in parts})
        for language, seconds in parts:
            self.seconds[language] = self.seconds.get(language, 0.0) + seconds
        self.all_rows += 1
        self.estimated += answer.estimated
        self.unreadable += answer.unreadable
        self.warned += bool(answer.warnings)

    def table(self) -> list[tuple[str, int, float]]:
        """Language, rows and hours of speech, with the most speech first."""
        names = sorted(self.rows, key=lambda name: (-self.seconds[name], name))
        return [(name, self.rows[name], self.seconds[name] / 3600) for name in names]


def gather(folder: Folder, extras: Extras) -> Totals:
    """Write the tables of a folder whose shards are all finished. Existing results are left as they are."""
    totals = Totals()
    for answer in _answers(folder):
        totals.add(answer)
    with folder.locked("gather", wait=True):
        _write_tables(folder, totals, ".tsv", "\t")
        if extras.csv:
            _write_tables(folder, totals, ".csv", ",")
        if extras.cut:
            _cut(folder, extras.cut)
    return totals


def _write_tables(folder: Folder, totals: Totals, suffix: str, separator: str) -> None:
    def path(name: str) -> Path:
        return (folder.path / name).with_suffix(suffix)

    if path(RESULTS).exists():
        return
    write = partial(write_table, separator=separator)
    write(path(HOURS), ["language", "rows", "speech_hours"], totals.table())
    if totals.warned:
        write(path(WARNINGS), ["row", "path", "warning"], _warnings(folder))
    if folder.plan.flags.get("timeline"):
        write(path(SPANS), _SPAN_COLUMNS, _span_rows(folder))
    added = _added_columns(folder)
    write(path(RESULTS), _header(folder.plan.rows.columns, added), _results(folder, added))


def _added_columns(folder: Folder) -> list[str]:
    """A manifest's own duration may say where its segments end, so it stays, and none is added."""
    later: tuple[str, ...] = _SINCE_FORMAT_2 if folder.plan.format_version > 1 else ()
    has_duration = "duration" in map(str.casefold, folder.plan.rows.columns)
    later += ("iso_639_2",) * ("track_tag" in folder.plan.rows.columns)
    return [*ADDED_COLUMNS, *(name for name in later if name != "duration" or not has_duration)]


def _spans(folder: Folder) -> Iterator[tuple[int, int, Source, str, float | None]]:
    """Each span that has a language: its row and its number there from 1, its audio, and its answer."""
    sources = folder.sources([range(folder.plan.rows.count)])
    chosen = {
        name: folder.plan.flags[name]
        for name in ("channel", "track")
        if isinstance(folder.plan.flags.get(name), int)
    }
    for source, answer in zip(sources, _answers(folder)):
        for number, (start, end, language, probability) in enumerate(answer.spans, start=1):
            if language:
                part = replace(source, start=source.start + start, end=source.start + end, **chosen)
                yield answer.row + 1, number, part, language, probability


def _span_rows(folder: Folder) -> Iterator[list[object]]:
    for row, number, part, language, probability in _spans(folder):
        where = [part.path, round(part.start, 3), round(part.end or 0, 3)]
        yield [f"{row}-{number}", *where, language, probability, part.channel, part.track, part.raw, row]


def _cut(folder: Folder, cuts: Path) -> None:
    with progress("cutting", sum(1 for _ in _spans(folder))) as advance:
        for _, _, part, language, _ in _spans(folder):
            try:
                write_cut(part, part.start, part.end or 0, cuts, language)
            except AudioError as error:
                warn(f"A span was not cut: {error}")
            advance(1)


def _answers(folder: Folder) -> Iterator[Answer]:
    """In the manifest's order. One journal is open at a time, since there may be thousands."""
    offsets = [0] * folder.plan.shards
    for shard, rows in dealt(folder.plan.rows.count, folder.plan.shards):
        answers, offsets[shard] = read_answers(folder.journal(shard), offsets[shard], rows)
        yield from answers


def _header(own: list[str], added: list[str]) -> list[str]:
    """A manifest's own column that has the name of an added one, as earlier results do, makes way for it."""
    header: list[str] = []
    for name in own:
        taken = {*added, *own, *header} if name.casefold() in added else set()
        while name.casefold() in taken:
            name = f"previous_{name}"
        header.append(name)
    return [*header, *added]


def _results(folder: Folder, added: list[str]) -> Iterator[list[object]]:
    for cells, answer in zip(folder.cells(), _answers(folder), strict=True):
        # Only what is a str gets the apostrophe that guards formulas, and a number needs none.
        kept = [UserString(cell) if _NEGATIVE_NUMBER.fullmatch(cell) else cell for cell in cells]
        reason = f"{UNREADABLE}: {answer.reason}" if answer.unreadable else answer.reason
        yield [
            *kept,
            answer.language,
            answer.probability,
            reason,
            *(getattr(answer, name) for name in added[len(ADDED_COLUMNS) :]),
        ]


def _warnings(folder: Folder) -> Iterator[tuple[int, str, str]]:
    sources = folder.sources([range(folder.plan.rows.count)])
    for source, answer in zip(sources, _answers(folder)):
        for warning in answer.warnings:
            yield answer.row + 1, source.path, warning
