"""Torch's CPU threads, in a process that has threads of its own or that forks."""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import torch

_OMP_PAUSE_HARD = 2  # from omp.h
_changing = threading.Lock()


@contextmanager
def sparing_a_core() -> Iterator[None]:
    """Torch leaves a core to a thread of ours. Its own threads spin while they wait for one that lost it."""
    with _changing:
        threads = torch.get_num_threads()
        _set_own_threads(max(1, threads - 1), default=threads)
    try:
        yield
    finally:
        with _changing:
            torch.set_num_threads(threads)


def _set_own_threads(count: int, default: int) -> None:
    """Torch's setter also sets the count with which later threads start, so another thread sets that back."""
    torch.set_num_threads(count)
    if count != default:
        other = threading.Thread(target=torch.set_num_threads, args=(default,))
        other.start()
        other.join()


def keep_to_one_core() -> None:
    """For the rest of this thread's life, torch starts no helpers for it."""
    with _changing:
        _set_own_threads(1, default=torch.get_num_threads())


def use_share(share: float, cores: int) -> None:
    """From now on this thread computes on that share of so many ``cores``."""
    threads = max(1, int(share * cores))
    if threads != torch.get_num_threads():  # setting it drops oneDNN's kernels
        torch.set_num_threads(threads)


def end_helpers() -> None:
    """Ends the OpenMP threads that have helped this one. It starts new ones when it next needs them.

    While more exist than there are cores, even idle ones, GNU OpenMP lets them sleep after every operation.
    """
    if pause := _omp_pause():
        pause(_OMP_PAUSE_HARD)


@cache
def survive_forks() -> None:
    """Lets a child compute after its parent has. GNU OpenMP would wait there for threads that are gone."""
    if not hasattr(os, "register_at_fork"):
        return
    os.register_at_fork(
        before=_changing.acquire, after_in_parent=_changing.release, after_in_child=_changing.release
    )
    if _omp_pause():
        os.register_at_fork(before=end_helpers)
    else:
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


@cache
def _omp_pause() -> Callable[[int], int] | None:
    try:
        return ctypes.CDLL(torch._C.__file__).omp_pause_resource_all
    except (OSError, AttributeError):
        return None
