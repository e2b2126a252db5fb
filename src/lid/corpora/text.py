"""Read the lines of a text file, in any usual encoding, gzipped or not, a block at a time."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import BinaryIO, cast

from lid.support.console import warn
from lid.support.errors import LidError

MAX_TABLE_BYTES = 2 << 30
MAX_LINE_CHARACTERS = 1 << 20
_BLOCK = 1 << 18
_GZIP = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def stream_lines(path: Path, longest: int = MAX_LINE_CHARACTERS) -> Iterator[str]:
    """Lines of UTF-8, UTF-16, UTF-32 or Windows-1252 text, with any line ending, in constant memory."""
    return chain.from_iterable(_line_blocks(path, longest))


def opening(path: Path, size: int = 4096) -> str:
    """The start of a file without leading space, by which to tell its format."""
    with _bytes(path) as file:
        head = file.read(size)
    return head.decode(_encoding(head), "replace").lstrip()


def too_large(path: Path, verb: str = "is") -> LidError:
    """The refusal of a table past the limit."""
    return LidError(f"{path}: {verb} larger than the limit of {MAX_TABLE_BYTES >> 30} GiB. Split it.")


@contextmanager
def _bytes(path: Path) -> Iterator[BinaryIO]:
    try:
        if not path.is_file():
            raise LidError(f"{path}: {'not a file' if path.exists() else 'no such file'}. Check the path.")
        if path.stat().st_size > MAX_TABLE_BYTES:
            raise too_large(path)
        with path.open("rb") as file:
            zipped = file.read(2) == _GZIP
            file.seek(0)
            yield cast(BinaryIO, gzip.GzipFile(fileobj=file)) if zipped else file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise LidError(f"{path}: the gzip file is damaged or cut short. Copy it again.") from error
    except OSError as error:
        raise LidError(f"{path}: {error.strerror}.") from error
    except UnicodeError as error:
        raise LidError(f"{path}: not readable as text ({error}). Save it as UTF-8 text.") from error


def _line_blocks(path: Path, longest: int) -> Iterator[list[str]]:
    with _bytes(path) as file:
        if isinstance(file, gzip.GzipFile):
            _check_unpacked_size(file, path)
        unfinished = ""
        for text in _decoded(file, path):
            # str.splitlines would also break at characters that occur inside transcripts.
            lines = (unfinished + text).split("\n")
            if "\0" in text.rstrip("\0") or (unfinished.endswith("\0") and text.strip("\0")):
                raise LidError(f"{path}: not a text table. Save it as tab-separated or CSV text.")
            if max(map(len, lines)) > longest:
                raise LidError(f"{path}: a line is longer than the limit of {longest} characters.")
            unfinished = lines.pop()
            yield lines
        yield [unfinished.rstrip("\0\x1a")]


def _check_unpacked_size(file: gzip.GzipFile, path: Path) -> None:
    """Counted before a line is kept. The size in the trailer wraps at 4 GiB and covers one member only."""
    while file.read(_BLOCK):
        if file.tell() > MAX_TABLE_BYTES:
            raise too_large(path, "unpacks to something")
    file.seek(0)


def _decoded(file: BinaryIO, path: Path) -> Iterator[str]:
    encoding = _encoding(file.read(64))
    file.seek(0)
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    warned = False
    with io.TextIOWrapper(file, encoding, errors) as reader:
        while text := reader.read(_BLOCK):
            if not text.isascii() and _STRAY_BYTE.search(text):
                # Byte by byte, so that one stray byte does not garble a file that is otherwise UTF-8.
                text = _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252"), text)
                if not warned:
                    warn(
                        f"{path} is not UTF-8, so it is read as Windows-1252. "
                        "If that is wrong, save it as UTF-8."
                    )
                warned = True
            yield text


def _encoding(head: bytes) -> str:
    head = head[:64]
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) // 4:
            return encoding
    return "utf-8"
