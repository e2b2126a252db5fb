"""Tensors that take seconds to derive from a model's weights, kept in the cache and mapped from there."""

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


def prepared(folder: Path, recipe: object, prepare: Callable[[], Tensors]) -> Tensors:
    """What ``prepare`` gives for the model in ``folder``. ``recipe`` is plain data that settles how."""
    key = digest(recipe, str(folder.resolve()), weights_identity(str(folder), None))
    path = cache_folder() / "prepared" / f"{key}.safetensors"
    if tensors := _read(path):
        return tensors
    tensors = prepare()
    # A cache that cannot be written costs only the time to prepare them again.
    with suppress(LidError, SafetensorError), atomic(path) as temporary:
        save_file(tensors, temporary, {"checksum": _checksum(tensors)})
    return tensors


def _read(path: Path) -> Tensors | None:
    """None where the file is absent or damaged."""
    with suppress(OSError, SafetensorError, TypeError):
        file = TensorFile(path)
        tensors = file.tensors()
        if file.metadata.get("checksum") == _checksum(tensors):
            return tensors
    return None


def _checksum(tensors: Tensors) -> str:
    total = 0
    for name, tensor in sorted(tensors.items()):
        total = zlib.crc32(f"{name} {tensor.shape} {tensor.dtype}".encode(), total)
        total = zlib.crc32(tensor.numpy().data, total)
    return str(total)
