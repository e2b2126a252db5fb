"""How a stream that states no length ends: with a whole packet, inside one, or in junk."""

import re
from dataclasses import dataclass

from lid.audio.content import Content

_SEARCH_BYTES = 1 << 22
_TRANSPORT_PACKETS = re.compile(rb"G(?:(?:.{187}G){4}|(?:.{191}G){4})", re.DOTALL)
_TRANSPORT_PACKET_BYTES = 188
_CLUSTER = b"\x1f\x43\xb6\x75"
_IN_CLUSTER = b"\xe7\xa3\xa0\xa7\xab\xec\xbf"  # the one-byte ids of what a Matroska cluster holds
_AFTER_CLUSTERS = (b"\x1c\x53\xbb\x6b", b"\x12\x54\xc3\x67", b"\x11\x4d\x9b\x74", b"\x10\x43\xa7\x70")
_FLAC_FRAME = re.compile(rb"\xff\xf8(.).(?=(.{6}))", re.DOTALL)
_PACK = b"\0\0\1\xba"
_MAX_PADDING_BYTES = 2400  # a video CD fills its last sector with zeros
# Kilobits a second by a frame's index: MPEG-1 layer 3, MPEG-1 layer 2, and both in MPEG-2.
_LAYER_3 = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_LAYER_2 = (0, 32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 0)
_LOW_RATES = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
_AC3 = (*_LAYER_3[1:-1], 384, 448, 512, 576, 640)


@dataclass(frozen=True)
class Tail:
    """``junk`` counts the bytes that are no packets, where no timestamp can show their loss."""

    junk: int = 0
    is_cut: bool = False


def transport_tail(content: Content) -> Tail:
    """Of an MPEG transport stream, whose junk may also lie at the start."""
    head = _TRANSPORT_PACKETS.search(content.read(0, _SEARCH_BYTES // 4))
    tail = _TRANSPORT_PACKETS.search(_last_bytes(content, 0, content.size)[::-1])
    if not head or not tail:
        return Tail()
    junk = sum(match.start() for match in (head, tail) if match.start() > 2 * _TRANSPORT_PACKET_BYTES)
    return Tail(junk, is_cut=tail.start() != _TRANSPORT_PACKET_BYTES - 1)


def program_tail(content: Content) -> Tail:
    """Of an MPEG program stream."""
    data = _last_bytes(content, 0, content.size)
    position = data.rfind(_PACK)
    if position < 0 or len(data) < position + 14:
        return Tail(is_cut=position >= 0)
    is_mpeg2 = data[position + 4] >> 6 == 1
    position += 14 + (data[position + 13] & 7) if is_mpeg2 else 12
    while data[position : position + 3] == b"\0\0\1" and position + 6 <= len(data):
        position += 6 + int.from_bytes(data[position + 4 : position + 6])
    junk = len(data) - position
    return Tail(junk if junk > _MAX_PADDING_BYTES else 0, is_cut=junk < 0)


def is_overlong_flac(content: Content, first: int, last: int) -> bool:
    """Whether the last frames lie past the samples that the header at ``first`` states."""
    info = content.read(first + 8, 18)
    block, largest_frame = int.from_bytes(info[2:4]), int.from_bytes(info[7:10])
    stated = int.from_bytes(info[13:18]) & (1 << 36) - 1
    start = max(first, last - 4 * (largest_frame or 1 << 16))
    headers = _FLAC_FRAME.findall(content.read(start, last - start))
    frames = {(form, _flac_frame_number(number)) for form, number in headers}
    # Samples may look like a frame's header, but hardly like two with successive numbers.
    return any(number * block >= stated > 0 for form, number in frames if (form, number - 1) in frames)


def _flac_frame_number(coded: bytes) -> int:
    """It is coded as UTF-8 codes a character, but has no gaps or upper limit."""
    count = 8 - (coded[0] ^ 0xFF).bit_length()
    number = coded[0] & 0x7F >> count
    for byte in coded[1:count]:
        number = number << 6 | byte & 0x3F
    return number


def matroska_tail(content: Content, first: int, last: int) -> Tail:
    """Of Matroska or WebM that was written live, as browsers record it."""
    data = _last_bytes(content, first, last)
    position = data.rfind(_CLUSTER)
    if position < 0:
        return Tail()
    position, _ = _element(data, position + len(_CLUSTER))
    while position < len(data) and data[position] in _IN_CLUSTER:
        body, size = _element(data, position + 1)
        if body + size > len(data):
            return Tail(is_cut=True)
        position = body + size
    is_whole = position == len(data) or data[position : position + 4] in _AFTER_CLUSTERS
    return Tail() if is_whole else Tail(max(0, len(data) - position), is_cut=True)


def is_cut_mp3_frame(frame: bytes, sample_rate: int) -> bool:
    """Whether a frame is shorter than its header says. The decoder does not mind."""
    if len(frame) < 4 or frame[0] != 0xFF:
        return False
    is_mpeg1 = frame[1] >> 3 & 3 == 3
    is_layer_3 = frame[1] >> 1 & 3 == 1
    if frame[1] >> 1 & 3 == 3:  # layer 1
        return False
    kilobits = (_LAYER_3 if is_layer_3 else _LAYER_2) if is_mpeg1 else _LOW_RATES
    samples = 576 if is_layer_3 and not is_mpeg1 else 1152
    return len(frame) < samples * kilobits[frame[2] >> 4] * 1000 // 8 // sample_rate


def is_cut_cinema_frame(frame: bytes, sample_rate: int) -> bool:
    """The same for AC-3, E-AC-3 and DTS."""
    if frame.startswith(b"\x7f\xfe\x80\x01"):
        return len(frame) <= int.from_bytes(frame[5:8]) >> 4 & 0x3FFF
    if len(frame) < 6 or frame[:2] != b"\x0b\x77":
        return False
    is_enhanced = frame[5] >> 3 > 10
    if is_enhanced:
        return len(frame) < 2 * ((int.from_bytes(frame[2:4]) & 0x7FF) + 1)
    kilobits = _AC3[min((frame[4] & 63) >> 1, len(_AC3) - 1)]
    return len(frame) < 1536 * kilobits * 1000 // 8 // sample_rate - 1


def _last_bytes(content: Content, first: int, last: int) -> bytes:
    offset = max(first, last - _SEARCH_BYTES)
    return content.read(offset, last - offset)


def _element(data: bytes, position: int) -> tuple[int, int]:
    """Where the body starts and its size, from the EBML number at ``position``."""
    width = 9 - data[position].bit_length() if position < len(data) else 1
    size = int.from_bytes(data[position : position + width]) & ((1 << 7 * width) - 1)
    return position + width, size
