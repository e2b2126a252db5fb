"""The audio that a Parquet file embeds, as Hugging Face's datasets do. A group of rows is read at a time."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lid.audio.content import Content
from lid.audio.folders import file_identity
from lid.support.errors import AudioError


class Layout(NamedTuple):
    """``borders`` (groups + 1,) are each group's first row, and the number of rows."""

    column: str | None
    borders: np.ndarray


@contextmanager
def reading(pack: str) -> Iterator[Any]:
    """pyarrow's ``ParquetFile``, with its errors as ``AudioError``."""
    import pyarrow
    from pyarrow.parquet import ParquetFile

    try:
        with ParquetFile(pack) as file:
            yield file
    except (pyarrow.ArrowException, OSError) as error:
        raise AudioError(f"damaged, or not Parquet ({' '.join(str(error).split())[:100]})") from None


def audio_column(schema: Any) -> str | None:
    """The name of the first column of bytes that is not a picture, as in ``audio.bytes``."""
    from pyarrow import types

    def holds_bytes(kind: Any) -> bool:
        return types.is_binary(kind) or types.is_large_binary(kind) or types.is_binary_view(kind)

    for field in schema:
        if "image" in field.name.lower():
            continue
        if holds_bytes(field.type):
            return field.name
        if types.is_struct(field.type) and any(
            part.name == "bytes" and holds_bytes(part.type) for part in field.type
        ):
            return f"{field.name}.bytes"
    return None


def blocks_of(pack: str, members: Sequence[str]) -> np.ndarray:
    """(members,): the group that holds each row."""
    rows = [int(row) if (row := member.partition("/")[0]).isdecimal() else 0 for member in members]
    return _layout(file_identity(pack)).borders.searchsorted(rows, "right") - 1


def place_of(pack: str, member: str) -> tuple[int, int]:
    """A row's group, and its number there. Raises ``AudioError`` if there is no such row."""
    column, borders = _layout(file_identity(pack))
    row = member.partition("/")[0]
    if not (column and row.isdecimal() and int(row) < borders[-1]):
        raise AudioError("no such row of audio")
    group = int(borders.searchsorted(int(row), "right")) - 1
    return group, int(row) - int(borders[group])


def rows_of(pack: str) -> int:
    """How many it has."""
    return int(_layout(file_identity(pack)).borders[-1])


@contextmanager
def opened(pack: str, member: str) -> Iterator[Content]:
    """A row's audio."""
    group, row = place_of(pack, member)
    yield Content(io.BytesIO(_group(file_identity(pack), group)[row].as_py() or b""))


@lru_cache(maxsize=1 << 14)
def _layout(identity: tuple[str, int, int]) -> Layout:
    with reading(identity[0]) as file:
        sizes = [file.metadata.row_group(number).num_rows for number in range(file.num_row_groups)]
        return Layout(audio_column(file.schema_arrow), np.cumsum([0, *sizes]))


@lru_cache(maxsize=2)
def _group(identity: tuple[str, int, int], number: int) -> Any:
    with reading(identity[0]) as file:
        return file.read_row_group(number, [_layout(identity).column], use_threads=False).flatten().column(0)
