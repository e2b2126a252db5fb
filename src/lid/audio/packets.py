"""The packets of one sound track, past whatever stops FFmpeg's demuxer."""

import re
from collections import deque
from collections.abc import Generator, Iterator
from itertools import islice

import av

from lid.audio.containers import choose_track, is_marked_default, open_link
from lid.audio.content import Content
from lid.audio.links import Link
from lid.support.errors import AudioError

BROADCAST = {"mpeg", "mpegts"}  # their timestamps begin anywhere, and jump at a splice
BARE = {"aac", "ac3", "dts", "eac3", "loas", "mp3"}  # frames alone: lost bytes stand for lost time

_SOUGHT_BY_BYTE = BARE | BROADCAST | {"amr", "gsm", "mlp", "truehd"}
_MAX_ERRORS = 1000  # in a row
_OPENING_BYTES = 24  # by which a packet is found in the file

_Packets = Generator[av.Packet, None, None]


class Packets:
    """Iterates over a track's packets, and ends with an empty one that drains the decoder.

    Attributes:
        kind: FFmpeg's name for the container.
        is_stand_in: The track was chosen because the default one cannot be decoded.
        tick: Seconds in one unit of a timestamp.
    """

    def __init__(self, content: Content, link: Link, track: int | None, demuxer: str | None) -> None:
        self.content = content
        self.link = link
        self.container = open_link(content, link, demuxer)
        try:
            self.stream = choose_track(self.container, track)
        except AudioError:
            self.container.close()
            raise
        has_default = any(map(is_marked_default, self.container.streams.audio))
        self.is_stand_in = track is None and has_default and not is_marked_default(self.stream)
        self.kind = self.container.format.name.split(",")[0]
        self.tick = float(self.stream.time_base or 1)
        self._drift = 0  # bytes that the demuxer has skipped without counting them
        self._ahead: deque[av.Packet] = deque()
        self._demuxed = self._located(self._demux()) if self.kind == "aac" else self._demux()

    def __enter__(self) -> "Packets":
        return self

    def __exit__(self, *_: object) -> None:
        self._demuxed.close()
        self.container.close()

    def __iter__(self) -> Iterator[av.Packet]:
        while True:
            while self._ahead:
                yield self._ahead.popleft()
            for packet in self._demuxed:
                yield packet
                if self._ahead:
                    break
            else:
                return

    def ahead(self, count: int) -> deque[av.Packet]:
        """The next ``count`` packets, which are still to come."""
        self._ahead.extend(islice(self._demuxed, max(0, count - len(self._ahead))))
        return self._ahead

    def byte(self, packet: av.Packet) -> int | None:
        """Where the present packet starts in the link."""
        position = packet.pos
        return None if position is None else position + self._drift

    def mark(self, packet: av.Packet) -> int | None:
        """A number by which ``seek`` finds the present packet again."""
        return self.byte(packet) if self.kind in _SOUGHT_BY_BYTE else packet.pts

    def seek(self, first: int, last: int) -> list[av.Packet] | None:
        """Make the packet marked ``last`` the next. Returns those from ``first`` to it, or None if lost."""
        try:
            if self.kind in _SOUGHT_BY_BYTE:
                self.container.seek(first, unsupported_byte_offset=True)
            else:
                self.container.seek(int(first * self.tick * av.time_base))
        except av.FFmpegError:
            return None
        passed: list[av.Packet] = []
        for packet in self._demuxed:
            mark = self.mark(packet)
            if mark is not None and mark >= last:
                self._ahead.append(packet)
                return passed if mark == last and passed else None
            if passed or (mark is not None and mark >= first):
                passed.append(packet)
        return None

    def _demux(self) -> _Packets:
        for other in self.container.streams:
            if other.index != self.stream.index and hasattr(other, "discard"):
                other.discard = type(other.discard).all  # so that a film's pictures are not read
        errors = 0
        reached = -1
        while errors < _MAX_ERRORS:
            packet = None
            try:
                for packet in self.container.demux(self.stream):
                    if packet.size:
                        yield packet
                break
            except (av.FFmpegError, IndexError):  # PyAV's IndexError: a stream that appears midway
                position = -1 if packet is None else packet.pos or 0
                errors = 0 if position > reached else errors + 1
                reached = max(reached, position)
        yield av.Packet()

    def _located(self, packets: _Packets) -> _Packets:
        """The demuxer of bare AAC numbers its bytes as if it had skipped no junk and no tags."""
        file = self.content.open(self.link.first, self.link.last)
        for packet in packets:
            if packet.size and (byte := self.byte(packet)) is not None:
                opening = bytes(packet)[:_OPENING_BYTES]
                file.seek(byte)
                if file.read(len(opening)) != opening:
                    expected = self.link.first + byte
                    self._drift += next(self.content.find(re.escape(opening), expected), expected) - expected
            yield packet
