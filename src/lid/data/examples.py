"""A stage's training data: stored inputs joined to their labels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from lid.core.batch import group_by_budget
from lid.core.chain import MIN_SPEECH_SECONDS
from lid.core.stage import Examples, Spec
from lid.data.store import Store
from lid.data.view import View

_BATCH_STEPS = 1 << 15
_BATCH_ELEMENTS = 1 << 23
_BATCH_ITEMS = 128


@dataclass
class StoredData:
    """Items with no speech are left out. A language that is not among ``classes`` has the label -1.

    ``stores`` and ``specs`` have one entry for each input of the stage. ``related`` gives the data called
    "dev" or "noise". ``halvings`` counts how often the batches have been halved to fit a GPU.
    """

    stores: Sequence[Store]
    specs: Sequence[Spec]
    views: Sequence[View]
    classes: Sequence[str]
    device: torch.device
    related: Callable[[str], StoredData] | None = None
    halvings: int = 0

    @cached_property
    def numbers(self) -> np.ndarray:
        """Each item's number in the stores."""
        spoken = [store.index["seconds"] >= MIN_SPEECH_SECONDS for store in self.stores]
        return np.flatnonzero(np.all(spoken, axis=0))

    @cached_property
    def labels(self) -> np.ndarray:
        """Each item's place in ``classes``."""
        number = {name: at for at, name in enumerate(self.classes)}
        return np.array([number.get(language, -1) for language in self.column("language")], dtype=np.int64)

    @cached_property
    def steps(self) -> np.ndarray:
        """Each item's length in the first input."""
        return self.stores[0].index["steps"][self.numbers]

    @cached_property
    def dev(self) -> StoredData:
        """The same inputs for the dev split."""
        assert self.related is not None
        return self.related("dev")

    @cached_property
    def noise(self) -> StoredData:
        """The same inputs for recordings of noise."""
        assert self.related is not None
        return self.related("noise")

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def whole(self) -> np.ndarray:
        """Whether each item is all of its row, and not one piece of several."""
        rows = self.stores[0].index["row"]
        pieces_by_row = np.bincount(rows)
        return pieces_by_row[rows[self.numbers]] == 1

    def keep(self, items: Sequence[bool]) -> None:
        """Leave the other items out, and number the rest anew."""
        kept = np.asarray(items, dtype=bool)
        # The numbers come last, since the other two may yet have to be worked out from them.
        self.labels = self.labels[kept]
        self.steps = self.steps[kept]
        self.numbers = self.numbers[kept]

    def column(self, name: str) -> Sequence[str]:
        """A manifest column by item."""
        cells = [cell for view in self.views for cell in view.corpus[name]]
        return [cells[row] for row in self.stores[0].index["row"][self.numbers]]

    def groups(self, limit: int | None = None) -> list[list[int]]:
        """The items in batches of similar length and bounded size."""
        items = np.arange(len(self)) if limit is None or limit >= len(self) else self._sample(limit)
        widest = max(spec.dim for spec in self.specs)
        budget = min(_BATCH_STEPS, _BATCH_ELEMENTS // widest) >> self.halvings
        most = max(1, _BATCH_ITEMS >> self.halvings)
        return [items[group].tolist() for group in group_by_budget(self.steps[items].tolist(), budget, most)]

    def load(self, items: Sequence[int], spans: Sequence[tuple[float, float]] | None = None) -> Examples:
        """One batch, on the CPU. ``spans`` crop its items, as in ``Store.batch``."""
        chosen = np.asarray(items)
        numbers = self.numbers[chosen].tolist()
        inputs = tuple(store.batch(numbers, spans) for store in self.stores)
        return Examples(inputs, torch.from_numpy(self.labels[chosen]), torch.from_numpy(chosen))

    def load_joined(self, crops: Sequence[Sequence[tuple[int, int, int]]]) -> Examples:
        """One batch of crops, as in ``Store.joined``. Each has the label and the place of its first item."""
        stored = [[(self.numbers[item], first, steps) for item, first, steps in parts] for parts in crops]
        firsts = np.array([parts[0][0] for parts in crops])
        inputs = (self.stores[0].joined(stored, self.specs[0].rate),)
        return Examples(inputs, torch.from_numpy(self.labels[firsts]), torch.from_numpy(firsts))

    def batches(self, limit: int | None = None) -> Iterator[Examples]:
        """Every item once, or a fixed sample of ``limit`` items, on the device."""
        return (self.load(group).to(self.device) for group in self.groups(limit))

    def _sample(self, limit: int) -> np.ndarray:
        """Taken from the languages in turn, so that a small one is never missed."""
        shuffled = np.random.default_rng(0).permutation(len(self))
        by_language = shuffled[np.argsort(self.labels[shuffled], kind="stable")]
        labels = self.labels[by_language]
        place_in_language = np.arange(len(labels)) - np.searchsorted(labels, labels)
        in_turn = by_language[np.argsort(place_in_language, kind="stable")]
        return np.sort(in_turn[:limit])
