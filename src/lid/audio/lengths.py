"""How long a container says that its track is, to be set against what was decoded."""

import re
from contextlib import suppress

import av
from av.container import InputContainer

from lid.audio.containers import open_link
from lid.audio.content import Content
from lid.audio.links import Link

MIN_LOSS_SECONDS = 0.5  # stated lengths are never exact

_TRACK_LENGTH = {"ape", "avi", "flac", "mov", "mxf", "nistsphere", "ogg", "tak", "tta", "wv"}
_FILE_LENGTH = {"asf", "flv", "matroska"}
_CLOCK = re.compile(r"(\d{1,6}):(\d\d):(\d\d(?:\.\d+)?)")


def missing_seconds(
    content: Content, link: Link, stream: av.AudioStream, origin: float, decoded: float
) -> float:
    """What should follow ``decoded`` seconds of a track whose clock starts at the timestamp ``origin``."""
    kind = stream.container.format.name.split(",")[0]
    if link.share < 1:
        # For a cut file of the other kinds, FFmpeg guesses a length from what is left.
        stated = _stated(content, link, stream, origin, decoded) if kind in ("flv", "matroska") else 0.0
        stated = _duration(stream) if kind == "mp3" else stated
        return stated - decoded if stated > decoded else decoded * (1 / link.share - 1)
    missing = max(link.seconds, _stated(content, link, stream, origin, decoded)) - decoded
    return missing if missing > MIN_LOSS_SECONDS else 0.0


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
    if kind not in _FILE_LENGTH:
        return 0.0
    whole = (container.duration or 0) / av.time_base
    if own := _CLOCK.fullmatch(stream.metadata.get("DURATION", "")):
        return min(whole, int(own[1]) * 3600 + int(own[2]) * 60 + float(own[3])) - origin
    is_short = whole - origin - decoded > MIN_LOSS_SECONDS
    if is_short and len(container.streams) > 1 and _any_track_reaches(content, link, origin + decoded, whole):
        return 0.0
    return whole - origin


def _any_track_reaches(content: Content, link: Link, first: float, last: float) -> bool:
    """Sound may end before the pictures do, in a file that has lost nothing."""
    with open_link(content, link) as container, suppress(av.FFmpegError, IndexError):
        with suppress(av.FFmpegError):
            container.seek(int(first * av.time_base))
        for packet in container.demux():
            end = ((packet.pts or packet.dts or 0) + (packet.duration or 0)) * (packet.time_base or 0)
            if end > last - MIN_LOSS_SECONDS:
                return True
    return False
