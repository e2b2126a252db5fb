"""The processes of a distributed run. With one process, every function here does nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch import distributed as dist

from lid.support.errors import LidError

T = TypeVar("T")


def count() -> int:
    """How many ranks the run has, on all nodes."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    """This process's number, from 0."""
    return dist.get_rank() if count() > 1 else 0


def sum_in_place(tensor: Tensor) -> Tensor:
    """Give every rank the sum of all ranks' ``tensor``."""
    if count() > 1:
        dist.all_reduce(tensor)
    return tensor


def average_in_place(tensors: list[Tensor]) -> None:
    """Give every rank the mean of all ranks' ``tensors``, in one exchange."""
    if count() > 1:
        means = sum_in_place(torch.cat([tensor.flatten() for tensor in tensors])).div_(count())
        parts = means.split([tensor.numel() for tensor in tensors])
        torch._foreach_copy_(tensors, [part.view(tensor.shape) for part, tensor in zip(parts, tensors)])


def copy_from_first(tensor: Tensor) -> None:
    """Overwrite ``tensor`` with that of rank 0."""
    if count() > 1:
        dist.broadcast(tensor, src=0)


@contextmanager
def together() -> Iterator[None]:
    """Every rank waits for the others at the end of the block, and raises the ``LidError`` of any of them.

    Any other error ends the whole run: ``launch`` stops the remaining ranks, and reports it.
    """
    if count() == 1:
        yield
        return
    failure = None
    try:
        yield
    except LidError as error:
        failure = str(error)
    failures: list[Any] = [None] * count()
    dist.all_gather_object(failures, failure)
    if any(failures):
        raise LidError(next(filter(None, failures)))


def gathered(own: T) -> list[T]:
    """Every rank's value, by rank."""
    values = [own] * count()
    if count() > 1:
        dist.all_gather_object(values, own)
    return values


def on_first(work: Callable[[], T]) -> T:
    """Run ``work`` on rank 0 alone, and give every rank its result."""
    result: list[Any] = [None]
    with together():
        if rank() == 0:
            result[0] = work()
    if count() > 1:
        dist.broadcast_object_list(result)
    return result[0]
