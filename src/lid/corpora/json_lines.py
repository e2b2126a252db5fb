"""Manifests of JSON objects, one a line as NeMo and Hugging Face write them, or in one list."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from lid.corpora.tables import FENCE, Names, Row, Table, clean, missing_column, standard_names, table_of
from lid.corpora.text import opening, stream_lines
from lid.support.errors import LidError

MAX_JSON_CHARACTERS = 1 << 26  # of a line or a list; one cut may hold the transcripts of hours

Record = tuple[int, dict[str, Any]]  # its line, or its place in a list, and the object


def is_json(path: Path) -> bool:
    """By content, whatever the suffix: NeMo names its lines ``.json``."""
    return bool(re.match(r"""(```\w*\s*)?(\[\s*)?\{\s*["'}]|\[\s*\]""", opening(path)))


def records(path: Path) -> Iterator[Record]:
    """The objects of a file."""
    lines = stream_lines(path, MAX_JSON_CHARACTERS)
    values = _listed(path, lines) if opening(path).startswith("[") else _one_a_line(path, lines)
    number = 0
    for number, value in values:
        if not isinstance(value, dict):
            raise LidError(f"{path}, line {number}: not a JSON object. Give one object for each row.")
        yield number, value
    if not number:
        raise LidError(f"{path}: the file has no rows.")


def json_parts(path: Path, names: Names, required: Sequence[str], size: int | None = None) -> Iterator[Table]:
    """The objects as tables of ``size`` rows. Each has every column that any row of the file has."""
    if size is None:
        found = [(number, as_row(record)) for number, record in records(path)]
        keys = list(dict.fromkeys(chain.from_iterable(row for _, row in found)))
        rows = iter(found)
    else:
        keys = list(dict.fromkeys(chain.from_iterable(record for _, record in records(path))))
        rows = ((number, as_row(record)) for number, record in records(path))
    header = standard_names(keys, names)
    if not set(required) <= set(header):
        raise missing_column(path, header, required)
    if len(set(header)) < len(header):
        twice = next(name for name in header if header.count(name) > 1)
        raise LidError(f"{path}: two keys both mean '{twice}'. Spell it one way.")
    while part := list(islice(rows, size)):
        table = table_of(path, (row for _, row in part))
        columns = {
            name: clean(table.columns.get(key) or [""] * len(part), name != "path")
            for name, key in zip(header, keys)
        }
        yield Table(path, columns, [number for number, _ in part], dict(zip(header, keys)))


def as_row(record: dict[str, Any]) -> Row:
    """An object's values as cells."""
    return {key: as_text(value) for key, value in record.items()}


def as_text(value: object) -> str:
    """A value of JSON or Parquet as a cell."""
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, dict) and isinstance(value.get("path"), str):
        return str(value["path"])  # how Hugging Face writes a column of audio
    return json.dumps(value, ensure_ascii=False, default=str)


def _one_a_line(path: Path, lines: Iterator[str]) -> Iterator[tuple[int, object]]:
    for number, line in enumerate(lines, start=1):
        line = line.strip(" \t\ufeff")
        if line and not line.startswith(FENCE):
            yield number, _parsed(line, path, number)


def _listed(path: Path, lines: Iterator[str]) -> Iterator[tuple[int, object]]:
    held = []
    size = 0
    for line in lines:
        held.append(line)
        size += len(line) + 1
        if size > MAX_JSON_CHARACTERS:
            raise LidError(
                f"{path}: a JSON list is limited to {MAX_JSON_CHARACTERS} characters. "
                "Write one object a line."
            )
    return enumerate(_parsed("\n".join(held), path, 1), start=1)


def _parsed(text: str, path: Path, first_line: int) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise LidError(
            f"{path}, line {first_line + error.lineno - 1}: not valid JSON "
            f"({error.msg}, column {error.colno}). Each line must hold one whole object."
        ) from None
    except (RecursionError, ValueError):
        raise LidError(f"{path}, line {first_line}: a value is nested too deeply, or too long.") from None
