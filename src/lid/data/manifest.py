"""Read and check a manifest, or any of the corpus layouts."""

import math
import os
import re
import unicodedata
from pathlib import Path

from lid.data import layouts
from lid.data.corpus import SPLITS, Corpus
from lid.data.kaldi import read_kaldi
from lid.data.labels import merged, one_spelling
from lid.data.tables import Table, read_table
from lid.support.errors import LidError

COLUMNS = {
    "path": ("file", "filepath", "filename", "audio", "wav"),
    "language": ("language_code", "lang", "locale"),
    "id": ("segmentid", "utt_id"),
    "speaker": ("speaker_id", "client_id"),
    "text": ("sentence", "transcript", "transcription"),
    **dict.fromkeys(("cluster", "split", "start", "end", "channel", "duration"), ()),
}
_SPLIT_NAMES = {name: name for name in SPLITS} | layouts.SPLIT_NAMES
_CHANNEL_NAMES = {"a": "0", "b": "1", "left": "0", "right": "1"}


def read_corpus(
    location: str | Path, labelled: bool = True, allow_commands: Path | None = None, merge_labels: bool = True
) -> Corpus:
    """``allow_commands`` is a folder for the output of a Kaldi ``wav.scp``'s commands, and lets them run."""
    path = Path(location).expanduser()
    if not path.exists():
        raise LidError(f"{path}: no such file or folder. Check data.manifest.")
    if path.name == "wav.scp" or (path / "wav.scp").is_file():
        table = read_kaldi(path if path.is_dir() else path.parent, allow_commands)
    elif path.is_dir():
        table = layouts.read_folder(path, COLUMNS)
    else:
        table = read_table(path, COLUMNS, ("path", "language") if labelled else ("path",))
        table = layouts.with_common_voice_paths(table)
    if labelled and "language" not in table.columns:
        raise LidError(
            f"{path}: no language labels. Add utt2lang, or put the audio in a folder per language."
        )
    corpus = _checked(table, path if path.is_dir() else path.parent, labelled)
    if merge_labels and "language" in corpus:
        corpus.columns["language"] = merged(corpus["language"], corpus.name)
    return corpus


def _checked(table: Table, root: Path, labelled: bool) -> Corpus:
    columns = table.columns
    if labelled:
        table.filled("language")
    for name in columns.keys() & {"language", "cluster"}:
        columns[name] = one_spelling(columns[name])
    _check_times(table)
    if any(columns.get("split", ())):
        columns["split"] = _mapped(table, "split", _SPLIT_NAMES, "Use train, dev or test.")
    if "channel" in columns:
        known = (
            {f"{n}{tail}": str(n) for n in range(64) for tail in ("", ".0", ",0")} | _CHANNEL_NAMES | {"": ""}
        )
        columns["channel"] = _mapped(table, "channel", known, "Use 0, 1, ... or A, B.")
    paths = table.filled("path")
    if not any(columns.get("id", ())):
        columns["id"] = _default_ids(columns)
    table.unique("id")
    prefix = os.path.join(os.path.abspath(root), "")
    columns["path"] = [_located(path, prefix) for path in paths]
    return Corpus(str(table.path), columns)


def _mapped(table: Table, name: str, known: dict[str, str], remedy: str) -> list[str]:
    cells = table.columns[name]
    meaning = {cell: known.get(cell.casefold(), "?") for cell in dict.fromkeys(cells)}
    for cell in (cell for cell, value in meaning.items() if value == "?"):
        raise table.error(cells.index(cell), f"{name} is '{cell}'. {remedy}")
    return [meaning[cell] for cell in cells]


def _check_times(table: Table) -> None:
    times = {
        name: table.numbers(name, math.inf) for name in ("start", "end", "duration") if name in table.columns
    }
    for name, numbers in times.items():
        if min(numbers) < 0:
            raise table.error(numbers.index(min(numbers)), f"{name} is negative. Give it in seconds from 0.")
        table.columns[name] = ["" if number == math.inf else repr(number) for number in numbers]
    for row, (start, end) in enumerate(zip(times.get("start", [0.0] * len(table)), times.get("end", ()))):
        if end <= (0.0 if start == math.inf else start):
            raise table.error(row, f"end ({end:g}) is not after start. Both are seconds in the file.")


def _default_ids(columns: dict[str, list[str]]) -> list[str]:
    """File stems where they are unique, or else the paths with whatever else tells the rows apart."""
    paths = [path.replace("\\", "/") for path in columns["path"]]
    stems = [os.path.splitext(path.rpartition("/")[2])[0] for path in paths]
    if len(set(stems)) == len(stems):
        return stems
    parts = [columns[name] for name in ("channel", "start", "end") if name in columns]
    return ["_".join(filter(None, row)) for row in zip(paths, *parts)]


def _located(path: str, prefix: str) -> str:
    if "\\" in path and not os.path.exists(os.path.join(prefix, path)):
        path = path.replace("\\", "/")
    if path[0] == "~":
        path = os.path.expanduser(path)
    full = path if path[0] == "/" or re.match(r"[A-Za-z]:[/\\]", path) else prefix + path
    if not path.isascii() and not os.path.exists(full):
        # macOS stores umlauts decomposed; a table typed elsewhere has them composed.
        forms = (unicodedata.normalize("NFC", full), unicodedata.normalize("NFD", full))
        return next(filter(os.path.exists, forms), full)
    return full
