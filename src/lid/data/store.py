"""Stage outputs on disk: one memory-mapped file for each output of a shard of rows.

An item is one piece of one row. ``index.npy`` has a record per item; ``values.bin`` and ``times.bin`` hold
the steps of all items end to end.
"""

import json
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch

from lid.core.batch import Batch

INDEX = np.dtype([("row", "i8"), ("piece", "i8"), ("offset", "i8"), ("steps", "i8"), ("seconds", "f4")])
_OPEN_SHARDS = 200  # each map holds a file descriptor


class ShardWriter:
    """Appends batches in any order; the index is sorted at the end."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self.folder, self.offset = folder, 0
        self.records: list[tuple[int, int, int, int, float]] = []
        self.layout = {"dtype": "float32", "dim": 1}

    def add(self, batch: Batch, places: Sequence[tuple[int, int]]) -> None:
        """``places`` are the (row, piece) of each item."""
        values, times = batch.values[batch.mask].cpu().numpy(), batch.times[batch.mask].float().cpu().numpy()
        self.layout = {"dtype": values.dtype.name, "dim": values.shape[1]}
        for name, array in (("values.bin", values), ("times.bin", times)):
            with (self.folder / name).open("ab") as file:
                file.write(np.ascontiguousarray(array).data)
        for place, steps, seconds in zip(places, batch.lengths.tolist(), batch.seconds.tolist()):
            self.records.append((*place, self.offset, steps, seconds))
            self.offset += steps

    def close(self) -> None:
        np.save(self.folder / "index.npy", np.array(sorted(self.records), dtype=INDEX))
        (self.folder / "layout.json").write_text(json.dumps(self.layout))


@lru_cache(maxsize=_OPEN_SHARDS)
def _mapped(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    layout = json.loads((folder / "layout.json").read_text())
    values = np.memmap(folder / "values.bin", layout["dtype"], "r").reshape(-1, layout["dim"])
    return np.asarray(values), np.asarray(np.memmap(folder / "times.bin", "float32", "r"))


def close_shards() -> None:
    """Forget open maps, whose files may have been replaced."""
    _mapped.cache_clear()


class Store:
    """The items of several shards as one sequence. ``first_rows`` is each shard's first row number."""

    def __init__(self, folders: Sequence[Path], first_rows: Sequence[int]) -> None:
        self.folders = list(folders)
        indices = [np.load(folder / "index.npy") for folder in folders]
        self.shard = np.repeat(np.arange(len(indices)), [len(index) for index in indices])
        self.index = np.concatenate([np.empty(0, INDEX), *indices])
        self.index["row"] += np.asarray(first_rows, dtype=np.int64)[self.shard]

    def __len__(self) -> int:
        return len(self.index)

    def item(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Values (steps, features) and times (steps,), as read-only views of the file."""
        record = self.index[number]
        steps = slice(record["offset"], record["offset"] + record["steps"])
        values, times = _mapped(self.folders[self.shard[number]])
        return values[steps], times[steps]

    def batch(self, numbers: Sequence[int], spans: Sequence[tuple[float, float]] | None = None) -> Batch:
        """``spans`` crop each item to a (start, length), both as fractions of it."""
        values, times = [], []
        seconds = self.index["seconds"][list(numbers)]
        for position, number in enumerate(numbers):
            item_values, item_times = self.item(number)
            start, share = spans[position] if spans else (0.0, 1.0)
            first = min(int(start * len(item_times)), len(item_times) - 1)
            steps = slice(first, first + max(1, round(share * len(item_times))))
            values.append(torch.from_numpy(item_values[steps].copy()))
            times.append(torch.from_numpy(item_times[steps].copy()))
            seconds[position] *= share
        return Batch.of(values, times, torch.from_numpy(seconds))
