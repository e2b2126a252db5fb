"""What can be asked of any path, whether of a file or of a member."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from types import ModuleType

import numpy as np

from lid.audio.content import Content
from lid.audio.folders import file_identity
from lid.audio.packs import archives, parquet
from lid.audio.packs.paths import GZIPPED, PARQUET, Packed, is_pack, packed
from lid.support.errors import AudioError


def opened(member: Packed) -> AbstractContextManager[Content]:
    """Its bytes."""
    return _reader(member.pack).opened(*member)


def exists(path: str) -> bool:
    """As a file, or as a member."""
    if os.path.exists(path):
        return True
    with suppress(AudioError, OSError):
        return bool((member := packed(path)) and _reader(member.pack).place_of(*member))
    return False


def size_of(path: str) -> int:
    """In bytes, or 0 if it cannot be told. A Parquet file's rows count as equal."""
    with suppress(AudioError, OSError, ValueError):
        if not (member := packed(path)):
            return os.path.getsize(path)
        if is_pack(member.pack, PARQUET):
            return os.path.getsize(member.pack) // max(1, parquet.rows_of(member.pack))
        return archives.place_of(*member).size
    return 0


def blocks_of(paths: Sequence[str]) -> np.ndarray:
    """(paths,): equal for members that can only be read together, as a group of Parquet's rows is."""
    blocks = np.arange(len(paths))
    numbers: dict[tuple[str, int], int] = {}
    first = 0
    for pack, members in _by_pack(paths):
        if pack and is_pack(pack, (PARQUET, *GZIPPED)):
            with suppress(AudioError, OSError):
                for row, block in enumerate(_reader(pack).blocks_of(pack, members).tolist(), start=first):
                    blocks[row] = numbers.setdefault((pack, block), row)
        first += len(members)
    return blocks


def files_key(paths: Iterable[str]) -> str:
    """A key for these recordings as they are now. A pack is looked up once, not for each member."""
    hashed = hashlib.sha256()
    for pack, members in _by_pack(paths):
        hashed.update(ascii((file_identity(pack), members) if pack else file_identity(members[0])).encode())
    return hashed.hexdigest()


def _by_pack(paths: Iterable[str]) -> Iterator[tuple[str | None, list[str]]]:
    """Each pack with the names of members that follow one another; or None with a file's own path."""
    pack = ""
    members: list[str] = []
    for path in paths:
        if members and path.startswith(pack) and path[len(pack) : len(pack) + 1] == "/":
            members.append(path[len(pack) + 1 :])
            continue
        if members:
            yield pack, members
        if found := packed(path):
            pack, members = found.pack, [found.member]
        else:
            members = []
            yield None, [path]
    if members:
        yield pack, members


def _reader(pack: str) -> ModuleType:
    return parquet if is_pack(pack, PARQUET) else archives
