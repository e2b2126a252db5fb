"""A shard's answers, appended a line at a time. A kill or a full disk can spoil only the last line."""

import json
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

from lid.support.errors import LidError
from lid.support.files import writing
from lid.support.languages import iso_639_2

_SYNC_SECONDS = 10.0  # of answers that a power cut may cost; a kill costs none


class Answer(NamedTuple):
    """What was found for the manifest's ``row``, counted from 0.

    The answers of a folder of format 1 end at ``warnings``. ``unused`` keeps its place in a line.
    A span is its start and end within the row, its language and its probability.
    """

    row: int
    unused: int
    language: str | None
    probability: float | None
    reason: str | None
    speech_seconds: float
    unreadable: bool
    warnings: list[str]
    duration: float | None = None
    runner_up: str | None = None
    runner_up_probability: float | None = None
    estimated: bool = False
    spans: Sequence[tuple[float, float, str | None, float | None]] = ()

    @property
    def iso_639_2(self) -> str | None:
        """The language as media files tag it."""
        return iso_639_2(self.language) if self.language else None


class Journal:
    """Open for appending. ``count`` answers are in it."""

    def __init__(self, path: Path, file: BinaryIO, count: int) -> None:
        self.path = path
        self.count = count
        self._file = file
        self._synced = time.monotonic()

    def append(self, answer: Answer) -> None:
        """The answer has reached the system when this returns."""
        line = (json.dumps(answer) + "\n").encode()
        with writing(self.path):
            while line:
                line = line[self._file.write(line) :]
        self.count += 1
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            self.sync()

    def sync(self) -> None:
        """Wait until the answers are on the disk."""
        with writing(self.path):
            os.fsync(self._file.fileno())
        self._synced = time.monotonic()


@contextmanager
def appending(path: Path, rows: Iterable[int]) -> Iterator[Journal]:
    """The journal of a shard that takes ``rows``, cut back to its last whole answer."""
    count = size = 0
    with writing(path):
        path.touch()
        with path.open("rb") as written:
            for row, line in zip(rows, written):
                if _parsed(line, row) is None:
                    break
                count += 1
                size += len(line)
        os.truncate(path, size)
        file = path.open("ab", buffering=0)
    with file:
        journal = Journal(path, file, count)
        yield journal
        journal.sync()


def read_answers(path: Path, offset: int, rows: range) -> tuple[list[Answer], int]:
    """The answers for ``rows``, which begin at byte ``offset`` of a finished journal, and where they end."""
    try:
        with path.open("rb") as file:
            file.seek(offset)
            answers = [answer for row in rows if (answer := _parsed(file.readline(), row))]
            if len(answers) == len(rows):
                return answers, file.tell()
    except OSError:
        pass
    raise LidError(f"{path} is missing or damaged. Run the command again without --shard to repair it.")


def _parsed(line: bytes, row: int) -> Answer | None:
    try:
        answer = Answer(*json.loads(line))
    except (ValueError, TypeError):
        return None
    return answer if answer.row == row and line.endswith(b"\n") else None
