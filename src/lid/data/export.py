"""Arrays by id, written one at a time as npz or as a Kaldi archive."""

import re
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from lid.support.errors import LidError
from lid.support.files import atomic, write_text

Arrays = Iterable[tuple[str, np.ndarray]]


def write_arrays(path: Path, arrays: Arrays) -> None:
    """The suffix of ``path`` chooses the format: ``.npz``, or ``.ark``, which gets an ``.scp`` beside it."""
    if path.suffix == ".npz":
        _write_npz(path, arrays)
    else:
        _write_ark(path, arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """All of a file that ``write_arrays`` has just written."""
    if path.suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
                for name in archive.namelist()
            }
    from kaldiio import load_ark

    with path.open("rb") as file:
        return {name: array.copy() for name, array in load_ark(file)}


def check_kaldi_ids(ids: Sequence[str]) -> None:
    """In a Kaldi archive, a space ends the id."""
    for name in ids:
        if re.search(r"\s", name):
            raise LidError(
                f"Kaldi archives cannot hold the id '{name}', which has a space. "
                "Add an id column, or use format=npz."
            )


def _write_npz(path: Path, arrays: Arrays) -> None:
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, array in arrays:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _write_ark(path: Path, arrays: Arrays) -> None:
    from kaldiio.matio import write_array

    lines = []
    with atomic(path) as temporary, temporary.open("wb") as archive:
        for name, array in arrays:
            archive.write(f"{name} ".encode())
            lines.append(f"{name} {path.absolute()}:{archive.tell()}\n")
            write_array(archive, array)
    write_text(path.with_suffix(".scp"), "".join(lines))
