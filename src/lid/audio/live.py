"""Audio that is still arriving: a WAV stream or bare samples, handed on as they come."""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Literal

import numpy as np

from lid.audio.limits import Blocks, check_format
from lid.audio.surround import names_of_mask, stereo_gains
from lid.support.errors import AudioError

Encoding = Literal["s16le", "f32le", "mulaw", "alaw"]

_BLOCK_SECONDS = 0.25
_READ_BYTES = 1 << 16
_MAX_HEADER_BYTES = 1 << 20
_INTEGER, _FLOAT, _ALAW, _MULAW, _EXTENSIBLE = 1, 3, 6, 7, 0xFFFE  # WAV's format tags
_WIDTHS = {_INTEGER: (1, 2, 3, 4), _FLOAT: (4, 8), _ALAW: (1,), _MULAW: (1,)}
_MIN_OPEN_SIZE = 0x7F000000  # a program that writes to a pipe states about 2 or 4 GiB, or 0
_BARE = {"s16le": (_INTEGER, 2), "f32le": (_FLOAT, 4), "mulaw": (_MULAW, 1), "alaw": (_ALAW, 1)}
_SIGNATURE_BYTES = 12
_WAV_START = re.compile(rb"R(?:IFF|F64)....WAVE", re.DOTALL)
_WAV_TEMPLATES = (b"RIFF\0\0\0\0WAVE", b"RF64\0\0\0\0WAVE")
_TAGS = re.compile(rb"\0?[A-Za-z][\w ]{3}(..[\0-\x0f]\0)", re.DOTALL)  # a chunk after the samples
# Taken for bare samples, these would be noise, and get an answer.
_ENCODED = {
    "Ogg": rb"OggS",
    "FLAC": rb"fLaC",
    "MP3": rb"ID3[\x02-\x04]",
    "WebM or Matroska": rb"\x1a\x45\xdf\xa3",
    "MP4": rb"....ftyp",
    "AIFF": rb"FORM",
    "AU": rb"\.snd",
    "SPHERE": rb"NIST",
    "AMR": rb"#!AMR",
}
_JUDGED_WORDS = 64  # of four bytes, not zero, that tell floats from integers
_FLOAT_RANGE = (1e-9, 4.0)
_FLOAT_SHARE = 0.75
_ADVICE = "Send WAV or 16-bit samples, as from: ffmpeg -i INPUT -f wav -"


@dataclass(frozen=True)
class _Format:
    rate: int
    channels: int = 1
    tag: int = _INTEGER
    width: int = 2  # bytes of one sample
    mask: int = 0  # of the loudspeakers


class LiveDecoder:
    """From bytes in pieces of any size to blocks ``(rate, float32 (samples, channels))`` of 0.25 s at most.

    A WAV header gives the format, and may come again before every chunk. With none, the bytes are mono
    samples in ``encoding`` at ``rate``. With ``fold``, surround sound comes as stereo.
    """

    def __init__(self, encoding: Encoding | None = None, rate: int | None = None, fold: bool = True) -> None:
        tag, width = _BARE[encoding or "s16le"]
        usual_rate = 8000 if tag in (_MULAW, _ALAW) else 16_000
        self._form = _Format(usual_rate if rate is None else rate, tag=tag, width=width)
        check_format(self._form.rate, 1)
        self.warnings: list[str] = []
        self._fold = fold
        self._pending = b""
        self._taken = 0  # bytes of samples
        self._stated = math.inf  # bytes of samples that the last header still promises
        self._judged: list[float] | None = None if encoding else []

    @property
    def rate(self) -> int:
        """As far as is known yet."""
        return self._form.rate

    def blocks(self, data: bytes) -> Blocks:
        """Those that ``data`` completes. Empty ``data`` ends the stream."""
        self._pending += data
        while self._pending and (len(self._pending) >= _SIGNATURE_BYTES or self._is_midway or not data):
            before = len(self._pending)
            if _WAV_START.match(self._pending):
                self._take_header(has_ended=not data)
            elif self._stated > 0 or not self._pass_tags():
                yield from self._take_samples(has_ended=not data)
            if len(self._pending) == before:
                return

    @property
    def _is_midway(self) -> bool:
        return self._taken > 0 and self._stated > 0

    def _take_header(self, has_ended: bool) -> None:
        header = _wav_header(self._pending)
        if header is None and (len(self._pending) > _MAX_HEADER_BYTES or (has_ended and not self._taken)):
            raise AudioError(f"The stream's WAV header is damaged or cut short. {_ADVICE}")
        if header is None:
            return
        form, offset, stated = header
        check_format(form.rate, form.channels)
        if self._taken and (form.rate, form.channels) != (self._form.rate, self._form.channels):
            raise AudioError("A later WAV header changes the stream's rate or channels. Begin a new stream.")
        self._form = form
        self._stated = stated if 0 < stated < _MIN_OPEN_SIZE else math.inf
        self._pending = self._pending[offset:]
        self._judged = None

    def _pass_tags(self) -> bool:
        """After the stated samples. False where more samples follow, and not tags or a byte of padding."""
        if self._pending == b"\0" or self._pending.startswith((b"\0RIFF", b"\0RF64")):
            self._pending = self._pending[1:]
        elif tags := _TAGS.match(self._pending):
            end = tags.end() + int.from_bytes(tags[1], "little")
            self._pending = self._pending[end:] if end <= len(self._pending) else self._pending
        else:
            self._stated = math.inf
        return self._stated <= 0

    def _take_samples(self, has_ended: bool) -> Iterator[tuple[int, np.ndarray]]:
        if not self._taken and self._stated == math.inf:
            _refuse_encoded(self._pending)
        if self._judged is not None:
            self._notice_floats()
        form = self._form
        header = _WAV_START.search(self._pending)
        end = header.start() if header else len(self._pending) - (0 if has_ended else _begun(self._pending))
        end = int(min(end, self._stated))
        frame_bytes = form.width * form.channels
        whole = end - end % frame_bytes
        samples = _samples(self._pending[:whole], form)
        used = end if header or end == self._stated else whole  # half a sample waits, unless nothing follows
        self._pending = self._pending[used:]
        self._taken += used
        self._stated -= used
        if self._fold and (gains := stereo_gains(names_of_mask(form.mask, form.channels))) is not None:
            samples = samples @ gains
        size = int(_BLOCK_SECONDS * form.rate)
        for first in range(0, len(samples), size):
            yield form.rate, samples[first : first + size]

    def _notice_floats(self) -> None:
        """A browser's samples are floats. Pairs of 16-bit samples, read so, are nearly all tiny or huge."""
        assert self._judged is not None
        offset = -self._taken % 4
        aligned = self._pending[offset:]
        words = np.frombuffer(aligned, "<f4", len(aligned) // 4)
        self._judged += np.abs(words[words.view("<u4") << 1 != 0])[:_JUDGED_WORDS].tolist()
        if len(self._judged) < _JUDGED_WORDS:
            return
        least, most = _FLOAT_RANGE
        if np.mean([least < size < most for size in self._judged]) > _FLOAT_SHARE:
            self._form = replace(self._form, tag=_FLOAT, width=4)
            self._pending = aligned
            self.warnings.append(
                "its samples look like 32-bit floats, and are read so; name the encoding f32le"
            )
        self._judged = None


def _begun(data: bytes) -> int:
    """How many of the last bytes may be the beginning of a WAV header."""
    for count in range(min(len(data), _SIGNATURE_BYTES - 1), 0, -1):
        if any(_WAV_START.match(data[-count:] + template[count:]) for template in _WAV_TEMPLATES):
            return count
    return 0


def _refuse_encoded(head: bytes) -> None:
    for name, signature in _ENCODED.items():
        if re.match(signature, head, re.DOTALL):
            raise AudioError(f"The stream is {name}, which cannot be read live. {_ADVICE}")


def live_blocks(file: IO[bytes], decoder: LiveDecoder) -> Blocks:
    """Those of a file, which may be endless, as soon as they arrive."""
    read_some = getattr(file, "read1", file.read)  # read would wait until it has all that is asked for
    while data := read_some(_READ_BYTES):
        yield from decoder.blocks(data)
    yield from decoder.blocks(b"")


def mulaw_table() -> np.ndarray:
    """The sample (256,) of each µ-law byte, by ITU-T G.711."""
    code = ~np.arange(256) & 0xFF
    magnitude = (((code & 15) * 8 + 132) << (code >> 4 & 7)) - 132
    return (np.where(code & 128, -magnitude, magnitude) / 32768).astype(np.float32)


def _alaw_table() -> np.ndarray:
    code = np.arange(256) ^ 0x55
    segment = code >> 4 & 7
    step = (code & 15) * 16 + 8
    magnitude = np.where(segment, (step + 256) << np.maximum(segment - 1, 0), step)
    return (np.where(code & 128, magnitude, -magnitude) / 32768).astype(np.float32)


def _wav_header(data: bytes) -> tuple[_Format, int, int] | None:
    """The format, where the samples begin, and their stated bytes. None if ``data`` ends before them."""
    form = None
    offset = _SIGNATURE_BYTES
    while offset + 8 <= len(data):
        name, size = struct.unpack_from("<4sI", data, offset)
        offset += 8
        if name == b"data" and form:
            return form, offset, size
        if name == b"fmt " and 16 <= size <= len(data) - offset:
            form = _wav_format(data[offset : offset + size])
        offset += size + size % 2
    return None


def _wav_format(body: bytes) -> _Format:
    tag, channels, rate, _, frame_bytes = struct.unpack_from("<HHIIH", body)
    mask = 0
    if tag == _EXTENSIBLE:
        mask = int.from_bytes(body[20:24], "little")
        tag = int.from_bytes(body[24:26], "little")
    width = frame_bytes // max(channels, 1)
    if width not in _WIDTHS.get(tag, ()):
        raise AudioError(f"The stream's WAV encoding ({tag:#x}) cannot be read live. {_ADVICE}")
    return _Format(rate, channels, tag, width, mask)


def _samples(data: bytes, form: _Format) -> np.ndarray:
    octets = np.frombuffer(data, np.uint8)
    samples: np.ndarray
    if form.tag == _FLOAT:
        samples = np.frombuffer(data, f"<f{form.width}").astype(np.float32)
        if not np.isfinite(samples).all():
            raise AudioError("The stream holds samples that are NaN or infinite")
    elif form.tag != _INTEGER:
        samples = (mulaw_table() if form.tag == _MULAW else _alaw_table())[octets]
    elif form.width == 1:
        samples = octets.astype(np.float32) / 128 - 1
    else:
        widened = np.zeros((len(data) // form.width, 4), np.uint8)
        widened[:, -form.width :] = octets.reshape(-1, form.width)
        samples = widened.view("<i4").astype(np.float32) / 2**31
    return samples.reshape(-1, form.channels)
