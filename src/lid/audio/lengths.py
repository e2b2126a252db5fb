"""How long a container says that its track is, to be set against what was decoded."""

import re
from collections import defaultdict
from contextlib import suppress

import av
from av.container import InputContainer

from lid.audio.containers import open_link
from lid.audio.content import Content
from lid.audio.links import Link
from lid.audio.packets import BROADCAST

MIN_LOSS_SECONDS = 0.5  # most stated lengths are not exact
_MIN_FLAC_LOSS_SECONDS = 0.001  # FLAC states its samples
_MIN_BYTES_A_SECOND = 100  # a length that would leave fewer comes from a damaged header

_TRACK_LENGTH = {"ape", "avi", "flac", "mov", "mxf", "nistsphere", "ogg", "tak", "tta", "wv"}
_FILE_LENGTH = {"asf", "flv", "matroska"}
_MAX_BROADCAST_TAIL_SECONDS = 60.0  # past this, a broadcast's length is upset by a splice
_MAX_CHECKED_SECONDS = 30.0
_MAX_UNFILLED_SHARE = 0.3
_CLOCK = re.compile(r"(\d{1,6}):(\d\d):(\d\d(?:\.\d+)?)")


def missing_seconds(
    content: Content, link: Link, stream: av.AudioStream, origin: float, decoded: float
) -> float:
    """What should follow ``decoded`` seconds of a track whose clock starts at the timestamp ``origin``."""
    kind = stream.container.format.name.split(",")[0]
    if link.share < 1 and kind == "mp3" and stream.duration:
        return max(0.0, round(_duration(stream) - decoded, 2))  # its frames are counted better than its bytes
    if link.share < 1:
        # For a cut file of the other kinds, FFmpeg guesses a length from what is left.
        stated = _stated(content, link, stream, origin, decoded) if kind in ("flv", "matroska") else 0.0
        return stated - decoded if stated > decoded else decoded * (1 / link.share - 1)
    missing = max(link.seconds, _stated(content, link, stream, origin, decoded)) - decoded
    return missing if missing > (_MIN_FLAC_LOSS_SECONDS if kind == "flac" else MIN_LOSS_SECONDS) else 0.0


def trusted_seconds(link: Link, stream: av.AudioStream) -> float:
    """How much of a track is there by its header, before any is decoded. 0 where FFmpeg only guesses."""
    container = stream.container
    assert isinstance(container, InputContainer)
    kind = container.format.name.split(",")[0]
    if not (link.counted or kind in _TRACK_LENGTH | _FILE_LENGTH):
        return 0.0
    seconds = link.share * (_duration(stream) or (container.duration or 0) / av.time_base)
    return seconds if seconds * _MIN_BYTES_A_SECOND <= link.last - link.first else 0.0


def _duration(stream: av.AudioStream) -> float:
    return float((stream.duration or 0) * (stream.time_base or 0))


def _stated(content: Content, link: Link, stream: av.AudioStream, origin: float, decoded: float) -> float:
    """When the track ends on the player's clock; 0 where FFmpeg only guesses."""
    container = stream.container
    assert isinstance(container, InputContainer)
    kind = container.format.name.split(",")[0]
    if kind in _TRACK_LENGTH:
        begins = float((stream.start_time or 0) * (stream.time_base or 0)) if kind == "mov" else 0.0
        return begins + _duration(stream) - origin
    whole = (container.duration or 0) / av.time_base
    if kind in BROADCAST:
        whole += (container.start_time or 0) / av.time_base
        if not 1 < whole - origin - decoded < _MAX_BROADCAST_TAIL_SECONDS:
            return 0.0
    elif kind not in _FILE_LENGTH:
        return 0.0
    if own := _CLOCK.fullmatch(stream.metadata.get("DURATION", "")):
        return min(whole, int(own[1]) * 3600 + int(own[2]) * 60 + float(own[3])) - origin
    is_short = whole - origin - decoded > MIN_LOSS_SECONDS
    return 0.0 if is_short and others_fill(content, link, origin + decoded, whole) else whole - origin


def others_fill(content: Content, link: Link, first: float, last: float) -> bool:
    """Whether another track plays between two timestamps. Then the sound is only absent there, not lost."""
    last = min(last, first + _MAX_CHECKED_SECONDS)
    needed = last - first - max(MIN_LOSS_SECONDS, _MAX_UNFILLED_SHARE * (last - first))
    filled: defaultdict[int, float] = defaultdict(float)
    with open_link(content, link) as container, suppress(av.FFmpegError, IndexError):
        if first > (container.start_time or 0) / av.time_base + 1:
            with suppress(av.FFmpegError):
                container.seek(int((first - 1) * av.time_base))
        for packet in container.demux():
            begins = float((packet.pts or packet.dts or 0) * (packet.time_base or 0))
            if begins > last + _MAX_CHECKED_SECONDS:
                break
            ends = begins + _packet_seconds(packet)
            filled[packet.stream_index] += max(0.0, min(ends, last) - max(begins, first))
            is_subtitle = packet.stream is not None and packet.stream.type == "subtitle"
            if filled[packet.stream_index] >= needed or (is_subtitle and ends > first):
                return True
    return False


def _packet_seconds(packet: av.Packet) -> float:
    if packet.duration or not isinstance(packet.stream, av.VideoStream):
        return float((packet.duration or 0) * (packet.time_base or 0))
    return 1 / float(packet.stream.guessed_rate or 1)
