"""Decode any supported file, recognised by its content, into a stream of sample blocks."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from lid.audio.integrity import missing_bytes
from lid.audio.limits import MAX_SAMPLE_RATE, Blocks, check_format
from lid.audio.source import Source, as_source, is_encoded
from lid.support.errors import AudioError

__all__ = [
    "MAX_SAMPLE_RATE",
    "Blocks",
    "Source",
    "Track",
    "as_source",
    "check_format",
    "decode",
    "is_encoded",
    "tracks",
]

MAX_SHORTEN_SAMPLES = 120_000_000  # shorten µ-law is decoded whole: two channels of two hours at 8 kHz

_BLOCK_SAMPLES = 1 << 20
_HEAD_BYTES = 1 << 16
_SOUNDFILE_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"fLaC", b"OggS", b".snd", b"caff")
# Containers that hold their own sound. Playlists are left out: they would open other files or URLs.
_CONTAINERS = "aac,ac3,aiff,amr,ape,asf,avi,caf,flac,flv,matroska,mov,mp3,mpeg,mpegts,nistsphere,ogg,wav,wv"
_SEEK_MARGIN_SECONDS = 5.0  # lossy decoders need a run-in

Placed = Iterator[tuple[int, int, np.ndarray]]  # rate, index of the first sample, block


@dataclass(frozen=True)
class Track:
    """One sound track. ``number`` is what ``Source.track`` takes."""

    number: int
    channels: int
    default: bool = True
    language: str | None = None


def tracks(source: Source) -> list[Track]:
    """The sound tracks of a recording."""
    _, block = next(decode(Source(source.path)))
    return [Track(0, block.shape[1])]


class _File(io.BufferedReader):
    def seek(self, offset: int, whence: int = 0, /) -> int:
        """A damaged header can ask for an impossible place. A C callback would print the traceback."""
        try:
            return super().seek(offset, whence)
        except OSError:
            return super().seek(0, io.SEEK_END)


def decode(source: Source, warnings: list[str] | None = None) -> Blocks:
    """Yield ``(sample rate, float32 samples of shape (samples, channels))`` in order."""
    try:
        yield from _cut(source)
    except AudioError as error:
        raise AudioError(f"{source.path}: {error}") from None
    except (OSError, ValueError) as error:
        raise AudioError(f"{source.path}: {getattr(error, 'strerror', None) or error}") from None
    except soundfile.LibsndfileError as error:
        raise AudioError(f"{source.path}: damaged or truncated ({error.error_string})") from None


def _cut(source: Source) -> Blocks:
    found = False
    for rate, position, block in _open(Path(source.path), source.start):
        check_format(rate, block.shape[1], position / rate)
        if source.channel is not None:
            if source.channel >= block.shape[1]:
                raise AudioError(f"has no channel {source.channel}: it has {block.shape[1]}, counted from 0")
            block = block[:, source.channel, None]
        last = len(block) if source.end is None else round(source.end * rate) - position
        part = block[max(0, round(source.start * rate) - position) : max(0, last)]
        if not np.isfinite(part).all():
            raise AudioError("holds samples that are NaN or infinite")
        if len(part):
            found = True
            yield rate, part
        if source.end is not None and last <= len(block):
            break
    if not found:
        raise AudioError(f"holds no audio after {source.start:g} s" if source.start else "holds no audio")


def _open(path: Path, start: float) -> Placed:
    """Blocks from ``start`` seconds or earlier."""
    if not path.is_file():
        raise AudioError("is not a regular file" if path.exists() else "no such file")
    status = path.stat()
    with _File(io.FileIO(path)) as file:
        head = file.read(_HEAD_BYTES)
        file.seek(0)
        if not head:
            raise AudioError("the file is empty")
        if missing_bytes(path, head, status.st_size):
            raise AudioError("truncated: its header promises more audio than the file holds")
        if head.startswith(b"NIST_1A"):
            yield from _sphere(file, path, head, start)
        elif head[:4] in _SOUNDFILE_MAGIC and _soundfile_reads(file):
            yield from (_ogg if head[:4] == b"OggS" else _soundfile)(file, start)
        else:
            yield from _ffmpeg(file, start)


def _soundfile_reads(file: BinaryIO) -> bool:
    try:
        with soundfile.SoundFile(file) as sound:
            # A streamed file states no length, which FFmpeg copes with.
            return bool(0 < sound.frames < 1 << 62)
    except soundfile.LibsndfileError:
        return False
    finally:
        file.seek(0)


def _soundfile(file: BinaryIO, start: float) -> Placed:
    with soundfile.SoundFile(file) as sound:
        check_format(sound.samplerate, sound.channels, sound.frames / sound.samplerate)
        position = min(round(start * sound.samplerate), sound.frames) if sound.seekable() else 0
        if position == sound.frames:
            return
        if position:
            sound.seek(position)
        size = min(_BLOCK_SAMPLES // sound.channels, 4 * sound.samplerate)
        while len(block := sound.read(size, dtype="float32", always_2d=True)):
            yield sound.samplerate, position, block
            position += len(block)
        if position < sound.frames - sound.samplerate // 10:
            raise AudioError("truncated: its header promises more audio than the file holds")


def _ogg(file: BinaryIO, start: float) -> Placed:
    """libsndfile stops at a page whose timestamp is uneven, as converters write them; FFmpeg reads on."""
    reached = 0
    try:
        for rate, position, block in _soundfile(file, start):
            reached = position + len(block)
            yield rate, position, block
    except soundfile.LibsndfileError:
        file.seek(0)
        stated = soundfile.info(file)
        file.seek(0)
        for rate, position, block in _ffmpeg(file, start, stated.duration, stated.samplerate):
            if (skip := max(0, reached - position)) < len(block):
                yield rate, position + skip, block[skip:]


def _sphere(file: BinaryIO, path: Path, head: bytes, start: float) -> Placed:
    lines = head.split(b"end_head")[0].decode("latin-1").splitlines()
    fields = {words[0]: words[2] for line in lines if len(words := line.split()) >= 3}
    try:
        header_bytes, rate = int(lines[1]), int(float(fields["sample_rate"]))
        samples, channels = int(fields.get("sample_count", 0)), int(fields.get("channel_count", 1))
        width = int(fields.get("sample_n_bytes", 1))
    except (IndexError, KeyError, ValueError, OverflowError):
        raise AudioError("its SPHERE header is damaged") from None
    check_format(rate, channels, min(samples, 1 << 62) / max(rate, 1))
    coding, status = fields.get("sample_coding", "pcm"), path.stat()
    if "shorten" not in coding:
        if header_bytes + samples * channels * width > status.st_size:
            raise AudioError("truncated: its header promises more audio than the file holds")
        yield from _soundfile(file, start)
    elif coding.startswith("pcm"):
        yield from _ffmpeg(file, 0.0, promised=samples / rate)
    else:
        if max(samples * channels, status.st_size) > MAX_SHORTEN_SAMPLES:
            raise AudioError(f"more than {MAX_SHORTEN_SAMPLES} shorten samples; convert it with sph2pipe")
        yield from _soundfile(io.BytesIO(_unshorten(path, status.st_mtime_ns, status.st_size)), start)


@lru_cache(maxsize=1)  # a manifest lists the segments of one call together
def _unshorten(path: Path, *version: int) -> bytes:
    import desphere

    try:
        return bytes(desphere.transcode_bytes(path.read_bytes()))
    except (desphere.DesphereError, IndexError, OverflowError, MemoryError, ZeroDivisionError) as error:
        raise AudioError(f"its shorten stream is damaged or truncated ({error})") from None


def _ffmpeg(file: BinaryIO, start: float, promised: float = 0.0, to_rate: int | None = None) -> Placed:
    import av

    class Nameless:
        """Hides the name, so that the suffix cannot sway FFmpeg's probe."""

        read, seek, tell = file.read, file.seek, file.tell

    position, rate, opened = 0, 1, False
    try:
        options = {"format_whitelist": _CONTAINERS}
        with av.open(Nameless(), "r", container_options=options, metadata_errors="ignore") as container:
            if not container.streams.audio or container.streams.audio[0].codec_context is None:
                raise AudioError("has no sound track that can be decoded")
            stream, opened = container.streams.audio[0], True
            tick = stream.time_base or 1
            if "mov" in container.format.name and stream.duration:
                promised = float(stream.duration * tick)
            rate = stream.rate
            check_format(rate, stream.channels, promised)
            origin = stream.start_time or 0
            seeking = start > 12 * _SEEK_MARGIN_SECONDS
            if seeking:
                container.seek(origin + int((start - _SEEK_MARGIN_SECONDS) / tick), stream=stream)
            converter = None
            for frame in container.decode(stream):
                if converter is None:
                    # Packed, because PyAV's planar frames hold at most eight channels.
                    rate = to_rate or frame.sample_rate
                    converter = av.AudioResampler(format="flt", rate=rate)
                    position = round((frame.pts - origin) * tick * rate) if seeking and frame.pts else 0
                for converted in converter.resample(frame):
                    block = converted.to_ndarray().reshape(converted.samples, -1)
                    yield rate, position, block
                    position += len(block)
    except av.FFmpegError as error:
        # A tag or a broken last frame after good audio is common in MP3 files, and harmless.
        if not (opened and position and not file.read(1)):
            cause = "damaged or truncated" if opened else "not audio in a known format, or truncated"
            raise AudioError(f"{cause} ({error.strerror})") from None
    if position / rate < 0.98 * promised - 0.1:
        raise AudioError("truncated: its header promises more audio than the file holds")
