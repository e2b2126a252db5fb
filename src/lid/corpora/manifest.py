"""Read and check a manifest, or any of the corpus layouts."""

import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from lid.audio.decode import Source
from lid.audio.limits import MAX_CHANNELS, MAX_SAMPLE_RATE, MIN_SAMPLE_RATE
from lid.corpora import layouts
from lid.corpora.corpus import Corpus
from lid.corpora.labelled import Trust
from lid.corpora.labels import merged, one_spelling
from lid.corpora.listings import COLUMNS, Listing, listings
from lid.corpora.pipes import RAW_ENCODINGS
from lid.corpora.tables import Table, as_number
from lid.corpora.times import TimeColumn, find_times, with_seconds
from lid.support.console import say, warn
from lid.support.errors import LidError, some

__all__ = ["COLUMNS", "one_spelling", "read_corpus", "stream_rows"]

_PART_ROWS = 2000
_CHANNEL_NAMES = {"a": "0", "b": "1", "left": "0", "right": "1"}
_RAW_FORMAT = re.compile(rf"(?:{'|'.join(RAW_ENCODINGS)}):(\d{{1,6}}):([1-9]\d?)")
_ESCAPED_BYTE = re.compile(r"\\u(dc[89a-f][0-9a-f])")  # how lid's tables hold a name that is not UTF-8
_USUAL_TIMES = {"start", "end", "duration", "offset", "stop", "start_time", "end_time"}


def read_corpus(
    location: str | Path,
    labelled: bool = True,
    allow_commands: Path | None = None,
    merge_labels: bool = True,
    trust: Trust | None = None,
) -> Corpus:
    """The checked rows of a manifest file or a corpus folder.

    Args:
        location: Any manifest or layout of docs/corpora.md.
        labelled: Whether each row must have a language.
        allow_commands: A folder for the output of the commands in a manifest, which lets them run.
        merge_labels: Whether labels that name one language, such as ``de`` and ``German``, become one.
        trust: Which answers of a labelling folder serve as labels.
    """
    (listing,) = listings(location, labelled, allow_commands, trust=trust)
    table = listing.table
    columns = table.columns
    if labelled and "language" not in columns:
        raise LidError(
            f"{table.path}: no language labels. Add a language column (utt2lang, for Kaldi), "
            "or put the audio in a folder per language."
        )
    if labelled:
        table.filled("language")
    _check_audio_columns(listing, remark=True)
    if any(columns.get("split", ())):
        _translate(table, "split", layouts.SPLIT_NAMES, "Use train, dev or test.")
    if not any(columns.get("id", ())):
        columns["id"] = _default_ids(columns)
    table.unique("id")
    for name in columns.keys() & {"language", "cluster"}:
        columns[name] = one_spelling(columns[name])
    if merge_labels and "language" in columns:
        columns["language"] = merged(columns["language"], str(table.path))
    _add_videos_as_speakers(columns)
    columns["path"] = _absolute_paths(listing)
    return Corpus(str(table.path), columns)


def stream_rows(
    location: str | Path, allow_commands: Path | None = None
) -> Iterator[tuple[dict[str, list[str]], list[Source]]]:
    """A manifest in parts: its own columns, under its own names, and what to decode for each row.

    Labels, ids and splits are not looked at, so a table or JSON lines of any length take little memory.
    """
    for number, listing in enumerate(listings(location, False, allow_commands, _PART_ROWS)):
        table = listing.table
        own = {table.spellings.get(name, name): cells for name, cells in table.columns.items()}
        _check_audio_columns(listing, remark=number == 0)
        paths = _absolute_paths(listing)
        if not listing.typed or table.path.is_dir():
            own["path"] = paths
        yield own, Corpus(str(table.path), table.columns | {"id": paths, "path": paths}).sources()


def _check_audio_columns(listing: Listing, remark: bool) -> None:
    """Bring the columns that say what to decode into their standard form."""
    table = listing.table
    table.filled("path")
    roles = {name: TimeColumn(name) for name in table.columns if name in ("start", "end")}
    if listing.typed:
        roles, unused = find_times(table)
        guessed = [
            f"'{time.name}' as {role}" for role, time in roles.items() if time.name not in _USUAL_TIMES
        ]
        if remark and guessed:
            say(f"{table.path}: reading {some(guessed)}.")
        if remark and unused:
            warn(f"{table.path}: start and end give the segments, so {some(unused)} is not used.")
    with_seconds(table, roles)
    if "channel" in table.columns:
        channels = _small_numbers(table.columns["channel"]) | _CHANNEL_NAMES
        _translate(table, "channel", channels, "Use 0, 1, ... or A, B.")
    if "audio_track" in table.columns:
        _translate(table, "audio_track", _small_numbers(table.columns["audio_track"]), "Use 0, 1, ...")
    if "resample_to" in table.columns:
        rates = {cell: cell for cell in set(table.columns["resample_to"]) if not cell or _is_rate(cell)}
        _translate(table, "resample_to", rates, f"Give {MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE} Hz.")
    if "raw_format" in table.columns:
        cells = {cell.casefold() for cell in table.columns["raw_format"]}
        formats = {cell: cell for cell in cells if not cell or _is_raw_format(cell)}
        _translate(table, "raw_format", formats, "Give the encoding, rate and channels, as in s16le:8000:1.")


def _small_numbers(cells: list[str]) -> dict[str, str]:
    """The cells that are empty or can number a channel, however written, with their plain spelling."""
    numbers = {cell.casefold(): as_number(cell) for cell in set(cells)}
    return {cell: str(int(n)) for cell, n in numbers.items() if n in range(MAX_CHANNELS)} | {"": ""}


def _is_rate(cell: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,6}", cell)) and MIN_SAMPLE_RATE <= int(cell) <= MAX_SAMPLE_RATE


def _is_raw_format(cell: str) -> bool:
    parts = _RAW_FORMAT.fullmatch(cell)
    return bool(parts and _is_rate(parts[1]) and int(parts[2]) <= MAX_CHANNELS)


def _translate(table: Table, name: str, known: dict[str, str], remedy: str) -> None:
    """Replace each cell of a column by its meaning in ``known``, in any letter case."""
    cells = table.columns[name]
    meaning = {}
    for cell in dict.fromkeys(cells):
        if cell.casefold() not in known:
            raise table.error(cells.index(cell), f"{name} is '{cell[:40]}'. {remedy}")
        meaning[cell] = known[cell.casefold()]
    table.columns[name] = [meaning[cell] for cell in cells]


def _default_ids(columns: dict[str, list[str]]) -> list[str]:
    """File stems where they are unique, or else the paths with whatever else tells the rows apart."""
    paths = [path.replace("\\", "/") for path in columns["path"]]
    stems = [os.path.splitext(path.rpartition("/")[2])[0] for path in paths]
    if len(set(stems)) == len(stems):
        return stems
    parts = [columns[name] for name in ("channel", "start", "end") if name in columns]
    if "audio_track" in columns:
        parts.insert(0, [track and f"track{track}" for track in columns["audio_track"]])
    return ["_".join(filter(None, row)) for row in zip(paths, *parts)]


def _add_videos_as_speakers(columns: dict[str, list[str]]) -> None:
    """VoxLingua107 names no speakers. Without this, one video would land in both train and test."""
    if not any(columns.get("speaker", ())):
        videos = [layouts.video_of(path) for path in columns["path"]]
        if any(videos):
            columns["speaker"] = videos


def _absolute_paths(listing: Listing) -> list[str]:
    prefix = os.path.join(os.path.abspath(listing.root), "")
    return [_located(path, prefix) for path in listing.table.columns["path"]]


def _located(path: str, prefix: str) -> str:
    if _ESCAPED_BYTE.search(path) and not os.path.exists(os.path.join(prefix, path)):
        path = _ESCAPED_BYTE.sub(lambda escape: chr(int(escape[1], 16)), path)
    if "\\" in path and not os.path.exists(os.path.join(prefix, path)):
        path = path.replace("\\", "/")
    if path[0] == "~" and "\0" not in path:
        path = os.path.expanduser(path)
    is_absolute = path[0] == "/" or (path[1:2] == ":" and re.match(r"[A-Za-z]:[/\\]", path))
    full = path if is_absolute else prefix + path
    if not path.isascii() and not os.path.exists(full):
        # macOS stores umlauts decomposed; a table typed elsewhere has them composed.
        forms = (unicodedata.normalize("NFC", full), unicodedata.normalize("NFD", full))
        return next(filter(os.path.exists, forms), full)
    return full
