"""Writing a part of a recording as a file of its own."""

import os
import re
from dataclasses import replace
from itertools import chain
from pathlib import Path

import soundfile

from lid.audio.decode import Source, decode
from lid.support.digest import digest
from lid.support.files import atomic

_MAX_NAME_BYTES = 100


def write_cut(source: Source, start: float, end: float, folder: Path, language: str) -> None:
    """``folder/language/NAME_MARK_START-END.wav``, in 16 bits at the recording's own rate.

    The mark tells namesakes apart. A file that is there is left alone, so a run can be repeated and no
    original is ever replaced.
    """
    mark = digest(os.path.abspath(source.path), source.track, source.channel, _fingerprint(source))[:6]
    name = f"{_file_name(Path(source.path).stem)}_{mark}_{start:.2f}-{end:.2f}.wav"
    path = folder / _file_name(language) / name
    if os.path.lexists(path):
        return
    blocks = decode(replace(source, start=start, end=end))
    rate, first = next(blocks)
    with (
        atomic(path) as temporary,
        soundfile.SoundFile(temporary, "w", rate, first.shape[1], "PCM_16", format="WAV") as file,
    ):
        for _, block in chain([(rate, first)], blocks):
            file.write(block.clip(-1, 1))


def _fingerprint(source: Source) -> object:
    """Pipes all have one name."""
    content = source.content
    return content and (content.size, content.read(content.size // 2, 256).hex())


def _file_name(text: str) -> str:
    """A name that stays inside its folder."""
    short = text.encode(errors="replace")[:_MAX_NAME_BYTES].decode(errors="ignore")
    return re.sub(r'^[.\s]+|[\x00-\x1f/\\:*?"<>|]', "_", short) or "_"
