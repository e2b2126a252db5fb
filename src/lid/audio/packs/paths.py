"""Telling a member's path from a file's."""

import os
import re
from typing import NamedTuple

GZIPPED = (".tar.gz", ".tgz")
PARQUET = ".parquet"
UNREAD = (".tar.bz2", ".tar.xz", ".tar.zst")  # no place in these can be reached without all before it
SUFFIXES = (".tar", ".zip", PARQUET, *GZIPPED, *UNREAD)
_PACK_ENDS = re.compile(rf"(?:{'|'.join(map(re.escape, SUFFIXES))})(?=[/\\])", re.IGNORECASE)


class Packed(NamedTuple):
    """The path of a ``pack``, and the name of a ``member`` in it."""

    pack: str
    member: str


def is_pack(name: str | os.PathLike[str], suffixes: str | tuple[str, ...] = SUFFIXES) -> bool:
    """By its name alone."""
    return os.fspath(name).lower().endswith(suffixes)


def packed(path: str) -> Packed | None:
    """None for an ordinary path, also below a folder that is named like a pack."""
    for end in _PACK_ENDS.finditer(path):
        if os.path.isfile(pack := path[: end.end()]):
            return Packed(pack, path[end.end() + 1 :].replace("\\", "/"))
    return None
