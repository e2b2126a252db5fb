"""Score, key and cluster files in NIST's layout."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lid.corpora.labels import one_spelling, respelled
from lid.corpora.tables import Table, read_table, write_table
from lid.support.console import warn
from lid.support.errors import LidError, some
from lid.support.languages import OUT_OF_SET

_ID = {"segmentid": ("segment", "id", "utt_id")}
_LANGUAGE = {"language": ("language_code", "lang")}
_KEY = (
    _ID
    | _LANGUAGE
    | {"speaker": ("speaker_id",), "cluster": (), "data_source": (), "speech_duration": (), "duration": ()}
)
_MAX_SCORE = 1e30
_NUMERIC = re.compile(r"[^a-z]*(\d|nan$|inf)", re.IGNORECASE)


@dataclass(frozen=True)
class Scores:
    """``values`` (segments, languages) are natural-log likelihoods."""

    ids: list[str]
    languages: list[str]
    values: np.ndarray
    name: str = "the scores"

    @classmethod
    def read(cls, path: str | Path) -> Scores:
        """A table with ``segmentid`` and a column for each language."""
        table = read_table(Path(path).expanduser(), _ID, ["segmentid"])
        languages = [name for name in table.columns if name != "segmentid"]
        if remarks := [name for name in languages if not any(map(_NUMERIC.match, table.columns[name]))]:
            warn(f"{path}: {some(remarks)} holds no numbers, so it is not taken for a language.")
            languages = [name for name in languages if name not in remarks]
        if len(languages) < 2 or len({name.casefold() for name in languages}) < len(languages):
            raise LidError(f"{path}: a score file needs one column for each language, and at least two.")
        values = np.array([table.numbers(name) for name in languages]).T
        largest = np.abs(values).max(1)
        if largest.max() > _MAX_SCORE:
            raise table.error(int(largest.argmax()), f"a score is beyond ±{_MAX_SCORE:g}. Floor it.")
        languages = [OUT_OF_SET if name.casefold() == OUT_OF_SET else name for name in languages]
        return cls(table.unique("segmentid"), languages, values, str(path))

    def write(self, path: Path) -> None:
        """In the layout that ``read`` takes."""
        write_table(
            path,
            ["segmentid", *self.languages],
            ([name, *row] for name, row in zip(self.ids, self.values.tolist())),
        )

    def rows(self, ids: Sequence[str], of: str) -> Scores:
        """In the order of ``ids``, which come from the file ``of``."""
        position = {name: at for at, name in enumerate(self.ids)}
        if missing := [name for name in ids if name not in position]:
            raise LidError(
                f"{self.name} has no score for {len(missing)} segments of {of}: {some(missing)}. "
                "Score them, or remove them there."
            )
        return Scores(list(ids), self.languages, self.values[[position[name] for name in ids]], self.name)

    def like(self, other: Scores) -> Scores:
        """With the rows and columns of ``other``, which must be the same sets."""
        other.rows(self.ids, self.name)  # refuses segments that only this file has
        return self.rows(other.ids, other.name).columns(other.languages, other.name)

    def columns(self, languages: Sequence[str], of: str) -> Scores:
        """In the order of ``languages``, which come from the file ``of`` and must be the same set."""
        spelled = respelled(self.languages, languages, self.name)
        position = {name.casefold(): at for at, name in enumerate(spelled)}
        if len(position) < len(spelled):
            raise LidError(f"{self.name} has two columns for one language of {of}. Remove one.")
        if differing := position.keys() ^ {name.casefold() for name in languages}:
            raise LidError(
                f"{self.name} and {of} have different languages: {some(sorted(differing))}. "
                "Give both the same columns."
            )
        return Scores(
            self.ids,
            list(languages),
            self.values[:, [position[name.casefold()] for name in languages]],
            self.name,
        )

    def labels(self, languages: Sequence[str]) -> np.ndarray:
        """The column of each name, or -1."""
        position = {name.casefold(): at for at, name in enumerate(self.languages)}
        return np.array([position.get(name.casefold(), -1) for name in languages], dtype=np.int64)


def read_key(path: str | Path, labelled: bool = True) -> Table:
    """A table with ``segmentid`` and, if ``labelled``, each segment's ``language``."""
    table = read_table(
        Path(path).expanduser(), _KEY, ["segmentid", "language"] if labelled else ["segmentid"]
    )
    table.unique("segmentid")
    if labelled:
        table.filled("language")
    for name in table.columns.keys() & {"language", "cluster", "data_source"}:
        table.columns[name] = one_spelling(table.columns[name])
    return table


def read_clusters(path: str | Path, scored: Sequence[str] | None = None) -> dict[str, str]:
    """The cluster of each language, from a table of both. Languages are spelled as in ``scored``."""
    table = read_table(Path(path).expanduser(), _LANGUAGE | {"cluster": ()}, ["language", "cluster"])
    languages = table.unique("language")
    if scored is not None:
        languages = respelled(languages, scored, str(path))
    clusters: dict[str, str] = {}
    for row, (language, cluster) in enumerate(zip(languages, one_spelling(table.columns["cluster"]))):
        if clusters.setdefault(language, cluster) != cluster:
            raise table.error(row, f"{language} is in the cluster '{clusters[language]}' already. Keep one.")
    if scored is not None:
        _report_unmatched(path, clusters, [name for name in scored if name != OUT_OF_SET])
    return clusters


def _report_unmatched(path: str | Path, clusters: dict[str, str], scored: Sequence[str]) -> None:
    unmatched = [name for name in clusters if name not in scored]
    if len(unmatched) == len(clusters):
        raise LidError(
            f"{path}: none of its languages ({some(clusters)}) is among those scored ({some(scored)}). "
            "Use the same labels."
        )
    if unmatched:
        warn(f"{path}: {some(unmatched, 20)} match no scored language, and are left out.")
    if lacking := [name for name in scored if not clusters.get(name)]:
        warn(f"{path} has no cluster for {some(lacking, 20)}, so cavg_within_clusters leaves them out.")
