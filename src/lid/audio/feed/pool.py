"""Decoding recordings ahead of their use, in order, on several cores."""

import os
import queue
import signal
import threading
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from lid.audio.feed.recordings import Recording
from lid.audio.feed.worker import End, Message, Worker, WorkerDied, messages
from lid.support.errors import LidError
from lid.support.prefetch import map_ahead

# Small files go to a worker together, since each request waits several times for Python's lock.
_TASK_RECORDINGS = 8
_TASK_BYTES = 1 << 20
_HELD_PIECES = 5  # of one recording in memory; the rest wait on disk
_CRASHES = {getattr(signal, name, 0) for name in ("SIGSEGV", "SIGBUS", "SIGABRT", "SIGFPE", "SIGILL")}


@dataclass
class Decoded:
    """One recording, read to its end. With an ``error`` it has no samples, and stands as one empty piece."""

    samples: int = 0
    error: str = ""
    warnings: tuple[str, ...] = ()
    held: list[np.ndarray] = field(default_factory=list)
    spool: IO[bytes] | None = None

    def pieces(self) -> Iterator[np.ndarray]:
        """Its pieces (samples,). They can be taken once."""
        yield from self.held or [np.zeros(0, np.float32)]
        if self.spool:
            with self.spool:
                size = self.spool.tell()
                self.spool.seek(0)
                while self.spool.tell() < size:
                    yield np.load(self.spool)


class Feed:
    """``workers`` processes, which last until ``close``. With none, the calling thread decodes.

    What does not fit in memory of a long recording waits in a nameless file in ``spool_folder``.
    """

    def __init__(self, workers: int, spool_folder: Path | None = None) -> None:
        self._workers = [Worker() for _ in range(workers)]
        self._idle: queue.LifoQueue[Worker] = queue.LifoQueue()  # so that a small job starts few
        self._spool_folder = spool_folder
        for worker in self._workers:
            self._idle.put(worker)

    def decoded(
        self, recordings: Iterable[Recording], sample_rate: int, cancel: threading.Event | None = None
    ) -> Generator[Decoded, None, None]:
        """Each of ``recordings``, in order. Another thread can set ``cancel`` to break a long one off."""
        cancel = cancel or threading.Event()

        def work(task: Sequence[Recording]) -> list[Decoded]:
            if self._workers:
                return self._in_worker(task, sample_rate, cancel)
            replies = messages(task, sample_rate)
            return [self._collected(replies, cancel) for _ in task]

        with closing(map_ahead(work, _tasks(recordings), len(self._workers))) as results:
            try:
                for result in results:
                    yield from result
            finally:
                cancel.set()

    def close(self) -> None:
        """End the processes."""
        for worker in self._workers:
            worker.stop()

    def _in_worker(
        self, task: Sequence[Recording], sample_rate: int, cancel: threading.Event
    ) -> list[Decoded]:
        """A recording is blamed for a crash only if a fresh worker crashes on it too."""
        worker = self._idle.get()
        done: list[Decoded] = []
        suspect = None
        try:
            while len(done) < len(task):
                replies = worker.messages(task[len(done) :], sample_rate)
                try:
                    while len(done) < len(task):
                        done.append(self._collected(replies, cancel))
                except WorkerDied as death:
                    worker.stop()
                    if suspect == len(done):
                        done.append(_crashed(task[len(done)], death))
                    else:
                        suspect = len(done)
        except BaseException:
            worker.stop()
            raise
        finally:
            self._idle.put(worker)
        return done

    def _collected(self, replies: Iterator[Message], cancel: threading.Event) -> Decoded:
        """The next recording. It is read whole first, since a fault near its end costs all of it."""
        decoded = Decoded()
        while not isinstance(reply := next(replies), End):
            if decoded.held and cancel.is_set():
                raise CancelledError
            decoded.samples += len(reply)
            if len(decoded.held) < _HELD_PIECES:
                decoded.held.append(reply)
            else:
                decoded.spool = decoded.spool or TemporaryFile(dir=self._spool_folder)  # noqa: SIM115
                np.save(decoded.spool, reply)
        decoded.warnings = reply.warnings
        return Decoded(error=reply.error) if reply.error else decoded


def own_cores() -> int:
    """The cores that this process is given by its affinity, its container's quota and Slurm."""
    from joblib import cpu_count  # a tenth of a second, which identifying on a CPU does not need

    return min(cpu_count(), int(os.environ.get("SLURM_CPUS_PER_TASK") or cpu_count()))


def _tasks(recordings: Iterable[Recording]) -> Iterator[list[Recording]]:
    task: list[Recording] = []
    size = 0
    for recording in recordings:
        task.append(recording)
        size += recording.file_bytes
        if len(task) == _TASK_RECORDINGS or size >= _TASK_BYTES:
            yield task
            task = []
            size = 0
    if task:
        yield task


def _crashed(recording: Recording, death: WorkerDied) -> Decoded:
    """Any other death is no fault of the file's, and must not be cached as one."""
    if -death.status in _CRASHES - {0}:
        return Decoded(error=f"{recording.name}: crashes the decoder ({death})")
    raise LidError(
        f"The process that was decoding {recording.name} ended twice ({death}). "
        "If memory is short, lower trainer.workers; 0 decodes in this process."
    )
