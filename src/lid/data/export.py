"""Arrays by id, written one at a time as npz or as a Kaldi archive."""

import re
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from lid.support.errors import LidError
from lid.support.files import atomic, write_text

Arrays = Iterable[tuple[str, np.ndarray]]


def write_npz(path: Path, arrays: Arrays) -> None:
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, array in arrays:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def check_kaldi_ids(ids: Sequence[str]) -> None:
    for name in filter(re.compile(r"\s").search, ids):
        raise LidError(
            f"Kaldi archives cannot hold the id '{name}', which has a space. "
            "Add an id column, or use format=npz."
        )


def write_ark(path: Path, arrays: Arrays) -> None:
    """Also writes the ``scp`` beside it."""
    from kaldiio.matio import write_array

    lines = []
    with atomic(path) as temporary, temporary.open("wb") as archive:
        for name, array in arrays:
            archive.write(f"{name} ".encode())
            lines.append(f"{name} {path.absolute()}:{archive.tell()}\n")
            write_array(archive, array)
    write_text(path.with_suffix(".scp"), "".join(lines))
