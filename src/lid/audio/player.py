"""Decode one track with FFmpeg as a player does: past damage, and by the container's clock."""

import math
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import av
import numpy as np

from lid.audio import tails
from lid.audio.bare import ByteCount
from lid.audio.containers import GSM_FRAME_BYTES
from lid.audio.content import Content
from lid.audio.landmarks import Landmarks
from lid.audio.lengths import MIN_LOSS_SECONDS, missing_seconds, others_fill, trusted_seconds
from lid.audio.limits import MAX_GAP_HOURS, Placed, Wanted, check_format, check_length
from lid.audio.links import Link, tag_bytes, with_tail
from lid.audio.losses import Losses
from lid.audio.packets import BARE, BROADCAST, Packets
from lid.audio.surround import stereo_gains
from lid.audio.telephone import TelephoneDecoder
from lid.support.errors import AudioError
from lid.support.interrupts import allow_interrupt

# Containers whose timestamps tell the time. In any other, the samples are counted.
_FROM_ZERO = {"flac", "matroska", "mov", "ogg", "wv"}  # theirs begin at 0, unless cut out of a live stream
_STAMPED = _FROM_ZERO | BROADCAST | {"asf", "avi", "flv", "mxf", "nut", "wtv"}
_SAMPLE_EXACT = {"flac", "wv"}  # their timestamps count samples, so any that are skipped have been lost
_CHECKSUMMED = {"ac3", "eac3", "flac", "tta", "wavpack"}  # codecs; an MP3's checksums are too often wrong

_JITTER_SECONDS = 0.1  # timestamps may be this far off the count of samples
_JUMP_SECONDS = 1.0
_SPLICE_SECONDS = 60.0  # in a broadcast, a longer jump is a new clock
_MAX_LEAD_SECONDS = 600.0  # a file whose timestamps begin later was cut out of a live stream
_LOOK_AHEAD_PACKETS = 500
_LANDMARK_SECONDS = 3.0
_RUN_IN_SECONDS = 5.0
_SETTLING_PACKETS = 10
_DIRECT_SEEK_SECONDS = 60.0
_BLOCK_SAMPLES = 1 << 18  # over all channels
_MAX_PADDING_SAMPLES = 2 * 1152
_MAX_PEAK = 8.0  # a lossy decoder goes past this only on a damaged frame


class _Place(NamedTuple):
    """The clock just before a packet, and how to know that packet again."""

    mark: float
    position: float
    rate: float
    origin: float
    first_byte: float


def play(
    content: Content, link: Link, wanted: Wanted, start: float, losses: Losses, demuxer: str | None = None
) -> Placed:
    """Blocks of a link from ``start`` seconds or earlier. The last block may be empty, to mark the end."""
    track = wanted.track
    landmarks = link.landmarks.setdefault(track, Landmarks())

    def from_near(seconds: float, account: Losses) -> Placed:
        for places in (landmarks.before(seconds, 2), []):
            with Packets(content, link, track, demuxer) as packets:
                player = _Player(packets, account, landmarks, wanted.folded)
                if not places or player.resume(*(_Place(*place) for place in places)):
                    yield from player.blocks()
                    return

    is_indexed = content.read(link.first + 4, 4) == b"ftyp"
    if start > _DIRECT_SEEK_SECONDS and (is_indexed or wanted.roughly):
        with Packets(content, link, track, demuxer) as packets:
            player = _Player(packets, losses, Landmarks(), wanted.folded)
            if (
                player.seek_by_bytes(start)
                if packets.kind in BARE
                else player.seek_by_index(start - _RUN_IN_SECONDS)
            ):
                yield from player.blocks()
                return
    if start > 2 * _LANDMARK_SECONDS:
        # Always explore first and then seek, so that a part's samples do not depend on what was read before.
        with landmarks.exploring:
            if not landmarks.reach(start):
                landmarks.complete = not any(landmarks.reach(start) for _ in from_near(start, Losses()))
    yield from from_near(start, losses)


def seekable_track_length(content: Content, link: Link, track: int | None) -> float:
    """The seconds that an MP3, MP4 or Matroska file states for a track; 0 for the other containers."""
    with Packets(content, link, track, None) as packets:
        seconds = trusted_seconds(link, packets.stream) if packets.kind in ("mp3", "mov", "matroska") else 0.0
        return 0.0 if seconds and packets.kind != "mp3" and _goes_on(packets, seconds) else seconds


def _goes_on(packets: Packets, seconds: float) -> bool:
    """Whether the track has packets past its stated length."""
    end = (packets.stream.start_time or 0) + (seconds + _JUMP_SECONDS) / packets.tick
    with suppress(av.FFmpegError):  # then it is read from its start
        packets.container.seek(int(end), stream=packets.stream)
    return any((packet.pts or 0) > end for packet in packets)


class _Player:
    """Decodes packets, and keeps the clock that says where their samples belong."""

    def __init__(self, packets: Packets, losses: Losses, landmarks: Landmarks, folded: bool) -> None:
        check_length(trusted_seconds(packets.link, packets.stream))
        self._packets = packets
        self._folded = folded
        self._gains: np.ndarray | None = None  # that fold the queue's channels to stereo
        self._losses = losses
        self._landmarks = landmarks
        self._container = packets.container
        self._stream = packets.stream
        self._kind = packets.kind
        self._tick = packets.tick
        self._codec = packets.stream.codec_context
        if self._codec.name in _CHECKSUMMED:
            self._codec.options = {"err_detect": "crccheck+explode"}
        is_telephone = self._codec.name in TelephoneDecoder.CODECS
        self._telephone = TelephoneDecoder(self._codec) if is_telephone else None
        self._bytes = ByteCount(packets) if self._kind in BARE else None

        self._rate = self._codec.sample_rate or 0
        self._format: tuple[int, str, int] | None = None  # rate, sample format and channels of the queue
        self._position = 0  # samples up to the end of the queue
        self._queue = av.AudioFifo()
        self._converter = av.AudioResampler(format="flt")
        self._origin = math.nan  # the timestamp, in seconds, of position 0
        self._frame_seconds = 0.02
        self._undecoded = 0.0  # seconds since the last good frame
        self._distrusted = 0  # frames to come whose timestamps are damaged
        self._gap_seconds = 0.0
        self._is_resumed = False

    def resume(self, run_in: _Place, place: _Place) -> bool:
        """Go to ``place``, with the decoder settled by the packets from ``run_in`` on."""
        passed = self._packets.seek(int(run_in.mark), int(place.mark))
        if passed is None:
            return False
        for packet in passed:
            with suppress(av.FFmpegError):
                self._decode(packet)
        self._position = int(place.position)
        self._rate = int(place.rate)
        self._origin = place.origin
        self._undecoded = 0.0
        self._is_resumed = True
        if self._bytes:
            self._bytes.first = int(place.first_byte)
            self._bytes.next = int(place.mark)
        return True

    def seek_by_index(self, seconds: float) -> bool:
        """Go to a time by the file's index, which in MP4 is exact."""
        if self._stream.start_time is None:
            return False
        self._origin = self._origin_for(self._stream.start_time * self._tick)
        with suppress(av.FFmpegError):
            self._container.seek(int((self._origin + seconds) / self._tick), stream=self._stream)
            for packet in self._packets:
                for frame in self._codec.decode(packet):
                    begins = (frame.pts or 0) * self._tick - self._origin
                    self._rate = frame.sample_rate
                    self._position = round(begins * self._rate) + frame.samples
                    return 0 < self._seconds() < seconds + _RUN_IN_SECONDS
        return False

    def seek_by_bytes(self, seconds: float) -> bool:
        """Go as far into the bytes as ``seconds`` is into the length, and call it that time."""
        link = self._packets.link
        length = trusted_seconds(link, self._stream)
        if not self._bytes or seconds >= length:
            return False
        first = tag_bytes(self._packets.content, link.first)
        with suppress(av.FFmpegError):
            byte = first + int((link.last - link.first - first) * seconds / length)
            self._container.seek(byte, unsupported_byte_offset=True)
            for packet in islice(
                self._packets, _SETTLING_PACKETS
            ):  # the first lack the frames that they build on
                with suppress(av.FFmpegError):
                    self._decode(packet)
            for packet in self._packets.ahead(1):
                self._bytes.first = first
                self._bytes.next = self._packets.byte(packet) or 0
                self._position = round(seconds * self._rate)
                self._is_resumed = True
                return bool(packet.size)
        return False

    def blocks(self) -> Placed:
        """Everything from the present place on. This loop runs for every frame, so it does little."""
        if self._packets.is_stand_in:
            self._losses.note(0.0, "its default track cannot be decoded, so another was read")
        is_stamped = self._kind in _STAMPED
        jitter = 0.5 * self._tick if self._kind in _SAMPLE_EXACT else _JITTER_SECONDS
        next_landmark = self._next_landmark()
        block_samples = 0
        for packet in self._packets:
            if self._position > next_landmark * self._rate and self._leave_landmark(packet):
                next_landmark = self._next_landmark()
            try:
                frames = self._decode(packet)
            except av.FFmpegError:
                self._undecoded += (packet.duration or 0) * self._tick or self._frame_seconds
                continue
            if not frames and self._bytes and self._format and not self._bytes.follows_on(packet):
                yield from self._follow_bytes(self._bytes, packet)  # a frame of nothing but padding
            for frame in frames:
                if (frame.sample_rate, frame.format.name, frame.layout.nb_channels) != self._format:
                    yield from self._change_format(frame)
                    block_samples = _BLOCK_SAMPLES // frame.layout.nb_channels
                if self._bytes:
                    if frame is frames[0] and not self._bytes.follows_on(packet):
                        yield from self._follow_bytes(self._bytes, packet)
                elif is_stamped and (stamp := frame.pts) is not None:
                    late = stamp * self._tick - self._origin - self._position / self._rate
                    if self._undecoded or not -_JUMP_SECONDS < late < jitter:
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
        self._check_end()
        yield self._rate, self._position, np.zeros((0, self._channels()), np.float32)

    # Frames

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
        if self._folded:
            self._gains = stereo_gains([channel.name for channel in frame.layout.channels])
        self._frame_seconds = frame.samples / frame.sample_rate
        self._queue = av.AudioFifo()
        # Packed, because PyAV's planar frames hold at most eight channels.
        self._converter = av.AudioResampler(format="flt")

    def _channels(self) -> int:
        """Of the blocks that are given out."""
        if self._gains is not None:
            return self._gains.shape[1]
        return self._format[2] if self._format else 1

    def _release(self) -> Placed:
        """The queued frames as one block: to convert them one by one would take as long as decoding."""
        allow_interrupt()
        position = self._position - self._queue.samples
        joined = self._queue.read() if self._queue.samples else None
        if joined is None:
            return
        joined.pts = None
        for frame in self._converter.resample(joined):
            block = frame.to_ndarray().reshape(frame.samples, -1)
            if not self._codec.codec.lossless and not -_MAX_PEAK < block.min() <= block.max() < _MAX_PEAK:
                block = np.nan_to_num(block).clip(-1, 1)
            yield self._rate, position, block if self._gains is None else block @ self._gains
            position += len(block)

    # The clock

    def _seconds(self) -> float:
        return self._position / self._rate if self._rate else 0.0

    def _next_landmark(self) -> float:
        return (self._seconds() // _LANDMARK_SECONDS + 1) * _LANDMARK_SECONDS

    def _leave_landmark(self, packet: av.Packet) -> bool:
        mark = self._packets.mark(packet)
        if mark is None or self._undecoded or (self._bytes and mark != self._bytes.next):
            return False
        first_byte = self._bytes.first if self._bytes else 0
        self._landmarks.add(
            self._seconds(), _Place(mark, self._position, self._rate, self._origin, first_byte)
        )
        return True

    def _silence(self, seconds: float) -> Placed:
        self._gap_seconds += seconds
        if self._gap_seconds > MAX_GAP_HOURS * 3600:
            raise AudioError(
                f"its timestamps skip {self._gap_seconds / 3600:.1f} hours by {self._seconds():.1f} s; "
                f"the limit is {MAX_GAP_HOURS}"
            )
        yield from self._release()
        channels = self._channels()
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
        is_another_clock = self._kind in BROADCAST and first - origin > _SPLICE_SECONDS
        is_jitter = first - origin < _JITTER_SECONDS and self._kind not in _SAMPLE_EXACT
        return first if is_jitter or is_another_clock else origin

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
        elif self._kind in BROADCAST and late > _SPLICE_SECONDS:
            self._origin += late
            at = self._seconds()
            self._losses.note(
                at, f"timestamps skip {late:.0f} s at {at:.1f} s: read as a splice, with no pause"
            )
        elif self._undecoded or self._kind in _SAMPLE_EXACT:
            yield from self._lose(max(late, 0.0))
        else:
            self._losses.gap(self._seconds(), late)
            yield from self._silence(late)

    def _begin(self, stamp: float) -> Placed:
        """A track that starts while the pictures run is only late. Time that no track fills has been lost."""
        stated = (self._stream.start_time or 0) * self._tick
        first = max(stamp - self._undecoded, min(stamp, stated))  # what an encoder puts before it is no loss
        self._origin = self._origin_for(first)
        lead = first - self._origin
        link = self._packets.link
        if self._kind in _SAMPLE_EXACT:
            self._losses.damaged(0.0, lead)
        elif self._kind != "mov" and lead > MIN_LOSS_SECONDS:  # an MP4 file's index would show a loss
            is_late = not link.damaged and others_fill(self._packets.content, link, self._origin, first)
            self._losses.gap(0.0, 0.0 if is_late else lead)
        yield from self._silence(lead)
        yield from self._lose(stamp - first)

    def _frames_until_return(self, jump: float, frame_seconds: float) -> int:
        """After how many packets the timestamps are back on their old line; 0 if the jump is real."""
        expected = self._origin + self._seconds() + self._undecoded + frame_seconds
        for count, packet in enumerate(self._packets.ahead(_LOOK_AHEAD_PACKETS), start=1):
            if packet.pts is not None and abs(packet.pts * self._tick - expected) < abs(jump) / 2:
                return count
            expected += (packet.duration or 0) * self._tick or frame_seconds
        return 0

    def _follow_bytes(self, count: ByteCount, packet: av.Packet) -> Placed:
        """Junk before the first frame is common, and players start the clock after it."""
        is_first = count.first < 0
        skipped = count.skipped_seconds(packet, self._seconds())
        if is_first and skipped > MIN_LOSS_SECONDS:
            self._losses.note(0.0, f"damaged at its start: about {skipped:.1f} s of audio lost")
        frames = 0 if is_first else round(skipped / self._frame_seconds)
        yield from self._lose(frames * self._frame_seconds)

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

    def _check_end(self) -> None:
        """Report what should have followed the last good frame."""
        seconds = self._seconds()
        if self._format is None and not seconds:
            raise AudioError("truncated or damaged: none of its audio can be decoded")
        content = self._packets.content
        link = self._packets.link
        if self._kind == "mpegts":
            link = with_tail(link, tails.transport_tail(content))
        if self._bytes:
            unread, is_cut = self._bytes.ending(seconds, self._rate)
            unread = unread if unread > MIN_LOSS_SECONDS else 0.0
        else:
            unread = self._undecoded if self._undecoded > _JITTER_SECONDS else 0.0
            is_cut = self._telephone is not None and self._telephone.is_cut
            is_cut |= self._kind == "gsm" and content.size % GSM_FRAME_BYTES > 0
        origin = 0.0 if math.isnan(self._origin) else self._origin
        if missing := missing_seconds(content, link, self._stream, origin, seconds) or unread:
            self._losses.missing(seconds, missing)
        elif link.unfinished or is_cut:
            self._losses.missing(seconds, None)
