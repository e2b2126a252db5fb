"""The rows of a tar or zip file: its recordings, with what WebDataset's notes beside them say."""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path

from lid.audio.folders import AUDIO_SUFFIXES
from lid.audio.packs.archives import Contents
from lid.corpora.json_lines import as_row
from lid.corpora.tables import Names, Row, Table, clean, standard_names, table_of

TEXT_NOTE = "\0txt"  # a column for the .txt members, which may be labels or transcripts
# A note's own times are those in the recording that the clip was cut from.
_NOT_OF_THE_CLIP = ("start", "end", "channel", "audio_track", "raw_format", "resample_to")
_CLASS_NAMES = ("language_id", "lang_id")


def recordings(contents: Contents) -> list[str]:
    """The names of the members that hold sound."""
    return [name for name in contents.names if name[name.rfind(".") :].lower() in AUDIO_SUFFIXES]


def read_archive(path: Path, contents: Contents, names: Names) -> Table:
    """Each ``path`` is a member's name."""
    notes: dict[str, Row] = {}
    for name, text in contents.notes.items():
        key, suffix = os.path.splitext(name)
        notes.setdefault(key, {}).update(_fields(suffix.lower(), text))
    members = recordings(contents)
    table = table_of(
        path, (notes.get(name.rpartition(".")[0]) or notes.get(_key(name), {}) for name in members)
    )
    header = standard_names(list(table.columns), {**names, "language": (*names["language"], *_CLASS_NAMES)})
    columns = {
        name: [*map(sys.intern, clean(cells))]
        for name, cells in zip(header, table.columns.values())
        if name not in _NOT_OF_THE_CLIP
    }
    return Table(path, columns | {"path": members}, table.lines)


def _key(name: str) -> str:
    """WebDataset's: up to the first dot of the file's name."""
    folder, slash, file = name.rpartition("/")
    return folder + slash + file.partition(".")[0]


def _fields(suffix: str, text: str) -> Row:
    if suffix != ".json":
        return {TEXT_NOTE if suffix == ".txt" else "language": text.strip()}
    with suppress(ValueError, RecursionError):
        if isinstance(fields := json.loads(text), dict):
            return as_row(
                {name: value for name, value in fields.items() if not isinstance(value, dict | list)}
            )
    return {}
