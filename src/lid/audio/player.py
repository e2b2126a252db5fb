"""Decode one track with FFmpeg as a player does: past damage, and by the container's clock."""

import math
import re
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import av
import numpy as np

from lid.audio import tails
from lid.audio.containers import GSM_FRAME_BYTES, choose_track, open_link
from lid.audio.content import Content
from lid.audio.landmarks import Landmarks
from lid.audio.lengths import MIN_LOSS_SECONDS, missing_seconds
from lid.audio.limits import MAX_GAP_HOURS, Placed, check_format
from lid.audio.links import Link, tag_bytes, with_tail
from lid.audio.losses import Losses
from lid.audio.telephone import TelephoneDecoder
from lid.support.errors import AudioError

# Containers by what tells the time in them. In any other, the samples are counted.
_STAMPED = {
    "asf",
    "avi",
    "flac",
    "flv",
    "matroska",
    "mov",
    "mpeg",
    "mpegts",
    "mxf",
    "nut",
    "ogg",
    "wtv",
    "wv",
}
_BROADCAST = {"mpeg", "mpegts"}  # their timestamps begin anywhere, and jump at a splice
_FROM_ZERO = {"flac", "matroska", "mov", "ogg", "wv"}  # theirs begin at 0, unless cut out of a live stream
_BARE = {"aac", "ac3", "dts", "eac3", "loas", "mp3"}  # frames alone: lost bytes stand for lost time
_SOUGHT_BY_BYTE = _BARE | _BROADCAST | {"amr", "gsm", "mlp", "truehd"}
_CHECKSUMMED = {"ac3", "eac3", "flac", "tta", "wavpack"}  # codecs; an MP3's checksums are too often wrong
_SYNC_BYTES = b"\xff\x0b\x56\x7f\xfe\x1f"  # with which the frames of the bare formats start

_JITTER_SECONDS = 0.1  # timestamps may be this far off the count of samples
_JUMP_SECONDS = 1.0
_SPLICE_SECONDS = 60.0  # in a broadcast, a longer jump is a new clock
_MAX_LEAD_SECONDS = 600.0  # a file whose timestamps begin later was cut out of a live stream
_LOOK_AHEAD_PACKETS = 500
_MAX_DEMUX_ERRORS = 1000  # in a row
_LANDMARK_SECONDS = 3.0
_RUN_IN_SECONDS = 5.0
_DIRECT_SEEK_SECONDS = 60.0
_BLOCK_SAMPLES = 1 << 18  # over all channels
_MAX_FRAME_BYTES = 8192
_MAX_PADDING_SAMPLES = 2 * 1152
_MAX_PEAK = 8.0  # a lossy decoder goes past this only on a damaged frame


class _Place(NamedTuple):
    """The clock just before a packet, and how to know that packet again."""

    byte: float
    stamp: float
    position: float
    rate: float
    origin: float
    first_byte: float


def play(
    content: Content, link: Link, track: int | None, start: float, losses: Losses, demuxer: str | None = None
) -> Placed:
    """Blocks of a link from ``start`` seconds or earlier. The last block may be empty, to mark the end."""
    landmarks = link.landmarks.setdefault(track, Landmarks())

    def from_near(seconds: float, account: Losses) -> Placed:
        for places in (landmarks.before(seconds, 2), []):
            with _Player(content, link, track, account, landmarks, demuxer) as player:
                if not places or player.resume(*(_Place(*place) for place in places)):
                    yield from player.blocks()
                    return

    if start > _DIRECT_SEEK_SECONDS and content.read(link.first + 4, 4) == b"ftyp":
        with _Player(content, link, track, losses, Landmarks(), demuxer) as player:
            if player.seek_by_index(start - _RUN_IN_SECONDS):
                yield from player.blocks()
                return
    if start > 2 * _LANDMARK_SECONDS:
        # Always explore first and then seek, so that a part's samples do not depend on what was read before.
        with landmarks.exploring:
            if not landmarks.reach(start):
                landmarks.complete = not any(landmarks.reach(start) for _ in from_near(start, Losses()))
    yield from from_near(start, losses)


class _Player:
    def __init__(
        self,
        content: Content,
        link: Link,
        track: int | None,
        losses: Losses,
        landmarks: Landmarks,
        demuxer: str | None,
    ) -> None:
        self._content = content
        self._link = link
        self._losses = losses
        self._landmarks = landmarks
        self._container = open_link(content, link, demuxer)
        try:
            self._stream = choose_track(self._container, track)
        except AudioError:
            self._container.close()
            raise
        self._kind = self._container.format.name.split(",")[0]
        self._codec = self._stream.codec_context
        if self._codec.name in _CHECKSUMMED:
            self._codec.options = {"err_detect": "crccheck+explode"}
        is_telephone = self._codec.name in TelephoneDecoder.CODECS
        self._telephone = TelephoneDecoder(self._codec) if is_telephone else None
        self._tick = float(self._stream.time_base or 1)
        self._ahead: deque[av.Packet] = deque()
        self._drift = 0  # bytes that the demuxer has skipped without counting them
        self._demuxed = self._located(self._demux()) if self._kind == "aac" else self._demux()

        self._rate = self._stream.rate or 0
        self._format: tuple[int, str, int] | None = None
        self._position = 0  # samples up to the end of the queue
        self._queue = av.AudioFifo()
        self._converter = av.AudioResampler(format="flt")
        self._origin = math.nan  # the timestamp, in seconds, of position 0
        self._frame_seconds = 0.02
        self._undecoded = 0.0  # seconds since the last good frame
        self._distrusted = 0  # frames to come whose timestamps are damaged
        self._gap_seconds = 0.0
        self._is_resumed = False
        self._first_byte = -1  # of the first good packet
        self._next_byte = -1  # after the last good packet

    def __enter__(self) -> "_Player":
        return self

    def __exit__(self, *_: object) -> None:
        self._demuxed.close()
        self._container.close()

    def resume(self, run_in: _Place, place: _Place) -> bool:
        """Go to ``place``, with the decoder settled by the packets from ``run_in`` on."""
        by_byte = self._kind in _SOUGHT_BY_BYTE
        try:
            if by_byte:
                self._container.seek(int(run_in.byte), unsupported_byte_offset=True)
            else:
                self._container.seek(int(run_in.stamp * self._tick * av.time_base))
        except av.FFmpegError:
            return False
        first, last = (run_in.byte, place.byte) if by_byte else (run_in.stamp, place.stamp)
        for packet in self._demuxed:
            mark = self._byte(packet) if by_byte else packet.pts
            if mark is not None and mark >= last:
                self._ahead.append(packet)
                self._position = int(place.position)
                self._rate = int(place.rate)
                self._origin = place.origin
                self._first_byte = int(place.first_byte)
                self._next_byte = int(place.byte)
                self._undecoded = 0.0
                self._is_resumed = True
                return mark == last
            if mark is None or mark >= first:
                with suppress(av.FFmpegError):
                    self._decode(packet)
        return False

    def seek_by_index(self, seconds: float) -> bool:
        """Go to a time in an MP4 file, whose index is exact."""
        if self._stream.start_time is None or self._stream.time_base is None:
            return False
        first = self._stream.start_time * self._tick
        self._origin = self._origin_for(first)
        try:
            self._container.seek(int((self._origin + seconds) / self._tick), stream=self._stream)
            for packet in self._demuxed:
                for frame in self._codec.decode(packet):
                    self._rate = frame.sample_rate
                    self._position = round(((frame.pts or 0) * self._tick - self._origin) * self._rate)
                    self._position += frame.samples
                    return 0 < self._position < (seconds + _RUN_IN_SECONDS) * self._rate
        except av.FFmpegError:
            pass
        return False

    def blocks(self) -> Placed:
        """Everything from the present place on."""
        is_stamped = self._kind in _STAMPED
        is_bare = self._kind in _BARE
        decode = self._decode if self._telephone else self._codec.decode
        next_landmark = (self._seconds() // _LANDMARK_SECONDS + 1) * _LANDMARK_SECONDS
        block_samples = 0
        usual_size = 0
        for packet in self._packets():
            if self._position > next_landmark * self._rate and self._leave_landmark(packet):
                next_landmark = (self._seconds() // _LANDMARK_SECONDS + 1) * _LANDMARK_SECONDS
            try:
                frames = decode(packet)
            except av.FFmpegError:
                self._undecoded += (packet.duration or 0) * self._tick or self._frame_seconds
                continue
            for frame in frames:
                if (frame.sample_rate, frame.format.name, frame.layout.nb_channels) != self._format:
                    yield from self._change_format(frame)
                    block_samples = _BLOCK_SAMPLES // frame.layout.nb_channels
                if is_bare and (size := packet.size):
                    is_next = packet.pos == self._next_byte - self._drift
                    if not is_next or size > 2 * usual_size or self._undecoded:
                        yield from self._follow_bytes(packet, usual_size)
                    self._next_byte += size
                    usual_size = size
                elif is_stamped and (stamp := frame.pts) is not None:
                    late = stamp * self._tick - self._origin - self._position / self._rate
                    if self._undecoded or not -_JUMP_SECONDS < late < _JITTER_SECONDS:
                        yield from self._follow_stamp(stamp * self._tick, frame.samples / self._rate)
                elif self._undecoded:
                    yield from self._lose(self._undecoded)
                frame.pts = None
                self._queue.write(frame)
                self._position += frame.samples
                if self._queue.samples >= block_samples:
                    yield from self._release()
        self._drop_padding()
        yield from self._release()
        self._check_end(usual_size)
        yield self._rate, self._position, np.zeros((0, self._format[2] if self._format else 1), np.float32)

    # Packets and frames

    def _demux(self) -> Generator[av.Packet, None, None]:
        """The track's packets, and an empty one that drains the decoder."""
        for other in self._container.streams:
            if other.index != self._stream.index and hasattr(other, "discard"):
                other.discard = type(other.discard).all  # so that a film's pictures are not read
        errors = 0
        reached = -1
        while errors < _MAX_DEMUX_ERRORS:
            packet = None
            try:
                for packet in self._container.demux(self._stream):
                    if packet.size:
                        yield packet
                break
            except (av.FFmpegError, IndexError):  # PyAV's IndexError: a stream that appears midway
                has_advanced = packet is not None and (packet.pos or 0) > reached
                reached = max(reached, (packet.pos or 0) if packet else 0)
                errors = 0 if has_advanced else errors + 1
        yield av.Packet()

    def _packets(self) -> Iterator[av.Packet]:
        while True:
            while self._ahead:
                yield self._ahead.popleft()
            for packet in self._demuxed:
                yield packet
                if self._ahead:
                    break
            else:
                return

    def _located(self, packets: Iterator[av.Packet]) -> Generator[av.Packet, None, None]:
        """The demuxer of bare AAC numbers its bytes as if it had skipped no junk and no tags."""
        file = self._content.open(self._link.first, self._link.last)
        for packet in packets:
            if packet.size and (byte := self._byte(packet)) is not None:
                opening = bytes(packet)[:24]
                file.seek(byte)
                if file.read(len(opening)) != opening:
                    expected = self._link.first + byte
                    self._drift += next(self._content.find(re.escape(opening), expected), expected) - expected
            yield packet

    def _byte(self, packet: av.Packet) -> int | None:
        return None if packet.pos is None else packet.pos + self._drift

    def _decode(self, packet: av.Packet) -> list[av.AudioFrame]:
        if self._telephone is None:
            return self._codec.decode(packet)
        frames, damaged = self._telephone.decode(packet)
        self._undecoded += damaged
        return frames

    def _change_format(self, frame: av.AudioFrame) -> Placed:
        check_format(frame.sample_rate, frame.layout.nb_channels)
        yield from self._release()
        self._position = round(self._seconds() * frame.sample_rate)
        self._rate = frame.sample_rate
        self._format = (frame.sample_rate, frame.format.name, frame.layout.nb_channels)
        self._frame_seconds = frame.samples / frame.sample_rate
        self._queue = av.AudioFifo()
        # Packed, because PyAV's planar frames hold at most eight channels.
        self._converter = av.AudioResampler(format="flt")

    def _release(self) -> Placed:
        """The queued frames as one block: to convert them one by one would take as long as decoding."""
        position = self._position - self._queue.samples
        joined = self._queue.read() if self._queue.samples else None
        if joined is None:
            return
        joined.pts = None
        for frame in self._converter.resample(joined):
            block = frame.to_ndarray().reshape(frame.samples, -1)
            if not self._codec.codec.lossless and not -_MAX_PEAK < block.min() <= block.max() < _MAX_PEAK:
                block = np.nan_to_num(block).clip(-1, 1)
            yield self._rate, position, block
            position += len(block)

    # The clock

    def _seconds(self) -> float:
        return self._position / self._rate if self._rate else 0.0

    def _leave_landmark(self, packet: av.Packet) -> bool:
        byte = self._byte(packet)
        mark = byte if self._kind in _SOUGHT_BY_BYTE else packet.pts
        is_in_step = not self._undecoded and (self._kind not in _BARE or byte == self._next_byte)
        if mark is None or not is_in_step:
            return False
        place = _Place(byte or 0, packet.pts or 0, self._position, self._rate, self._origin, self._first_byte)
        self._landmarks.add(self._seconds(), place)
        return True

    def _silence(self, seconds: float) -> Placed:
        assert self._format is not None
        self._gap_seconds += seconds
        if self._gap_seconds > MAX_GAP_HOURS * 3600:
            raise AudioError(
                f"its timestamps skip {self._gap_seconds / 3600:.1f} hours by {self._seconds():.1f} s; "
                f"the limit is {MAX_GAP_HOURS}"
            )
        yield from self._release()
        channels = self._format[2]
        end = self._position + round(seconds * self._rate)
        while self._position < end:
            count = min(end - self._position, _BLOCK_SAMPLES // channels)
            self._position += count
            yield self._rate, self._position - count, np.zeros((count, channels), np.float32)

    def _lose(self, seconds: float) -> Placed:
        self._undecoded = 0.0
        self._losses.damaged(self._seconds(), seconds)
        yield from self._silence(seconds)

    def _origin_for(self, first: float) -> float:
        """The timestamp at which a player's clock starts, if the track's first sample has this one."""
        stated = self._container.start_time
        origin = min(first, first if stated is None else stated / av.time_base)
        if self._kind in _FROM_ZERO and 0 < origin < _MAX_LEAD_SECONDS:
            origin = 0.0
        is_another_clock = self._kind in _BROADCAST and first - origin > _SPLICE_SECONDS
        return first if first - origin < _JITTER_SECONDS or is_another_clock else origin

    def _follow_stamp(self, stamp: float, frame_seconds: float) -> Placed:
        """Bring the clock to a frame's timestamp. Audio is never dropped for it."""
        if math.isnan(self._origin):
            yield from self._begin(stamp)
            return
        late = stamp - self._origin - self._seconds()
        if abs(late) > _JUMP_SECONDS and not self._distrusted:
            self._distrusted = self._frames_until_return(late, frame_seconds)
        if self._distrusted:
            self._distrusted -= 1
            yield from self._lose(self._undecoded)
        elif late < -_JUMP_SECONDS:
            self._origin += late
            yield from self._lose(self._undecoded)
        elif self._kind in _BROADCAST and late > _SPLICE_SECONDS:
            self._origin += late
            at = self._seconds()
            self._losses.note(
                at, f"timestamps skip {late:.0f} s at {at:.1f} s: read as a splice, with no pause"
            )
        elif self._undecoded:
            yield from self._lose(max(late, 0.0))
        else:
            self._losses.gap(self._seconds(), late)
            yield from self._silence(late)

    def _begin(self, stamp: float) -> Placed:
        """A track that starts after the pictures is only late. Time before every track has been lost."""
        stated = (self._stream.start_time or 0) * self._tick
        first = max(stamp - self._undecoded, min(stamp, stated))  # what an encoder puts before it is no loss
        self._origin = self._origin_for(first)
        lead = first - self._origin
        before_all = (self._container.start_time or 0) / av.time_base - self._origin
        if self._kind != "mov" and lead:
            is_all_lost = self._link.damaged or len(self._container.streams) == 1
            self._losses.gap(0.0, lead if is_all_lost else before_all)
        yield from self._silence(lead)
        yield from self._lose(stamp - first)

    def _frames_until_return(self, jump: float, frame_seconds: float) -> int:
        """After how many packets the timestamps are back on their old line; 0 if the jump is real."""
        self._ahead.extend(islice(self._demuxed, max(0, _LOOK_AHEAD_PACKETS - len(self._ahead))))
        expected = self._origin + self._seconds() + self._undecoded + frame_seconds
        for count, packet in enumerate(self._ahead, start=1):
            if packet.pts is not None and abs(packet.pts * self._tick - expected) < abs(jump) / 2:
                return count
            expected += (packet.duration or 0) * self._tick or frame_seconds
        return 0

    def _seconds_of_bytes(self, count: int) -> float:
        """A guess from the bytes and the time so far."""
        if self._seconds() > 1 and self._next_byte > self._first_byte:
            return count * self._seconds() / (self._next_byte - self._first_byte)
        return count * 8 / (self._stream.bit_rate or self._container.bit_rate or 64_000)

    def _follow_bytes(self, packet: av.Packet, usual_size: int) -> Placed:
        """Count what the parser skipped before a good frame, or handed over in one packet with it."""
        byte = self._next_byte if packet.pos is None else packet.pos + self._drift
        if self._first_byte < 0:
            self._first_byte = self._next_byte = byte
            self._undecoded = 0.0
            junk = self._seconds_of_bytes(byte - tag_bytes(self._content, self._link.first))
            if junk > MIN_LOSS_SECONDS:
                self._losses.note(0.0, f"damaged at its start: about {junk:.1f} s of audio lost")
            return
        is_one_frame = bytes(packet)[0] in _SYNC_BYTES and packet.size <= _MAX_FRAME_BYTES
        skipped = byte - self._next_byte + (0 if is_one_frame else max(0, packet.size - usual_size))
        is_tag = self._content.read(self._link.first + self._next_byte, 3) in (b"ID3", b"TAG", b"APE")
        frames = 0 if is_tag else round(self._seconds_of_bytes(skipped) / self._frame_seconds)
        yield from self._lose(max(frames, 0) * self._frame_seconds)
        self._next_byte = byte

    # The end

    def _drop_padding(self) -> None:
        """FFmpeg takes an MP3 encoder's padding off the end, but not once it has sought a byte."""
        if self._kind != "mp3" or not self._is_resumed or not self._stream.start_time:
            return
        padding = self._position - round((self._stream.duration or 0) * self._tick * self._rate)
        if 0 < padding < min(self._queue.samples, _MAX_PADDING_SAMPLES):
            kept = self._queue.read(self._queue.samples - padding)
            assert kept is not None
            kept.pts = None
            self._queue = av.AudioFifo()
            self._queue.write(kept)
            self._position -= padding

    def _check_end(self, last_size: int) -> None:
        """Report what should have followed the last good frame, which had ``last_size`` bytes."""
        seconds = self._seconds()
        if self._format is None and not seconds:
            raise AudioError("truncated or damaged: none of its audio can be decoded")
        link = self._link
        if self._kind == "mpegts":
            link = with_tail(link, tails.transport_tail(self._content))
        origin = 0.0 if math.isnan(self._origin) else self._origin
        unread, is_cut = self._after_last_frame(last_size)
        if missing := missing_seconds(self._content, link, self._stream, origin, seconds) or unread:
            self._losses.missing(seconds, missing)
        elif link.unfinished or is_cut:
            self._losses.missing(seconds, None)

    def _after_last_frame(self, last_size: int) -> tuple[float, bool]:
        """The seconds that could not be decoded there, if they count, and whether a frame is cut."""
        if self._kind not in _BARE:
            is_cut = self._telephone is not None and self._telephone.is_cut
            is_cut |= self._kind == "gsm" and self._content.size % GSM_FRAME_BYTES > 0
            return self._undecoded if self._undecoded > _JITTER_SECONDS else 0.0, is_cut
        offset = self._link.first + max(self._next_byte, 0)
        rest = self._content.read(offset, min(2048, self._link.last - offset))
        if re.search(rb"ID3|TAG|LYRICS", rest):
            return 0.0, False
        last_frame = self._content.read(offset - last_size, last_size)
        is_cut = bool(rest) and rest[0] in _SYNC_BYTES
        is_cut |= self._kind == "mp3" and tails.is_cut_mp3_frame(last_frame, self._rate)
        is_cut |= self._kind in ("ac3", "eac3") and tails.is_cut_ac3_frame(last_frame, self._rate)
        unread = self._seconds_of_bytes(self._link.last - offset)
        return unread if unread > MIN_LOSS_SECONDS else 0.0, is_cut
