"""What a user is told of a corpus: its size, and the rows that have a problem."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lid.corpora.corpus import SPLITS, Corpus
from lid.corpora.tables import write_table
from lid.pipeline import ranks
from lid.support.console import show_table, warn
from lid.support.errors import LidError


@dataclass
class RowLists:
    """The lists of a ``folder``. A job may check its rows in several turns, and they add up."""

    folder: Path
    _rows: dict[str, dict[str, tuple[str, str, str]]] = field(default_factory=lambda: defaultdict(dict))

    def unusable(self, corpus: Corpus, problems: Sequence[str], limit: float, fate: str) -> None:
        """List the rows that have a problem, and stop if they are more than ``limit`` of all."""
        rows, path = self._listed(corpus, problems, "unusable.tsv")
        if len(rows) > limit * len(corpus):
            raise LidError(
                f"{len(rows)} of {len(corpus)} rows of {corpus.name} are unusable, such as '{rows[0][0]}' "
                f"({rows[0][2]}). "
                f"They are listed in {path}. Fix them, or raise data.max_unusable."
            )
        if rows:
            warn(f"{len(rows)} of {len(corpus)} rows are unusable and {fate}; see {path}.")

    def warnings(self, corpus: Corpus, warnings: Sequence[str]) -> None:
        """List the rows that were read, though something in them was lost or guessed."""
        rows, path = self._listed(corpus, warnings, "warnings.tsv")
        if rows:
            count = f"{len(rows)} of {len(corpus)} rows"
            warn(f"{count} were read with a warning, such as {rows[0][2]}; see {path}.")

    def _listed(
        self, corpus: Corpus, reasons: Sequence[str], name: str
    ) -> tuple[list[tuple[str, str, str]], Path]:
        """The id, path and reason of each row that has one, and the file, which is absent if empty."""
        rows = [row for row in zip(corpus["id"], corpus["path"], reasons) if row[2]]
        listed, path = self._rows[name], self.folder / name
        listed.update({row[0]: row for row in rows})

        def write() -> None:
            if listed:
                write_table(path, ["id", "path", "reason"], listed.values())
            else:
                path.unlink(missing_ok=True)

        ranks.on_first(write)
        return rows, path


def show_summary(corpus: Corpus, seconds: Iterable[float], title: str) -> None:
    """The clips, hours and speakers of each language and split, from each row's ``seconds``."""
    clips: Counter[tuple[str, str]] = Counter()
    hours: dict[tuple[str, str], float] = defaultdict(float)
    speakers: dict[tuple[str, str], set[str]] = defaultdict(set)
    for language, split, length, speaker in zip(
        corpus["language"], corpus["split"], seconds, corpus["speaker"]
    ):
        for group in ((language, split), ("", split)):
            clips[group] += 1
            hours[group] += length / 3600
            speakers[group].add(speaker)

    def cells(*group: Any) -> list[object]:
        return [clips[group], f"{hours[group]:.2f}", len(speakers[group] - {""}) or "-"]

    header = ["language", *(name for split in SPLITS for name in (f"{split} clips", "hours", "speakers"))]
    languages = [*sorted(set(corpus["language"])), ""]
    rows = ([name or "all", *(cell for split in SPLITS for cell in cells(name, split))] for name in languages)
    show_table(title, header, rows)
