"""Reading anywhere in a gzip file.

Its stream can only be inflated from the start. But the inflater's state can be copied, so one is kept for
each span that has been passed, and a later read starts from the nearest.
"""

import threading
import zlib
from contextlib import suppress
from functools import lru_cache

SPAN_BYTES = 16 << 20
_GZIP = zlib.MAX_WBITS | 16
_READ_BYTES = 1 << 18


class Gzipped:
    """A damaged or truncated file ends where it stops being sound."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._starts = [(zlib.decompressobj(_GZIP), 0)]  # of each span: the state, and the place in the file
        self._lock = threading.Lock()

    def read(self, offset: int, count: int) -> bytes:
        """``count`` of the inflated bytes from ``offset``, or as many as there are."""
        parts = []
        while count > 0:
            number, within = divmod(offset, SPAN_BYTES)
            if not (part := _span(self, number)[within : within + count]):
                break
            parts.append(part)
            offset += len(part)
            count -= len(part)
        return b"".join(parts)

    def inflate(self, number: int) -> bytes:
        """One span."""
        with self._lock:
            for passed in range(min(number, len(self._starts) - 1), number + 1):
                span = self._from_start(passed)
                if passed < number and len(span) < SPAN_BYTES:
                    return b""
        return span

    def _from_start(self, number: int) -> bytes:
        state, place = self._starts[number]
        state = state.copy()
        span = bytearray()
        with open(self._path, "rb") as file, suppress(zlib.error):
            file.seek(place)
            waiting = b""
            while len(span) < SPAN_BYTES:
                given = waiting or file.read(_READ_BYTES)
                part = state.decompress(given, SPAN_BYTES - len(span))
                span += part
                waiting = state.unconsumed_tail
                if state.eof:  # another stream may follow
                    state, waiting = zlib.decompressobj(_GZIP), state.unused_data
                elif not given and not part:
                    break
            if len(span) == SPAN_BYTES and number + 1 == len(self._starts):
                self._starts.append((state, file.tell() - len(waiting)))
        return bytes(span)


_span = lru_cache(maxsize=2)(Gzipped.inflate)
