"""``lid COMMAND``. A command's module is imported only when it runs, so ``identify`` starts quickly."""

import atexit
import ctypes
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec

from lid import __version__
from lid.support.console import printable
from lid.support.errors import LidError, suggest
from lid.support.files import system_error
from lid.support.packages import FULL_INSTALL, importing
from lid.support.tasks import ReportedElsewhere

COMMANDS = {
    "identify": "name the language of recordings",
    "serve": "keep a model ready behind HTTP and WebSocket",
    "add-language": "teach a ready model a new language from a few clips",
    "train": "train, calibrate and test a system",
    "evaluate": "measure a checkpoint, or score and key files",
    "extract": "export features, embeddings, segments, scores or attention",
    "export": "write a model as ONNX, to run without PyTorch",
    "push": "publish a model on the Hugging Face hub",
    "fuse": "calibrate and fuse score files",
    "compare": "put several runs in one report, and test whether they differ",
    "systems": "list the systems",
    "cache": "show or prune the cache",
    "doctor": "show versions and devices, and check a GPU against the CPU",
}
_CARRY_ON = "The same command carries on from what was finished."
_BY_SIGNAL = 128  # shells give this plus the signal's number as the status
_SIGPIPE = 13
_M_TRIM_THRESHOLD = -1  # from glibc's malloc.h
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_SHOW_CURSOR = "\x1b[?25h"


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status. A user's mistake is a line or two on standard error."""
    if arguments is None:
        arguments = sys.argv[1:]
    command, *rest = arguments or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's encoding
    try:
        try:
            return _run(command, rest)
        finally:
            sys.stdout.flush()  # while a full disk can still be reported
    except ReportedElsewhere:
        return 1
    except LidError as error:
        print(f"Error: {printable(error)}", file=sys.stderr)
        _drop_unwritable_output()
        return 1
    except ModuleNotFoundError as error:
        if find_spec("torch"):
            raise
        print(
            f"Error: this needs {error.name}, which lid's runtime lacks. For it, {FULL_INSTALL}",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print(f"Interrupted. {_CARRY_ON}", file=sys.stderr)
        return _BY_SIGNAL + signal.SIGINT
    except BrokenPipeError:  # as in ``lid identify ... | head``
        _drop_unwritable_output()
        return _BY_SIGNAL + _SIGPIPE
    except OSError as error:
        print(f"Error: {printable(system_error(error))}", file=sys.stderr)
        _drop_unwritable_output()
        return 1


def program() -> int:
    """``main`` as a whole process. After ``identify``, Python would spend 0.2 s on taking torch apart."""
    finished: list[int] = []

    def leave() -> None:
        if finished and sys.argv[1:2] == ["identify"]:
            with suppress(OSError):
                sys.stdout.flush()
                sys.stderr.flush()
            os._exit(finished[0])

    atexit.register(leave)  # before those of the command, so that it runs after them
    finished.append(main())
    return finished[0]


def _drop_unwritable_output() -> None:
    """Python would try to write it again as it exits, and complain."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _run(command: str, arguments: list[str]) -> int:
    if command == "--version":
        print(f"lid {__version__}")
        return 0
    if command in ("-h", "--help"):
        listing = "\n".join(f"  {name:14}{purpose}" for name, purpose in COMMANDS.items())
        print(f"usage: lid COMMAND [--help]\n\n{listing}")
        return 0
    if command not in COMMANDS:
        raise LidError(f"'{command}' is not a command. {suggest(command, COMMANDS)}")
    if command in ("identify", "serve", "train"):
        _reuse_freed_memory(in_any_thread=command == "serve")
    with _failing_on_sigterm():
        name = "lid.cli." + command.replace("-", "_")
        with importing(name):
            module = import_module(name)
        return module.main(arguments) or 0


@contextmanager
def _failing_on_sigterm() -> Iterator[None]:
    """SIGTERM ends the process at once, with a message and a status that a scheduler records as failure.

    Nothing needs tidying, since files appear whole or not at all.
    """

    def stop(*_: object) -> None:
        with suppress(OSError):
            cursor = _SHOW_CURSOR if os.isatty(2) else ""  # a progress bar hides it
            os.write(2, f"{cursor}\nStopped by SIGTERM. {_CARRY_ON}\n".encode())
        os._exit(_BY_SIGNAL + signal.SIGTERM)

    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield  # the caller has its own plans for the signal
        return
    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _reuse_freed_memory(in_any_thread: bool) -> None:
    """glibc gives each layer's tensors back to the system, and faults their pages in again for the next."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)  # the most that it takes
            mallopt(_M_TRIM_THRESHOLD, 256 << 20)
            if in_any_thread:  # the arenas of other threads ignore those limits
                mallopt(_M_ARENA_MAX, 1)
