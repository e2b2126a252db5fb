"""Losses in a stream of bare frames, such as MP3. It has no timestamps, so its bytes must tell the time."""

import re

import av

from lid.audio import tails
from lid.audio.links import tag_bytes
from lid.audio.packets import Packets

_SYNC_BYTES = b"\xff\x0b\x56\x7f\xfe\x1f"  # with which the frames of these formats start
_MAX_FRAME_BYTES = 8192
_TAG_SEARCH_BYTES = 2048


class ByteCount:
    """Follows the frames that could be decoded. ``seconds`` is always the time that they and the losses took.

    Attributes:
        first: Where the first good frame starts, or -1 before it.
        next: Where the last good frame ends.
    """

    def __init__(self, packets: Packets) -> None:
        self.first = -1
        self.next = -1
        self._packets = packets
        self._last_size = 0

    def follows_on(self, packet: av.Packet) -> bool:
        """Count a good frame, if it is plain that nothing was lost before it."""
        size = packet.size
        if size > 2 * self._last_size or self._packets.byte(packet) != self.next:
            return not size
        self.next += size
        self._last_size = size
        return True

    def skipped_seconds(self, packet: av.Packet, seconds: float) -> float:
        """Count any other good frame. Returns the time of the junk before it, or in one packet with it."""
        byte = self._packets.byte(packet)
        byte = self.next if byte is None else byte
        is_one_frame = bytes(packet)[0] in _SYNC_BYTES and packet.size <= _MAX_FRAME_BYTES
        if self.first < 0:
            self.first = byte
            skipped = byte - tag_bytes(self._packets.content, self._packets.link.first)
        elif self._read(self.next, 3) in (b"ID3", b"TAG", b"APE"):
            skipped = 0
        else:
            skipped = byte - self.next + (0 if is_one_frame else packet.size - self._last_size)
        lost = self._duration(max(skipped, 0), seconds)
        self.next = byte + packet.size
        self._last_size = packet.size if is_one_frame else self._last_size
        return lost

    def ending(self, seconds: float, rate: int) -> tuple[float, bool]:
        """The time that the bytes after the last good frame would hold, and whether a frame is cut."""
        rest = self._read(self.next, _TAG_SEARCH_BYTES)
        if self.first < 0 or re.search(rb"ID3|TAG|LYRICS", rest):
            return 0.0, False
        last_frame = self._read(self.next - self._last_size, self._last_size)
        is_cut = bool(rest) and rest[0] in _SYNC_BYTES
        is_cut |= self._packets.kind == "mp3" and tails.is_cut_mp3_frame(last_frame, rate)
        is_cut |= tails.is_cut_cinema_frame(last_frame, rate)
        link = self._packets.link
        return self._duration(link.last - link.first - self.next, seconds), is_cut

    def _read(self, byte: int, count: int) -> bytes:
        link = self._packets.link
        offset = link.first + max(byte, 0)
        return self._packets.content.read(offset, min(count, link.last - offset))

    def _duration(self, count: int, seconds: float) -> float:
        """A guess at the time that ``count`` bytes hold, from the rate so far."""
        if seconds > 1 and self.next > self.first:
            return count * seconds / (self.next - self.first)
        stated = self._packets.stream.codec_context.bit_rate or self._packets.container.bit_rate
        return count * 8 / (stated or 64_000)
