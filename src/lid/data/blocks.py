"""Rows in large blocks of one size, kept on their device from one pass to the next where they fit."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

Rows = tuple[Tensor, ...]  # all of one length along their first axis


class Blocks:
    """Call it once for each pass over the same rows. ``room`` is in bytes."""

    def __init__(self, room: int) -> None:
        self._room = room
        self._kept: list[Rows] | None = None

    def __call__(self, batches: Iterable[Rows], size: int) -> Iterator[Rows]:
        """Blocks of ``size`` rows, and the rest. ``batches`` are not read again once they are all kept."""
        if self._kept is not None:
            yield from self._kept
            return
        kept = []
        for block in _regrouped(batches, size):
            self._room -= sum(tensor.nbytes for tensor in block)
            kept.append(block)
            if self._room < 0:
                kept.clear()
            yield block
        if self._room >= 0:
            self._kept = kept

    def clear(self) -> None:
        """Free the memory, and keep nothing from now on."""
        self._kept = None
        self._room = -1


def _regrouped(batches: Iterable[Rows], size: int) -> Iterator[Rows]:
    waiting: list[Rows] = []
    count = 0
    for rows in batches:
        while count + len(rows[0]) >= size:
            yield _joined([*waiting, tuple(tensor[: size - count] for tensor in rows)])
            rows = tuple(tensor[size - count :] for tensor in rows)
            waiting = []
            count = 0
        waiting.append(rows)
        count += len(rows[0])
    if count:
        yield _joined(waiting)


def _joined(parts: list[Rows]) -> Rows:
    return tuple(torch.cat(tensors) for tensors in zip(*parts))
