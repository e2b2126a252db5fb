"""A walk over an Ogg file's pages (RFC 3533), to find its chained links and what is wrong with them."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field

from lid.audio.content import Content

_HEADER = struct.Struct("<4sBBqIIIB")
_CONTINUED, _FIRST_PAGE, _LAST_PAGE = 1, 2, 4
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_MAX_BAD_PAGES = 10_000  # past this the decoder is left to find its own way
_OPUS_RATE = 48_000
# Samples in a frame, by the configuration in a packet's first byte (RFC 6716, section 3.1).
_OPUS_FRAMES = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4
_GAP_SECONDS = 0.1


@dataclass(frozen=True)
class _Page:
    offset: int
    end: int
    flags: int
    granule: int  # the time at its last whole packet, in samples
    serial: int
    number: int
    lacing: bytes
    body: bytes


@dataclass
class OggLink:
    """Streams that play together. ``share`` is less than 1 where junk follows a link that has not ended."""

    first: int
    last: int
    share: float = 1.0
    ended: bool = False
    irregular: bool = False
    damaged: bool = False
    identification: bytes = b""
    latest: dict[int, _Page] = field(default_factory=dict)  # by serial number

    def add(self, page: _Page) -> None:
        """Take the next sound page."""
        before = self.latest.get(page.serial)
        if not self.latest:
            self.identification = page.body[:32]
        elif before is None or page.number != before.number + 1 or self._skips(before, page):
            self.irregular = True
        if page.offset != self.last:
            self.irregular = self.damaged = True
        self.latest[page.serial] = page
        self.last = page.end
        self.ended = bool(page.flags & _LAST_PAGE)

    def close(self, content: Content, end: int) -> "OggLink":
        """Account for the bytes between the last sound page and ``end``."""
        junk = end - self.last
        cut_page = _read_page(content, self.last)
        is_only_cut = junk < _HEADER.size or (cut_page is not None and cut_page.end > end)
        if not self.ended and not is_only_cut:
            self.share = max(self.last - self.first, 1) / (end - self.first)
        return self

    def _skips(self, before: _Page, page: _Page) -> bool:
        """Whether more time passes than the page's packets can hold."""
        if before.granule <= 0 or page.granule <= 0:
            return False
        passed = page.granule - before.granule
        if self.identification.startswith(b"OpusHead"):
            return passed > _opus_samples(page) + _GAP_SECONDS * _OPUS_RATE
        if self.identification.startswith(b"\x01vorbis") and len(self.identification) > 28:
            packets = len(page.lacing) - page.lacing.count(255)
            long_window = 1 << (self.identification[28] >> 4)
            return passed > (packets + 1) * long_window // 2
        return False


def scan(content: Content, first: int) -> Iterator[OggLink]:
    """The links from the byte ``first`` to the end of the file."""
    link = OggLink(first, first)
    has_audio = False
    for page in _sound_pages(content, first):
        if page is None:
            link.last = content.size
            link.irregular = True
            break
        if page.flags & _FIRST_PAGE and has_audio:
            yield link.close(content, page.offset)
            link = OggLink(page.offset, page.offset)
        elif link.ended and page.serial not in link.latest and len(link.latest) == 1:
            # The next link has lost its first page, and cannot be decoded without it.
            link.ended = False
            continue
        if page.flags & _FIRST_PAGE or page.serial in link.latest:
            link.add(page)
        has_audio = not page.flags & _FIRST_PAGE
    if not link.latest:
        link.last = content.size
    yield link.close(content, content.size)


def _sound_pages(content: Content, position: int) -> Iterator[_Page | None]:
    """The pages whose checksum holds; None if it gives up."""
    candidates = None
    for _ in range(_MAX_BAD_PAGES):
        while (page := _read_page(content, position)) and _checksum_holds(content, page):
            yield page
            position = page.end
        candidates = candidates or content.find(b"OggS\0", position)
        position = next((offset for offset in candidates if offset > position), content.size)
        if position == content.size:
            return
    yield None


def _read_page(content: Content, offset: int) -> _Page | None:
    head = content.read(offset, _HEADER.size + 255)
    if len(head) < _HEADER.size or not head.startswith(b"OggS"):
        return None
    _, _, flags, granule, serial, number, _, segments = _HEADER.unpack_from(head)
    lacing = head[_HEADER.size : _HEADER.size + segments]
    body_offset = offset + _HEADER.size + segments
    size = sum(lacing)
    body = content.read(body_offset, size)
    return _Page(offset, body_offset + size, flags, granule, serial, number, lacing, body)


def _checksum_holds(content: Content, page: _Page) -> bool:
    """Ogg's checksum is zlib's with the bits in the other order and no inversion."""
    header = content.read(page.offset, _HEADER.size)
    blanked = header[:22] + bytes(4) + header[26:] + page.lacing + page.body
    mirrored = zlib.crc32(blanked.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return mirrored.to_bytes(4).translate(_MIRRORED) == header[22:26]


def _opus_samples(page: _Page) -> int:
    """At most how many samples the packets on a page hold."""
    starts_packet = not page.flags & _CONTINUED
    total = 0 if starts_packet else 6 * 960
    offset = 0
    for size in page.lacing:
        if starts_packet and size:
            table_of_contents = page.body[offset]
            code = table_of_contents & 3
            frames = page.body[offset + 1] & 63 if code == 3 and size > 1 else (1, 2, 2, 1)[code]
            total += frames * _OPUS_FRAMES[table_of_contents >> 3]
        offset += size
        starts_packet = size < 255
    return total
