"""Decoding files in other processes, ahead of a GPU that one core could not keep busy."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import groupby, islice, tee

import numpy as np

from lid.audio.decode import seekable_seconds
from lid.audio.feed.pool import Feed
from lid.audio.feed.recordings import Clip
from lid.audio.waveform import PIECE_SECONDS
from lid.recognise.inputs import Recording
from lid.support.errors import AudioError

_WITHOUT_WORKERS = 8  # the first recordings, so that a small call starts no process
_MOST_SECONDS = 600


@dataclass(frozen=True)
class _IfShort:
    """A ``clip`` of under ``most_seconds``. A longer one gives no piece, and is read in its turn."""

    clip: Clip
    most_seconds: float

    @property
    def name(self) -> str:
        return self.clip.name

    @property
    def file_bytes(self) -> int:
        return self.clip.file_bytes

    def pieces(self, sample_rate: int, warnings: list[str] | None = None) -> Iterator[np.ndarray]:
        with suppress(AudioError):  # decoding reports it
            if seekable_seconds(self.clip.source) >= self.most_seconds:
                return
        pieces = list(islice(self.clip.pieces(sample_rate, warnings), _MOST_SECONDS // PIECE_SECONDS + 1))
        if sum(map(len, pieces)) < self.most_seconds * sample_rate:
            yield from pieces


def decoded_ahead(
    recordings: Iterable[Recording], feed: Feed, sample_rate: int, min_seek_seconds: float
) -> Generator[Recording, None, None]:
    """The same ``recordings``. The short files among them have been ``decoded``, or have their ``error``."""
    remaining = (_with_feed(recording, feed) for recording in recordings)
    yield from islice(remaining, _WITHOUT_WORKERS)
    most = min(_MOST_SECONDS, min_seek_seconds)
    for are_files, alike in groupby(remaining, _is_file):
        yield from _decoded(alike, feed, sample_rate, most) if are_files else alike  # noqa: B031


def _decoded(
    files: Iterable[Recording], feed: Feed, sample_rate: int, most_seconds: float
) -> Iterator[Recording]:
    ahead, behind = tee(files)
    wanted = (_IfShort(Clip(one.source), most_seconds) for one in ahead if one.source)
    with closing(feed.decoded(wanted, sample_rate)) as results:
        for result, recording in zip(results, behind):
            recording.error = result.error or None
            if result.samples:
                recording.decoded = (list(result.pieces()), result.warnings)
            yield recording


def _with_feed(recording: Recording, feed: Feed) -> Recording:
    recording.feed = feed if _is_file(recording) else None
    return recording


def _is_file(recording: Recording) -> bool:
    return bool(recording.source and recording.source.content is None and not recording.error)
