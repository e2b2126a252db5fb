"""A process that decodes: both its own loop, and the handle by which its parent talks to it.

It is a fresh interpreter that imports this module and nothing of its caller's. So, unlike a process of
``multiprocessing``, it needs no ``__main__`` guard, works from a notebook, and inherits neither CUDA nor
threads. It ends when its standard input does, however its parent has ended.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lid.audio.feed.recordings import Recording
from lid.support.errors import AudioError

_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from lid.audio.feed.worker import serve; serve()"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_LEFT_TO_THE_PARENT = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")  # a scheduler sends them to every process
_PIPE_BYTES = 1 << 20  # a clip then passes in one read, and not in ten that each wait for Python's lock


class End(NamedTuple):
    """Follows a recording's pieces. ``error`` says why it cannot be read, and ``warnings`` what was lost."""

    error: str = ""
    warnings: tuple[str, ...] = ()


Message = np.ndarray | End


class WorkerDied(Exception):
    """``status`` is the exit status, or minus the number of the signal."""

    def __init__(self, status: int) -> None:
        super().__init__(signal.strsignal(-status) if status < 0 else f"exit status {status}")
        self.status = status


def messages(recordings: Sequence[Recording], sample_rate: int) -> Iterator[Message]:
    """Each recording's pieces (samples,), and then its ``End``."""
    for recording in recordings:
        warnings: list[str] = []
        try:
            yield from recording.pieces(sample_rate, warnings)
        except AudioError as error:
            yield End(error=str(error))
        else:
            yield End(warnings=tuple(dict.fromkeys(warnings)))


class Worker:
    """The parent's side. The process starts when it is first needed, and again after ``stop``."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def messages(self, recordings: Sequence[Recording], sample_rate: int) -> Iterator[Message]:
        """As the function of this name. Whoever leaves some of them unread must ``stop`` the worker."""
        request = pickle.dumps((recordings, sample_rate))
        process = self._process = self._process or _start()
        assert process.stdin and process.stdout
        unfinished = len(recordings)
        with suppress(OSError):  # a dead worker is noticed in reading
            process.stdin.write(request)
            process.stdin.flush()
        while unfinished:
            try:
                message = pickle.load(process.stdout)
            except (EOFError, pickle.UnpicklingError):
                raise WorkerDied(process.wait()) from None
            if isinstance(message, Exception):
                raise message
            unfinished -= isinstance(message, End)
            yield message

    def stop(self) -> None:
        """End the process, whatever it is doing."""
        process, self._process = self._process, None
        if process:
            with suppress(BrokenPipeError), process:  # closes the pipes, and waits
                process.kill()


def _start() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | _ONE_THREAD,
        start_new_session=True,  # Ctrl-C would otherwise reach it in the middle of its imports
    )


def serve() -> None:
    """The whole life of a worker."""
    for name in _LEFT_TO_THE_PARENT:
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # what a library prints would corrupt the replies
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):  # a user's pipes have a quota
            fcntl.fcntl(replies, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    requests: queue.SimpleQueue[tuple[Sequence[Recording], int]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    with suppress(BrokenPipeError):
        while True:
            for reply in _replies(*requests.get()):
                pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
                replies.flush()
    os._exit(0)


def _listen(requests: queue.SimpleQueue[tuple[Sequence[Recording], int]]) -> None:
    """In a thread of its own, so that the parent's end is noticed even while a decoder hangs."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    except (EOFError, pickle.UnpicklingError):
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        os._exit(1)


def _replies(recordings: Sequence[Recording], sample_rate: int) -> Iterator[Message | Exception]:
    try:
        yield from messages(recordings, sample_rate)
    except Exception as error:
        error.add_note(f"In a decoding process:\n{traceback.format_exc()}")
        yield error
