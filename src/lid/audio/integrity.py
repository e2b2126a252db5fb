"""Notice files that were cut short. Most decoders return what is left without a word."""

import re
import struct
from pathlib import Path

# Programs that write to a pipe cannot go back to fill in the size, and leave about 2 or 4 GiB there.
_STREAMED_SIZES = (range(0x7F000000, 0x80000100), range(0xFFFFF000, 0x100000000))
_OGG_PAGE_BYTES = 65307
_SLACK_BYTES = 16


def missing_bytes(path: Path, head: bytes, size: int) -> bool:
    """Whether the container of a file of ``size`` bytes, starting with ``head``, promises more."""
    if head[:4] == b"RIFF" and head[8:12] == b"WAVE":
        return _chunk_overruns(head, size, b"data", "<I")
    if head[:4] == b"FORM":
        return _chunk_overruns(head, size, b"SSND", ">I")
    if head[:4] == b"OggS":
        return _ends_inside_ogg_page(path, size)
    if head[:4] == b"\x1a\x45\xdf\xa3":
        return _matroska_overruns(head, size)
    if head[:3] == b"ID3" or head[:1] == b"\xff":
        return _mp3_overruns(head, size)
    return False


def _chunk_overruns(head: bytes, size: int, name: bytes, layout: str) -> bool:
    position = 12
    while position + 8 <= len(head):
        (claimed,) = struct.unpack_from(layout, head, position + 4)
        if head[position : position + 4] == name:
            streamed = any(claimed in sizes for sizes in _STREAMED_SIZES)
            return not streamed and position + 8 + claimed > size + _SLACK_BYTES
        position += 8 + claimed + claimed % 2
    return False


def _ends_inside_ogg_page(path: Path, size: int) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, size - _OGG_PAGE_BYTES))
        tail = file.read()
    page = tail[tail.rfind(b"OggS") :]
    return len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])


def _mp3_overruns(head: bytes, size: int) -> bool:
    # The Xing or Info frame follows the side information; flags 3 mean "frames and bytes are given".
    match = re.search(rb"\0{4}(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f]....(....)", head, re.DOTALL)
    return match is not None and int.from_bytes(match[1]) > 1.05 * size


def _matroska_overruns(head: bytes, size: int) -> bool:
    # Muxers reserve eight bytes for the segment's size, and leave them all ones in a live stream.
    match = re.search(rb"\x18\x53\x80\x67\x01(.{7})", head[:256], re.DOTALL)
    return match is not None and size < int.from_bytes(match[1]) < (1 << 56) - 1
