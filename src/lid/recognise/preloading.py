"""Decoding the first short files while torch is imported and the model is loaded, which takes seconds."""

import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np

from lid.audio.limits import Blocks
from lid.recognise.inputs import Recording
from lid.support.errors import AudioError

_MAX_FILE_BYTES = 8 << 20  # a larger file is probably sought, and not read through
_ROOM_BYTES = 64 << 20  # for the samples of all of them

_Block = tuple[int, np.ndarray]


@contextmanager
def preloading(recordings: Sequence[Recording]) -> Iterator[None]:
    """During the block, a thread decodes ``recordings`` in turn. They give the same audio either way."""
    is_over = threading.Event()
    thread = threading.Thread(target=_decode, args=(recordings, is_over), name="lid-preloading")
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def _decode(recordings: Sequence[Recording], is_over: threading.Event) -> None:
    room = _ROOM_BYTES
    for recording in filter(_is_small_file, recordings):
        blocks: list[_Block] = []
        warnings: list[str] = []
        with suppress(AudioError):  # it comes again when the recording has its turn
            for block in recording.blocks(warnings):
                room -= block[1].nbytes
                if room < 0 or is_over.is_set():
                    return
                blocks.append(block)
            recording.blocks = partial(_replayed, blocks, warnings)


def _is_small_file(recording: Recording) -> bool:
    path = recording.source.path if recording.source else ""
    return os.path.isfile(path) and os.path.getsize(path) <= _MAX_FILE_BYTES


def _replayed(blocks: list[_Block], warnings: list[str], found: list[str]) -> Blocks:
    yield from blocks
    found += warnings
