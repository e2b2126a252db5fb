"""The rows of a Parquet file, without its audio."""

import json
import sys
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from lid.audio.packs.parquet import audio_column, reading
from lid.corpora.json_lines import as_text
from lid.corpora.tables import Names, Table, clean, standard_names

_CLASS_NAMES = ("lang_id", "language_id")  # the language, where no usual name has it


def read_parquet(path: Path, names: Names) -> tuple[Table, bool]:
    """The table, and whether it embeds its audio. Each ``path`` is then a member's name."""
    from pyarrow import types

    with reading(str(path)) as file:
        schema = file.schema_arrow
        audio = audio_column(schema)
        plain = [
            field.name
            for field in schema
            if not types.is_nested(field.type) and "binary" not in str(field.type)
        ]
        file_names = f"{(audio or 'audio').removesuffix('.bytes')}.path"
        found = file.read([*plain, file_names], use_threads=False).flatten()
        count = file.metadata.num_rows
    classes = _class_names(schema)
    cells = {name: _cells(found[name].to_pylist(), classes.get(name)) for name in found.column_names}
    stored_names = cells.pop(file_names, None)
    names = {**names, "language": (*names["language"], *_CLASS_NAMES)}
    header = standard_names(list(cells), names)
    columns = {name: clean(values, name != "path") for name, values in zip(header, cells.values())}
    if audio:
        given = stored_names or columns.get("path") or [""] * count
        columns["path"] = [_member(row, name) for row, name in enumerate(given)]
    elif stored_names:
        columns.setdefault("path", stored_names)
    return Table(path, columns, range(1, count + 1), dict(zip(header, cells))), bool(audio)


def _member(row: int, stored_name: str) -> str:
    name = stored_name.replace("\\", "/").rpartition("/")[2]
    return f"{row}/{name}" if PurePosixPath(name).stem.strip(".") else str(row)


def _class_names(schema: Any) -> dict[str, list[str]]:
    """For each column of class numbers, the names that Hugging Face keeps in the metadata."""
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        classes = {
            name: kind for name, kind in features.items() if isinstance(kind, dict) and "names" in kind
        }
        return {name: [*map(str, kind["names"])] for name, kind in classes.items()}
    return {}


def _cells(values: list[Any], classes: list[str] | None) -> list[str]:
    if classes is not None:  # -1 is a label that is withheld
        return [classes[value] if value in range(len(classes)) else "" for value in values]
    return [sys.intern(as_text(value)) for value in values]
