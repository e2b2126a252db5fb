"""Writing a part of a recording as a file of its own."""

import hashlib
import io
import os
import re
import tempfile
import wave
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO

import soundfile

from lid.audio.decode import Source, decode
from lid.support.digest import digest
from lid.support.files import atomic, writing

_MAX_NAME_BYTES = 100


def write_cut(source: Source, start: float, end: float, folder: Path, language: str) -> None:
    """``folder/language/NAME_MARK_START-END.wav``, in 16 bits at the recording's own rate.

    The mark tells namesakes apart. No file is replaced: the same audio is not written twice, and that of a
    recording that has changed gets a further mark.
    """
    mark = digest(os.path.abspath(source.path), source.track, source.channel, _fingerprint(source))[:6]
    place = folder / _file_name(language)

    def path_of(mark: str) -> Path:
        return place / f"{_file_name(Path(source.path).stem)}_{mark}_{start:.2f}-{end:.2f}.wav"

    path = path_of(mark)
    part = replace(source, start=start, end=end)
    if os.path.lexists(path):
        with writing(path), tempfile.TemporaryFile(dir=place) as file:
            _write_wav(part, file)
            file.seek(0)
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
            with path.open("rb") as earlier:
                if hashlib.file_digest(earlier, "sha256").hexdigest() != checksum:
                    path = path_of(mark + checksum[:6])
    if not os.path.lexists(path):
        with atomic(path) as temporary, temporary.open("wb") as new:
            _write_wav(part, new)


def _write_wav(part: Source, file: IO[bytes]) -> None:
    """Through Python's own file, since libsndfile does not pass on why the system refused a write."""
    blocks = decode(part)
    rate, first = next(blocks)
    with wave.open(file, "wb") as writer:
        writer.setparams((first.shape[1], 2, rate, 0, "NONE", ""))
        for _, block in chain([(rate, first)], blocks):
            samples = io.BytesIO()
            soundfile.write(samples, block.clip(-1, 1), rate, "PCM_16", format="RAW")
            writer.writeframesraw(samples.getbuffer())


def _fingerprint(source: Source) -> object:
    """Pipes all have one name."""
    content = source.content
    return content and (content.size, content.read(content.size // 2, 256).hex())


def _file_name(text: str) -> str:
    """A name that stays inside its folder."""
    short = text.encode(errors="replace")[:_MAX_NAME_BYTES].decode(errors="ignore")
    return re.sub(r'^[.\s]+|[\x00-\x1f/\\:*?"<>|]', "_", short) or "_"
