"""Stage outputs on disk: one memory-mapped file for each output of a shard of rows.

An item is one piece of one row. ``index.npy`` has a record per item; ``values.bin`` and ``times.bin`` hold
the steps of all items end to end.
"""

import json
from bisect import bisect_left
from collections.abc import Callable, Sequence
from copy import copy
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch

from lid.core.batch import Batch
from lid.support.mapping import map_file

INDEX = np.dtype([("row", "i8"), ("piece", "i8"), ("offset", "i8"), ("steps", "i8"), ("seconds", "f4")])
_MAPPED_SHARDS = 24_000  # of two maps each; Linux allows a process 65,530


class ShardWriter:
    """Appends batches in any order; the index is sorted at the end."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self.folder = folder
        self.offset = 0
        self.records: list[tuple[int, int, int, int, float]] = []
        self.layout = {"dtype": "float32", "dim": 1}

    def add(self, batch: Batch, places: Sequence[tuple[int, int]]) -> None:
        """``places`` are the (row, piece) of the first items of a batch on the CPU. The rest are dropped."""
        lengths = batch.lengths.tolist()[: len(places)]
        values = batch.values.numpy()
        self.layout = {"dtype": values.dtype.name, "dim": values.shape[2]}
        self._append("values.bin", values, lengths)
        self._append("times.bin", batch.times.numpy().astype(np.float32, copy=False), lengths)
        for place, steps, seconds in zip(places, lengths, batch.seconds.tolist()):
            self.records.append((*place, self.offset, steps, seconds))
            self.offset += steps

    def close(self) -> None:
        """Write the index, without which the shard cannot be read."""
        np.save(self.folder / "index.npy", np.array(sorted(self.records), dtype=INDEX))
        (self.folder / "layout.json").write_text(json.dumps(self.layout))

    def _append(self, name: str, items: np.ndarray, lengths: Sequence[int]) -> None:
        with (self.folder / name).open("ab") as file:
            for item, steps in zip(items, lengths):
                file.write(np.ascontiguousarray(item[:steps]).data)


@lru_cache(maxsize=_MAPPED_SHARDS)
def _mapped(folder: str) -> tuple[np.ndarray, np.ndarray]:
    """A shard's values (steps, features) and times (steps,)."""
    layout = json.loads(Path(folder, "layout.json").read_text())
    values = map_file(Path(folder, "values.bin"), layout["dtype"])
    times = map_file(Path(folder, "times.bin"), "float32")
    return values.reshape(-1, layout["dim"]), times


def close_shards() -> None:
    """Forget the maps, whose files may have been replaced."""
    _mapped.cache_clear()


class Store:
    """The items of several shards as one sequence. ``first_rows`` is each shard's first row number."""

    def __init__(self, folders: Sequence[Path], first_rows: Sequence[int]) -> None:
        self.folders = list(folders)
        self._names = [str(folder) for folder in folders]  # quicker to look up than paths
        indices = [np.load(folder / "index.npy") for folder in folders]
        self.shard = np.repeat(np.arange(len(indices)), [len(index) for index in indices])
        self.index = np.concatenate([np.empty(0, INDEX), *indices])
        self._frames: Store | None = None
        self.index["row"] += np.asarray(first_rows, dtype=np.int64)[self.shard]

    def __len__(self) -> int:
        return len(self.index)

    def items_of(self, rows: range) -> range:
        """The numbers of the items of some consecutive rows."""
        row_of_item = self.index["row"]
        return range(bisect_left(row_of_item, rows.start), bisect_left(row_of_item, rows.stop))

    def item(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Values (steps, features) and times (steps,), as read-only views of the file."""
        record = self.index[number]
        steps = slice(record["offset"], record["offset"] + record["steps"])
        values, times = _mapped(self._names[self.shard[number]])
        if self._frames is not None:
            return self._frames.item(number)[0][values[steps, 0]], times[steps]
        return values[steps], times[steps]

    def numbering(self, frames: "Store") -> "Store":
        """For a store of step numbers: those steps of ``frames``, which has the same items."""
        selection = copy(self)
        selection._frames = frames
        return selection

    def picked(self, rows: np.ndarray) -> "Store":
        """The items of ``rows`` (count,), in that order and with the rows numbered from 0."""
        firsts = np.searchsorted(self.index["row"], rows)
        pieces = np.searchsorted(self.index["row"], rows, side="right") - firsts
        items = runs(firsts, pieces)
        picked = copy(self)
        picked.shard = self.shard[items]
        picked.index = self.index[items]
        picked.index["row"] = np.repeat(np.arange(len(rows)), pieces)
        return picked

    def batch(
        self,
        numbers: Sequence[int],
        spans: Sequence[tuple[float, float]] | None = None,
        rounded: Callable[[int], int] = int,
    ) -> Batch:
        """``spans`` crop each item to a (start, length), both as fractions of it.

        The batch is padded to what ``rounded`` makes of its longest item's steps.
        """
        values = []
        times = []
        seconds = self.index["seconds"][list(numbers)]
        for position, number in enumerate(numbers):
            item_values, item_times = self.item(number)
            start, share = spans[position] if spans else (0.0, 1.0)
            steps = _crop(len(item_times), start, share)
            values.append(item_values[steps])
            times.append(item_times[steps])
            seconds[position] *= share
        lengths = torch.from_numpy(np.array([len(item) for item in times], dtype=np.int64))
        longest = rounded(max(map(len, times)))
        return Batch(padded(values, longest), lengths, padded(times, longest), torch.from_numpy(seconds))


def _zeros(shape: tuple[int, ...], dtype: np.dtype) -> torch.Tensor:
    """Torch's memory is always aligned alike, so that no rounding depends on where a batch happens to lie."""
    return torch.zeros(shape, dtype=getattr(torch, dtype.name), device="cpu")


def _crop(steps: int, start: float, share: float) -> slice:
    """At least one of an item's ``steps``."""
    first = min(int(start * steps), steps - 1)
    return slice(first, first + max(1, round(share * steps)))


def padded(items: Sequence[np.ndarray], steps: int) -> torch.Tensor:
    """Arrays (own steps, ...) as one tensor (batch, steps, ...), copied once from their files."""
    batch = _zeros((len(items), steps, *items[0].shape[1:]), items[0].dtype)
    for row, item in zip(batch.numpy(), items):
        row[: len(item)] = item
    return batch


def runs(firsts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Runs of consecutive numbers, end to end: from each of ``firsts``, as many as its ``sizes``."""
    return np.arange(sizes.sum()) + np.repeat(firsts - (sizes.cumsum() - sizes), sizes)
