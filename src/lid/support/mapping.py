"""Memory maps that keep no file open.

Before Python 3.13 every ``mmap`` object, and so every ``numpy.memmap``, holds a file descriptor for as long
as it lives, and macOS allows a process 256. The system itself needs none once the map is made.
"""

import ctypes
import mmap
import os
import sys
import weakref
from functools import cache
from pathlib import Path

import numpy as np

_MAP_FAILED = ctypes.c_void_p(-1).value


def map_file(path: Path, dtype: str) -> np.ndarray:
    """The whole file as a flat, read-only array. It is unmapped when its last view is gone."""
    size = path.stat().st_size
    if not size:
        return np.empty(0, dtype)
    if sys.platform == "win32":  # which has no such limit
        return np.asarray(np.memmap(path, dtype, "r"))
    with path.open("rb", buffering=0) as file:
        address = _libc().mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), 0)
    if address == _MAP_FAILED:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code), str(path))
    memory = (ctypes.c_char * size).from_address(address)
    unmap = weakref.finalize(memory, _libc().munmap, address, size)
    unmap.atexit = False  # a thread may still be reading
    return np.frombuffer(memoryview(memory).toreadonly(), dtype)


@cache
def _libc() -> ctypes.CDLL:
    library = ctypes.CDLL(None, use_errno=True)
    address = ctypes.c_void_p
    library.mmap.argtypes = [
        address,
        ctypes.c_size_t,
        ctypes.c_int,
        ctypes.c_int,
        ctypes.c_int,
        ctypes.c_long,
    ]
    library.mmap.restype = address
    library.munmap.argtypes = [address, ctypes.c_size_t]
    return library
