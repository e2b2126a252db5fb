"""Reading Kaldi matrices without kaldiio's general loader, which would run pipes and unpickle objects."""

import io
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from lid.corpora.kaldi import read_pairs
from lid.support.errors import LidError

_MAX_KEY_BYTES = 4096


def index_archive(path: Path) -> dict[str, tuple[Path, int]]:
    """The file and offset of each key of an ``scp`` or binary ``ark``."""
    index = {}
    if path.suffix == ".scp":
        for key, entry in read_pairs(path).items():
            file, _, offset = entry.rpartition(":")
            if not offset.isdecimal():
                raise LidError(f"{path}: '{key}' must be FILE:OFFSET; commands are not run.")
            archive_path = Path(file) if Path(file).is_file() else path.parent / file
            index[key] = (archive_path, int(offset))
    else:
        with _open(path) as archive:
            while head := archive.read(_MAX_KEY_BYTES):
                name = head.partition(b" ")[0]
                after_name = archive.seek(len(name) + 1 - len(head), io.SEEK_CUR)
                index[name.decode(errors="replace")] = (path, after_name)
                _matrix(archive, path)
    if not index:
        raise LidError(f"{path}: the archive is empty.")
    return index


def read_matrix(path: Path, offset: int) -> np.ndarray:
    """The matrix (frames, dim) at a place that ``index_archive`` gave."""
    with _open(path) as archive:
        archive.seek(min(offset, path.stat().st_size))
        return _matrix(archive, path)


def _open(path: Path) -> BinaryIO:
    if not path.is_file():
        raise LidError(f"{path}: no such archive. Check the path.")
    return path.open("rb")


def _matrix(archive: BinaryIO, path: Path) -> np.ndarray:
    from kaldiio.matio import read_matrix_or_vector

    start = archive.tell()
    head = archive.read(24)
    try:
        if head[:5] in (b"\0BFM ", b"\0BDM "):
            _, rows, _, columns = struct.unpack_from("<bibi", head, 5)
        elif head[:4] == b"\0BCM":
            rows, columns = struct.unpack_from("<ii", head, head.index(b" ") + 9)
        else:
            raise ValueError("no binary matrix here")
        if min(rows, columns) < 0 or max(rows, 1) * max(columns, 1) > path.stat().st_size - start:
            raise ValueError("it claims more than the file holds")
        archive.seek(start)
        return np.array(read_matrix_or_vector(archive), dtype=np.float32)
    except (ValueError, AssertionError, struct.error) as error:
        raise LidError(
            f"{path}, byte {start}: not a Kaldi matrix ({error}). Write the archive with copy-feats."
        ) from error
