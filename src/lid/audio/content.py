"""The bytes of a recording, wherever they are, as any number of independent files."""

import io
import re
import threading
import weakref
from collections.abc import Iterator, Sequence
from typing import IO, BinaryIO

from lid.support.interrupts import allow_interrupt

_BUFFER_BYTES = 1 << 16
_SEARCH_BYTES = 1 << 20
_MAX_MATCH_BYTES = 64

Patches = Sequence[tuple[int, bytes]]  # offsets, and the bytes to be seen there


class Content:
    """The bytes of a seekable ``file`` from ``origin`` on, at most ``size``. Threads may share it.

    The file's position is left as it was. An ``owned`` file is closed when nothing needs it any more.
    ``failure`` is what the file raised while a decoder was reading it, which the decoder takes for its end.
    """

    def __init__(
        self, file: IO[bytes], origin: int = 0, owned: bool = False, size: int | None = None
    ) -> None:
        self._file = file
        self._origin = origin
        self.failure: OSError | ValueError | None = None
        self._lock = threading.Lock()
        self._resting = file.tell()
        file.seek(0, io.SEEK_END)
        self.size = file.tell() - origin if size is None else min(size, file.tell() - origin)
        file.seek(self._resting)
        if owned:
            weakref.finalize(self, file.close)

    def read(self, offset: int, count: int) -> bytes:
        """``count`` bytes from ``offset``, or as many as there are."""
        count = min(count, self.size - offset)
        if count <= 0:
            return b""
        with self._lock:
            self._file.seek(self._origin + offset)
            data = self._file.read(count)
            while len(data) < count and (more := self._file.read(count - len(data))):
                data += more
            self._file.seek(self._resting)
        return data

    def find(self, pattern: bytes, first: int = 0) -> Iterator[int]:
        """Each offset from ``first`` on where a short regular expression matches."""
        expression = re.compile(pattern, re.DOTALL)
        for offset in range(first, self.size, _SEARCH_BYTES):
            allow_interrupt()
            for match in expression.finditer(self.read(offset, _SEARCH_BYTES + _MAX_MATCH_BYTES)):
                if match.start() < _SEARCH_BYTES:
                    yield offset + match.start()

    def open(self, first: int = 0, last: int | None = None, patches: Patches = ()) -> BinaryIO:
        """A file of the bytes from ``first`` up to ``last``, with ``patches`` laid over them."""
        window = _Window(self, first, self.size if last is None else last, patches)
        return io.BufferedReader(window, _BUFFER_BYTES)


class _Window(io.RawIOBase):
    def __init__(self, content: Content, first: int, last: int, patches: Patches) -> None:
        self._patches = patches
        self._content = content
        self._first = first
        self._size = last - first
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        target = offset + (0, self._position, self._size)[whence]
        # A damaged header can ask for an impossible place. A C callback would print the traceback.
        self._position = target if 0 <= target < 1 << 62 else self._size
        return self._position

    def readinto(self, buffer: memoryview, /) -> int:  # type: ignore[override]
        count = min(len(buffer), self._size - self._position)
        offset = self._first + self._position
        try:
            data = self._content.read(offset, count)
        except (OSError, ValueError) as error:
            self._content.failure = error
            return 0
        buffer[: len(data)] = data
        for place, patch in self._patches:
            for at in range(max(place, offset), min(place + len(patch), offset + len(data))):
                buffer[at - offset] = patch[at - place]
        self._position += len(data)
        return len(data)
