"""Ctrl-C while a C library is calling back into Python.

An exception cannot pass through such a library. It is dropped there, and the decoder takes the failed call
for the end of the file. So the signal is held, and raised once Python has control again.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_held: list[Callable[[], object]] = []  # handlers that are still to be called


@contextmanager
def held_interrupts() -> Iterator[None]:
    """Python's handlers of SIGINT and SIGTERM run when the block ends, or at ``allow_interrupt``."""
    found = {int(number): signal.getsignal(number) for number in _SIGNALS if _in_main_thread()}
    handlers = {number: handler for number, handler in found.items() if callable(handler)}

    def hold(number: int, frame: FrameType | None) -> None:
        _held.append(partial(handlers[number], number, frame))

    try:
        for number in handlers:
            signal.signal(number, hold)
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        allow_interrupt()


def allow_interrupt() -> None:
    """For a long loop within ``held_interrupts``. Never call it from a library's callback."""
    while _held and _in_main_thread():
        _held.pop(0)()


def _in_main_thread() -> bool:
    """No other thread handles signals."""
    return threading.current_thread() is threading.main_thread()
