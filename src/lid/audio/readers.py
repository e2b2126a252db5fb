"""Which decoder reads a link: libsndfile where it can, since it seeks exactly; else shorten or FFmpeg."""

from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import soundfile

from lid.audio.containers import SOUNDFILE_MAGIC, loudspeakers, require
from lid.audio.content import Content
from lid.audio.landmarks import Landmarks
from lid.audio.limits import Placed, Wanted, check_format
from lid.audio.links import Link
from lid.audio.losses import Losses
from lid.audio.shorten import Shorten
from lid.audio.surround import stereo_gains
from lid.support.errors import AudioError

_BLOCK_SAMPLES = 1 << 20
_SPHERE_HEAD_BYTES = 1 << 16
_SEQUENTIAL_SECONDS = 60.0  # how far a decoder that cannot seek is run to reach a part
_RAW_SUBTYPES = {
    "s8": "PCM_S8",
    "u8": "PCM_U8",
    "s16": "PCM_16",
    "s24": "PCM_24",
    "s32": "PCM_32",
    "f32": "FLOAT",
    "f64": "DOUBLE",
    "mulaw": "ULAW",
    "alaw": "ALAW",
}


class _StoppedEarly(AudioError):
    """libsndfile gave up before the end."""


def read_link(
    content: Content, link: Link, wanted: Wanted, start: float, losses: Losses, raw: str | None
) -> Placed:
    """Blocks from ``start`` seconds or earlier. The last one ends where the link does, and may be empty."""
    if has_tracks(content, link, raw):
        return _ffmpeg(content, link, wanted, start, losses)
    require("track", wanted.track or 0, 1)
    wanted = wanted._replace(track=None)
    if raw == "g722":
        return _ffmpeg(content, link, wanted, start, losses, raw)
    if raw:
        return _soundfile(_open_raw(content.open(), raw), link, start, losses)
    if content.read(link.first, 7) == b"NIST_1A":
        return _sphere(content, link, start, losses)
    return _soundfile_or_ffmpeg(content, link, wanted, start, losses)


def has_tracks(content: Content, link: Link, raw: str | None) -> bool:
    """Whether this is a container for FFmpeg, which may hold several tracks."""
    head = content.read(link.first, 12)
    is_plain = head.startswith((*SOUNDFILE_MAGIC, b"NIST_1A")) and head[8:] != b"AVI "
    return not raw and (link.irregular or not is_plain)


def seekable_length(content: Content, link: Link, track: int | None, raw: str | None) -> float:
    """The seconds that a link states, if a time in it can be reached without decoding up to it; or 0."""
    if has_tracks(content, link, raw):
        from lid.audio.player import seekable_track_length

        return seekable_track_length(content, link, track)
    if raw == "g722":
        return 0.0
    try:
        with _open_raw(content.open(), raw) if raw else soundfile.SoundFile(content.open()) as sound:
            is_plain = (
                sound.seekable() and sound.channels <= 2 and sound.format != "NIST" and sound.frames < 1 << 62
            )
            return sound.frames / sound.samplerate if is_plain else 0.0
    except soundfile.LibsndfileError:
        return 0.0


def _ffmpeg(
    content: Content, link: Link, wanted: Wanted, start: float, losses: Losses, demuxer: str | None = None
) -> Placed:
    import av  # it takes a tenth of a second to load

    from lid.audio.player import play

    try:
        yield from play(content, link, wanted, start, losses, demuxer)
    except av.FFmpegError as error:
        raise AudioError(f"damaged or truncated ({error.strerror})") from None


def _open_raw(file: BinaryIO, raw: str) -> soundfile.SoundFile:
    try:
        encoding, rate, channels = raw.split(":")
        subtype = _RAW_SUBTYPES[encoding.removesuffix("le").removesuffix("be")]
        check_format(int(rate), int(channels))
    except (KeyError, ValueError):
        raise AudioError(f"'{raw}' is not a raw format, such as s16le:8000:1") from None
    endian = "BIG" if encoding.endswith("be") else "LITTLE"
    return soundfile.SoundFile(file, "r", int(rate), int(channels), subtype, endian, "RAW")


def _soundfile(sound: soundfile.SoundFile, link: Link, start: float, losses: Losses) -> Placed:
    with sound:
        rate = sound.samplerate
        check_format(rate, sound.channels, sound.frames / rate)
        position = min(round(start * rate), sound.frames) if sound.seekable() else 0
        if 0 < position < sound.frames:
            sound.seek(position)
        size = min(_BLOCK_SAMPLES // sound.channels, 4 * rate)
        while position < sound.frames and len(block := sound.read(size, dtype="float32", always_2d=True)):
            yield rate, position, block
            position += len(block)
        if position < max(sound.frames - rate // 10, (link.seconds * link.share - 1) * rate):
            raise _StoppedEarly("damaged or truncated: it holds less audio than its header promises")
        seconds = position / rate
        if link.share < 1:
            losses.missing(seconds, seconds * (1 / link.share - 1))
        elif link.unfinished:
            losses.missing(seconds, None)
        yield rate, position, np.zeros((0, sound.channels), np.float32)


def _soundfile_or_ffmpeg(
    content: Content, link: Link, wanted: Wanted, start: float, losses: Losses
) -> Placed:
    """libsndfile stops at damage, and at an Ogg page whose timestamp is uneven; FFmpeg reads on.

    Only FFmpeg says which loudspeaker a channel is for, so it also reads all surround sound.
    """
    reached = start
    if link.overlong:
        losses.note(0.0, "its header states too short a length; all that follows was read as audio")
    try:
        sound = soundfile.SoundFile(content.open(link.first, link.last))
        # A streamed file states no length, which FFmpeg copes with.
        is_sized = 0 < sound.frames < 1 << 62 and not link.overlong
        may_fold = wanted.folded and sound.channels > 2
        is_surround = may_fold and stereo_gains(loudspeakers(content, link)) is not None
        if is_sized and not is_surround and (sound.seekable() or start < _SEQUENTIAL_SECONDS):
            for rate, position, block in _soundfile(sound, link, start, losses):
                reached = max(reached, (position + len(block)) / rate)
                yield rate, position, block
            return
        sound.close()
    except (soundfile.LibsndfileError, _StoppedEarly):
        pass
    yield from _after(_ffmpeg(content, link, wanted, reached, losses), reached)


def _after(blocks: Placed, seconds: float) -> Placed:
    for rate, position, block in blocks:
        skip = min(max(0, round(seconds * rate) - position), len(block))
        yield rate, position + skip, block[skip:]


def _sphere(content: Content, link: Link, start: float, losses: Losses) -> Placed:
    lines = content.read(0, _SPHERE_HEAD_BYTES).split(b"end_head")[0].decode("latin-1").splitlines()
    fields = {words[0]: words[2] for line in lines if len(words := line.split()) >= 3}
    try:
        header_bytes = int(lines[1])
        rate = int(float(fields["sample_rate"]))
        samples = int(fields.get("sample_count", 0))
        channels = int(fields.get("channel_count", 1))
        width = int(fields.get("sample_n_bytes", 1))
    except (IndexError, KeyError, ValueError, OverflowError):
        raise AudioError("its SPHERE header is damaged") from None
    if header_bytes < 0 or samples < 0:
        raise AudioError("its SPHERE header is damaged")
    check_format(rate, channels, min(samples, 1 << 62) / max(rate, 1))

    coding = fields.get("sample_coding", "pcm")
    if "shorten" not in coding:
        share = max(content.size - header_bytes, 1) / max(samples * channels * width, 1)
        return _soundfile(soundfile.SoundFile(content.open()), replace(link, share=share), start, losses)
    try:
        stream = Shorten(content, header_bytes)
    except AudioError:
        if not coding.startswith("pcm"):
            raise
        stream = None
    if stream is None or (stream.lpc_order and coding.startswith("pcm")):
        # FFmpeg is much faster at linear prediction.
        return _ffmpeg(content, link, Wanted(track=None, folded=False), 0.0, losses)
    blocks = stream.blocks(round(start * rate), link.landmarks.setdefault(None, Landmarks()))
    return _shorten(stream, blocks, rate, samples, losses)


def _shorten(
    stream: Shorten, blocks: Iterator[tuple[int, np.ndarray]], rate: int, promised: int, losses: Losses
) -> Placed:
    end = 0
    for position, block in blocks:
        block = block[: promised - position] if promised else block
        end = position + len(block)
        yield rate, position, block
        if end == promised:
            return
    if promised or not stream.finished:
        losses.missing(end / rate, (promised - end) / rate if promised else None)
