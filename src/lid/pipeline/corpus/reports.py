"""What a user is told of a corpus: its size, and the rows that have a problem."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

from lid.corpora.corpus import SPLITS, Corpus
from lid.corpora.tables import write_table
from lid.pipeline import ranks
from lid.pipeline.corpus.durations import durations
from lid.support.console import show_table, warn
from lid.support.errors import LidError


def report_unusable(corpus: Corpus, problems: list[str], path: Path, limit: float, fate: str) -> None:
    """List the rows that have a problem, and stop if they are more than ``limit`` of all."""
    rows = _listed(corpus, problems, path)
    if len(rows) > limit * len(corpus):
        raise LidError(
            f"{len(rows)} of {len(corpus)} rows of {corpus.name} are unusable, such as '{rows[0][0]}' "
            f"({rows[0][2]}). "
            f"They are listed in {path}. Fix them, or raise data.max_unusable."
        )
    if rows:
        warn(f"{len(rows)} of {len(corpus)} rows are unusable and {fate}; see {path}.")


def report_warnings(corpus: Corpus, warnings: list[str], path: Path) -> None:
    """List the rows that were read, though something in them was lost or guessed."""
    if rows := _listed(corpus, warnings, path):
        warn(f"{len(rows)} of {len(corpus)} rows were read with a warning, such as {rows[0][2]}; see {path}.")


def _listed(corpus: Corpus, reasons: list[str], path: Path) -> list[tuple[str, str, str]]:
    """The id, path and reason of each row that has one. They are written to ``path``, if there are any."""
    rows = [(name, audio, why) for name, audio, why in zip(corpus["id"], corpus["path"], reasons) if why]

    def write() -> None:
        if rows:
            write_table(path, ["id", "path", "reason"], rows)
        else:
            path.unlink(missing_ok=True)

    ranks.on_first(write)
    return rows


def show_summary(corpus: Corpus) -> None:
    """The clips, hours and speakers of each language and split."""
    clips: dict[tuple[str, str], list[tuple[float, str]]] = defaultdict(list)
    for language, split, seconds, speaker in zip(
        corpus["language"], corpus["split"], durations(corpus), corpus["speaker"]
    ):
        clips[language, split].append((seconds, speaker))
        clips["", split].append((seconds, speaker))

    def cells(language: str, split: str) -> list[object]:
        found = clips[language, split]
        speakers = len({speaker for _, speaker in found if speaker})
        return [len(found), f"{sum(seconds for seconds, _ in found) / 3600:.2f}", speakers or "-"]

    header = ["language", *(name for split in SPLITS for name in (f"{split} clips", "hours", "speakers"))]
    languages = [*sorted(set(corpus["language"])), ""]
    rows = ([name or "all", *(cell for split in SPLITS for cell in cells(name, split))] for name in languages)
    show_table(corpus.name, header, rows)
