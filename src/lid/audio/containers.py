"""Opening a recording with FFmpeg's demuxers, and choosing its sound track."""

from __future__ import annotations

from contextlib import suppress
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from lid.audio.content import Content
from lid.audio.links import Link
from lid.support.errors import AudioError
from lid.support.interrupts import held_interrupts

if TYPE_CHECKING:
    from av import AudioStream
    from av.container import InputContainer

SOUNDFILE_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"fLaC", b"OggS", b".snd", b"caff")
GSM_FRAME_BYTES = 33
GSM_SIGNATURE = 0xD  # the first four bits of every frame

# Containers that hold their own sound. Playlists are left out: they would open other files or URLs.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dss,dts,dv,eac3,flac,flv,g722,gsm,ircam,loas,matroska,mlp,mov,mp3,"
    "mpc,mpc8,mpeg,mpegts,mxf,nistsphere,nut,ogg,qcp,rm,shn,sox,tak,truehd,tta,voc,w64,wav,wtv,wv"
)
_OPTIONS = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "none"}
_MP4_BOXES = (b"ftyp", b"mdat", b"moov", b"free", b"wide")
_HEAD_BYTES = 1 << 16


def open_link(content: Content, link: Link, demuxer: str | None = None) -> InputContainer:
    """``demuxer`` names the format where the content cannot."""
    import av

    file = content.open(link.first, link.last, link.patches)
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    options = _OPTIONS | ({"ignore_length": "1"} if link.overlong and head[8:12] == b"WAVE" else {})
    demuxer = demuxer or ("gsm" if _is_gsm(head) else None)
    # With no name, the suffix cannot sway FFmpeg's probe.
    nameless = SimpleNamespace(read=file.read, seek=file.seek, tell=file.tell)
    # Tags are often not UTF-8. PyAV bears that by itself from 19 on, and no longer takes the argument.
    lenient: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        return av.open(nameless, "r", demuxer, container_options=options, **lenient)
    except av.FFmpegError as error:
        if head[4:8] in _MP4_BOXES:
            raise AudioError("truncated or damaged: the index of this MP4 file cannot be read") from None
        raise AudioError(f"not audio in a known format, or truncated ({error.strerror})") from None


def may_be_audio(beginning: Content) -> bool:
    """Whether the first megabytes of a stream give a reason to wait for the rest."""
    head = beginning.read(0, 8)
    if head.startswith((*SOUNDFILE_MAGIC, b"NIST_1A", b"ID3")) or head[4:] in _MP4_BOXES:
        return True
    try:
        with held_interrupts():
            open_link(beginning, Link(0, beginning.size)).close()
    except AudioError:
        return False
    return True


def loudspeakers(content: Content, link: Link) -> list[str]:
    """FFmpeg's name for each channel of the default track. Empty if it cannot read the recording."""
    with suppress(AudioError), open_link(content, link) as container:
        return [channel.name for channel in choose_track(container, None).codec_context.layout.channels]
    return []


def default_track(container: InputContainer) -> int:
    """The number of the sound track that a player takes: the first that is marked so and can be decoded."""
    streams = container.streams.audio
    usable = [number for number, stream in enumerate(streams) if stream.codec_context is not None]
    if not usable:
        raise AudioError("has no sound track that can be decoded")

    def preference(number: int) -> tuple[bool, bool]:
        # A broadcast may list a track that it never sends.
        return bool(streams[number].codec_context.channels), is_marked_default(streams[number])

    return max(usable, key=preference)


def is_marked_default(stream: AudioStream) -> bool:
    """Whether the file asks players to take this track."""
    return bool(stream.disposition & type(stream.disposition).default)


def choose_track(container: InputContainer, track: int | None) -> AudioStream:
    """The sound track of this number, or the default one."""
    streams = container.streams.audio
    if track is None or not streams:
        return streams[default_track(container)]
    require("track", track, len(streams))
    if streams[track].codec_context is None:
        raise AudioError(f"track {track} is in a format that cannot be decoded")
    return streams[track]


def require(kind: str, number: int, count: int) -> None:
    """Refuse a channel or a track that a recording lacks, with those that it has."""
    if not 0 <= number < count:
        present = {1: f"only {kind} 0", 2: f"{kind}s 0 and 1"}.get(count, f"{kind}s 0 to {count - 1}")
        raise AudioError(f"has no {kind} {number}: it has {count} ({present})")


def _is_gsm(head: bytes) -> bool:
    """FFmpeg's own probe gives up at a little damage."""
    signatures = [byte >> 4 for byte in head[::GSM_FRAME_BYTES]]
    is_varied = len(set(head[:1024])) > 8
    second_bytes = [byte >> 4 for byte in head[2::GSM_FRAME_BYTES]]  # Cyrillic text has 0xD everywhere
    return (
        is_varied
        and signatures.count(GSM_SIGNATURE) > max(8, len(signatures) / 2)
        and second_bytes.count(GSM_SIGNATURE) < len(signatures) / 4
    )
