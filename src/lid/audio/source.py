"""What to decode: a path, standard input, bytes or a file object, and which part of it."""

import io
import os
import sys
import tempfile
from dataclasses import dataclass, field
from typing import IO, Any

from lid.audio.containers import may_be_audio
from lid.audio.content import Content
from lid.support.errors import AudioError

MAX_SPOOL_BYTES = 2 << 30  # three hours of 16-bit stereo at 48 kHz

_CHUNK_BYTES = 1 << 20
_SPOOL_MEMORY_BYTES = 16 << 20  # more goes to a temporary file, if it looks like audio
_STANDARD_INPUT = "standard input"
_PIPE_PATHS = ("/dev/stdin", "/dev/fd/", "/proc/self/fd/")  # what a shell passes for <(command)


@dataclass(frozen=True)
class Source:
    """A recording, or a part of it.

    Attributes:
        path: The file. With ``content``, only the name that messages use.
        start: Seconds on the player's clock.
        end: Seconds on the player's clock, or None for the end.
        channel: One channel, counted from 0, or None for all.
        track: One sound track, counted from 0, or None for the default track.
        raw: ``ENCODING:RATE:CHANNELS`` of a file with no header, as in ``s16le:8000:1``.
        rate: A sample rate to convert to at once, as ``sox -r`` does in a pipe.
        content: The bytes, where they are not in a file of that name. ``as_source`` sets it.
    """

    path: str
    start: float = 0.0
    end: float | None = None
    channel: int | None = None
    track: int | None = None
    raw: str | None = None
    rate: int | None = None
    content: Content | None = field(default=None, repr=False)


def is_encoded(audio: object) -> bool:
    """Whether ``audio`` is for ``as_source``, rather than a waveform or a list of recordings."""
    kinds = Source | str | os.PathLike | bytes | bytearray | memoryview
    return isinstance(audio, kinds) or hasattr(audio, "read")


def is_pipe(source: Source) -> bool:
    """Whether its bytes came through one."""
    return source.path == _STANDARD_INPUT or source.path.startswith(_PIPE_PATHS)


def as_source(audio: Any) -> Source:
    """A source that can be decoded many times, from a path, ``"-"``, bytes or a binary file object.

    A file object is read from where it stands. One that cannot seek is read to its end now.
    """
    if isinstance(audio, Source):
        return audio
    if isinstance(audio, bytes | bytearray | memoryview):
        return Source("<bytes>", content=Content(io.BytesIO(audio)))
    if isinstance(audio, str) and audio == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise AudioError("standard input: nothing is piped in. Pipe audio in, or name a file.")
        return _of_file(sys.stdin.buffer, _STANDARD_INPUT)
    if isinstance(audio, str | os.PathLike):
        return _of_path(os.fsdecode(audio))
    if not hasattr(audio, "read"):
        raise AudioError(f"Expected a path, bytes or a file object, not {type(audio).__name__}")
    name = getattr(audio, "name", None)
    return _of_file(audio, name if isinstance(name, str) else "<file>")


def _of_path(path: str) -> Source:
    if path.startswith(_PIPE_PATHS) and os.path.exists(path) and not os.path.isfile(path):
        try:
            with open(path, "rb") as pipe:
                return Source(path, content=_spool(pipe, path))
        except OSError as error:
            raise AudioError(f"{path}: {error.strerror}") from None
    is_literal = not path.startswith("~") or os.path.lexists(path)
    return Source(path if is_literal else os.path.expanduser(path))


def _of_file(file: IO[bytes], name: str) -> Source:
    try:
        if isinstance(file.read(0), str):
            raise AudioError(f"{name}: is open as text. Open it with mode 'rb'.")
        return Source(name, content=_in_place(file) or _spool(file, name))
    except (OSError, ValueError, EOFError, TypeError) as error:
        raise AudioError(f"{name}: cannot be read ({getattr(error, 'strerror', None) or error})") from None


def _in_place(file: IO[bytes]) -> Content | None:
    """Only for plain files: those of gzip and zipfile can seek, but unpack all again to go back."""
    plain = io.BytesIO | io.FileIO
    if not isinstance(getattr(file, "raw", file), plain) or not file.seekable():
        return None
    content = Content(file, file.tell())
    if content.size <= 0:
        content = Content(file)  # it has just been written, and not rewound
    return content if content.size else None  # a device states no size


def _spool(file: IO[bytes], name: str) -> Content:
    spool = tempfile.SpooledTemporaryFile(_SPOOL_MEMORY_BYTES)  # noqa: SIM115
    try:
        while chunk := file.read(_CHUNK_BYTES):
            size = spool.tell() + len(chunk)
            if spool.tell() <= _SPOOL_MEMORY_BYTES < size and not may_be_audio(Content(spool)):
                raise AudioError(f"{name}: not audio in a known format")
            if size > MAX_SPOOL_BYTES:
                raise AudioError(
                    f"{name}: more than the limit of {MAX_SPOOL_BYTES / (1 << 30):g} GiB for a pipe. "
                    "Name a file, send 16 kHz mono, or use --stream for live audio."
                )
            spool.write(chunk)
    except BaseException:
        spool.close()
        raise
    return Content(spool, owned=True)
