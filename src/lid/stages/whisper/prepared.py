"""Tensors that take seconds to derive from a model's weights, kept in the cache and mapped from there."""

import ctypes
import mmap
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor

from lid.support.digest import digest
from lid.support.errors import LidError
from lid.support.files import atomic, cache_folder
from lid.support.hub import weights_identity
from lid.support.tensor_files import TensorFile

Tensors = dict[str, Tensor]


class Mapped(Tensors):
    """Those that are read from their file as they are used."""

    @staticmethod
    def page_out(tensor: Tensor) -> None:
        """Take one of them out of memory until it is next read, though the others stay mapped."""
        first = -(-tensor.data_ptr() // mmap.PAGESIZE) * mmap.PAGESIZE
        size = (tensor.data_ptr() + tensor.nbytes - first) // mmap.PAGESIZE * mmap.PAGESIZE
        if size > 0 and sys.platform == "linux":
            ctypes.CDLL(None).madvise(ctypes.c_void_p(first), ctypes.c_size_t(size), mmap.MADV_DONTNEED)


def prepared(folder: Path, recipe: object, prepare: Callable[[], Tensors]) -> Tensors:
    """What ``prepare`` gives for the model in ``folder``. ``recipe`` is plain data that settles how."""
    key = digest(recipe, str(folder.resolve()), weights_identity(str(folder), None))
    path = cache_folder() / "prepared" / f"{key}.safetensors"
    if stored := _read(path):
        return stored
    tensors = prepare()
    # A cache that cannot be written costs only the time to prepare them again.
    with suppress(LidError, SafetensorError), atomic(path) as temporary:
        save_file(tensors, temporary, {"checksum": _checksum(tensors)})
    return _read(path) or tensors


def _read(path: Path) -> Mapped | None:
    """None where the file is absent or damaged."""
    with suppress(OSError, SafetensorError, TypeError):
        file = TensorFile(path)
        tensors = Mapped(file.tensors())
        if file.metadata.get("checksum") == _checksum(tensors):
            return tensors
    return None


def _checksum(tensors: Tensors) -> str:
    total = 0
    for name, tensor in sorted(tensors.items()):
        total = zlib.crc32(f"{name} {tensor.shape} {tensor.dtype}".encode(), total)
        total = zlib.crc32(tensor.numpy().data, total)
    return str(total)
