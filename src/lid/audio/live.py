"""Audio that is still arriving: a WAV stream or bare samples, handed on as they come."""

import struct
from dataclasses import dataclass
from typing import IO

import numpy as np

from lid.audio.limits import Blocks, check_format
from lid.audio.surround import names_of_mask, stereo_gains
from lid.support.errors import AudioError

_BLOCK_SECONDS = 0.25
_MAX_HEADER_BYTES = 1 << 20
_INTEGER, _FLOAT, _ALAW, _MULAW, _EXTENSIBLE = 1, 3, 6, 7, 0xFFFE  # WAV's format tags
_WIDTHS = {_INTEGER: (1, 2, 3, 4), _FLOAT: (4, 8), _ALAW: (1,), _MULAW: (1,)}
_MIN_OPEN_SIZE = 0x7F000000  # a program that writes to a pipe states about 2 or 4 GiB, or 0
# Taken for bare samples, these would be noise, and get an answer.
_ENCODED = (b"OggS", b"fLaC", b"ID3\x03", b"ID3\x04", b"\x1a\x45\xdf\xa3", b"FORM", b".snd", b"NIST", b"#!AM")
_ADVICE = "Send WAV or 16-bit samples, as from: ffmpeg -i INPUT -f wav -"


@dataclass(frozen=True)
class _Format:
    rate: int
    channels: int = 1
    tag: int = _INTEGER
    width: int = 2  # bytes of one sample
    mask: int = 0  # of the loudspeakers


def live_blocks(file: IO[bytes], raw_rate: int = 16_000, *, fold: bool = True) -> Blocks:
    """Yield ``(rate, float32 (samples, channels))`` as soon as they arrive, a quarter second at most.

    ``file`` holds a WAV stream, or else little-endian 16-bit mono samples at ``raw_rate``. It may be endless.
    With ``fold``, surround sound comes as stereo.
    """
    pending = _exactly(file, 12)
    remaining = float("inf")
    if pending[:4] in (b"RIFF", b"RF64") and pending[8:] == b"WAVE":
        form, stated_bytes = _wav_header(file)
        pending = b""
        if 0 < stated_bytes < _MIN_OPEN_SIZE:
            remaining = stated_bytes
    elif pending.startswith(_ENCODED) or pending[4:8] == b"ftyp":
        raise AudioError(f"The stream is in a format that cannot be read live. {_ADVICE}")
    else:
        form = _Format(raw_rate)
    check_format(form.rate, form.channels)

    gains = stereo_gains(names_of_mask(form.mask, form.channels)) if fold else None
    frame_bytes = form.width * form.channels
    block_bytes = int(_BLOCK_SECONDS * form.rate) * frame_bytes
    read_some = getattr(file, "read1", file.read)  # read would wait until the block is full
    while True:
        whole = len(pending) - len(pending) % frame_bytes
        if whole:
            block = _samples(pending[:whole], form)
            yield form.rate, block if gains is None else block @ gains
        arrived = read_some(int(min(block_bytes, remaining))) if remaining else b""
        if not arrived:
            return
        remaining -= len(arrived)
        pending = pending[whole:] + arrived


class BareSamples:
    """Mono samples with no header, from frames of any size. ``encoding`` is s16le, mulaw or alaw."""

    def __init__(self, encoding: str, rate: int) -> None:
        tag = {"s16le": _INTEGER, "mulaw": _MULAW, "alaw": _ALAW}[encoding]
        self._form = _Format(rate, tag=tag, width=2 if tag == _INTEGER else 1)
        self._pending = b""

    def blocks(self, data: bytes) -> list[np.ndarray]:
        """(samples, 1), a quarter second at most. Half a sample waits for the next frame."""
        data = self._pending + data
        whole = len(data) - len(data) % self._form.width
        self._pending = data[whole:]
        samples = _samples(data[:whole], self._form)
        size = int(_BLOCK_SECONDS * self._form.rate)
        return [samples[first : first + size] for first in range(0, len(samples), size)]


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


def _exactly(file: IO[bytes], count: int) -> bytes:
    data = b""
    while len(data) < count and (more := file.read(count - len(data))):
        data += more
    return data


def _wav_header(file: IO[bytes]) -> tuple[_Format, int]:
    """Read up to the first sample. Returns the format and the stated bytes of audio."""
    form = None
    allowance = _MAX_HEADER_BYTES
    while len(chunk := _exactly(file, 8)) == 8:
        name, size = struct.unpack("<4sI", chunk)
        if name == b"data" and form:
            return form, size
        allowance -= 8 + size
        if allowance < 0:
            break
        body = _exactly(file, size + size % 2)
        if name == b"fmt " and len(body) >= 16:
            form = _wav_format(body)
    raise AudioError(f"The stream's WAV header is damaged or cut short. {_ADVICE}")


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
