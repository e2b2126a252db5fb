"""Which rows of a manifest a process takes."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from lid.support.errors import LidError
from lid.support.tasks import current_task

MAX_SHARDS = 100_000
_MAX_BLOCK_ROWS = 256
_MIN_BLOCKS = 8  # for each shard, where the rows suffice


@dataclass(frozen=True)
class Array:
    """A Slurm array's task ids: ``first``, ``first + step``, ..., each with ``tasks`` processes."""

    first: int
    step: int
    tasks: int


@dataclass(frozen=True)
class Shard:
    """Number ``index`` of ``count``, from 0. ``array`` says how it was derived, if from a Slurm array."""

    index: int
    count: int
    array: Array | None = None
    has_gaps: bool = False  # as in --array=5,17: the ids can only be meant as part of an earlier array

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"

    @classmethod
    def parse(cls, text: str) -> Shard:
        """From ``I/N``."""
        parts = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
        if not parts or not int(parts[1]) < int(parts[2]) <= MAX_SHARDS:
            raise LidError(
                f"--shard {text}: give I/N with I from 0 to N-1, as in 3/64. N may be up to {MAX_SHARDS}."
            )
        return cls(int(parts[1]), int(parts[2]))

    @classmethod
    def of_environment(cls, environment: Mapping[str, str] = os.environ) -> Shard | None:
        """The shard that a Slurm array, torchrun or srun implies, or None for a process that is alone."""
        try:
            task, tasks = _task(environment)
            if "SLURM_ARRAY_TASK_ID" not in environment:
                return cls(task, tasks) if tasks > 1 else None
            first = int(environment.get("SLURM_ARRAY_TASK_MIN", 0))
            step = int(environment.get("SLURM_ARRAY_TASK_STEP", 1))
            count = int(environment["SLURM_ARRAY_TASK_COUNT"])
            regular_last = first + (count - 1) * step
            has_gaps = int(environment.get("SLURM_ARRAY_TASK_MAX", regular_last)) != regular_last
            step = 1 if has_gaps else step
            place = (int(environment["SLURM_ARRAY_TASK_ID"]) - first) // step
            has_gaps |= not 0 <= place < count
        except (KeyError, ValueError, ZeroDivisionError) as error:
            raise LidError(f"The launcher's variables cannot be read ({error}). Give --shard I/N.") from None
        return cls(place * tasks + task, count * tasks, Array(first, step, tasks), has_gaps)

    def within(self, array: Array, count: int) -> Shard:
        """What this task's id meant in an earlier ``array``, so that failed tasks can be sent again alone."""
        if self.array is None or self.array.tasks != array.tasks:
            return self
        place, task = divmod(self.index, array.tasks)
        task_id = self.array.first + place * self.array.step
        place, remainder = divmod(task_id - array.first, array.step)
        index = place * array.tasks + task
        return Shard(index, count, array) if not remainder and 0 <= index < count else self

    def blocks(self, rows: int) -> Iterator[range]:
        """This shard's rows, out of ``rows``."""
        return (block for _, block in dealt(rows, self.count, self.index, self.count))


def dealt(rows: int, shards: int, first: int = 0, step: int = 1) -> Iterator[tuple[int, range]]:
    """Every ``step``-th block of rows from the ``first``, with the shard that takes it.

    Blocks are dealt in turn, so a manifest that is sorted by length or language loads the shards evenly,
    while neighbouring segments of one file mostly stay together.
    """
    size = min(max(rows // (shards * _MIN_BLOCKS), 1), _MAX_BLOCK_ROWS)
    for start in range(first * size, rows, step * size):
        yield start // size % shards, range(start, min(start + size, rows))


def local_task(environment: Mapping[str, str] = os.environ) -> int:
    """This process's number among those of its node."""
    number = environment.get("LOCAL_RANK", environment.get("SLURM_LOCALID", "0"))
    return int(number) if number.isdecimal() else 0


def _task(environment: Mapping[str, str]) -> tuple[int, int]:
    """This process's number, and how many were started together. They never meet, so need no address."""
    if "RANK" in environment and "WORLD_SIZE" in environment:
        number = int(environment["RANK"])
        count = int(environment["WORLD_SIZE"])
        if not 0 <= number < count:
            raise ValueError(f"RANK {number} of WORLD_SIZE {count}")
        return number, count
    task = current_task(1, environment)
    return (task.number, task.count) if task else (0, 1)
