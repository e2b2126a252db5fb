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
    """Items with no speech are left out. A language that is not among ``classes`` has the label -1."""

    stores: Sequence[Store]
    specs: Sequence[Spec]
    views: Sequence[View]
    classes: Sequence[str]
    device: torch.device
    related: Callable[[str], StoredData] | None = None

    @cached_property
    def numbers(self) -> np.ndarray:
        """Each item's number in the stores."""
        return np.flatnonzero(np.all([s.index["seconds"] >= MIN_SPEECH_SECONDS for s in self.stores], axis=0))

    @cached_property
    def labels(self) -> np.ndarray:
        number = {name: at for at, name in enumerate(self.classes)}
        return np.array([number.get(language, -1) for language in self.column("language")], dtype=np.int64)

    @cached_property
    def steps(self) -> np.ndarray:
        return self.stores[0].index["steps"][self.numbers]

    @cached_property
    def dev(self) -> StoredData:
        assert self.related is not None
        return self.related("dev")

    @cached_property
    def noise(self) -> StoredData:
        assert self.related is not None
        return self.related("noise")

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def whole(self) -> np.ndarray:
        rows = self.stores[0].index["row"]
        return np.bincount(rows)[rows[self.numbers]] == 1

    def keep(self, items: Sequence[bool]) -> None:
        kept = np.asarray(items, dtype=bool)
        self.numbers, self.labels, self.steps = self.numbers[kept], self.labels[kept], self.steps[kept]

    def column(self, name: str) -> Sequence[str]:
        cells = [cell for view in self.views for cell in view.corpus[name]]
        return [cells[row] for row in self.stores[0].index["row"][self.numbers]]

    def groups(self, limit: int | None = None) -> list[list[int]]:
        """The items in batches of similar length and bounded size."""
        items = np.arange(len(self)) if limit is None or limit >= len(self) else self._sample(limit)
        budget = min(_BATCH_STEPS, _BATCH_ELEMENTS // max(spec.dim for spec in self.specs))
        return [
            items[group].tolist()
            for group in group_by_budget(self.steps[items].tolist(), budget, _BATCH_ITEMS)
        ]

    def load(self, items: Sequence[int], spans: Sequence[tuple[float, float]] | None = None) -> Examples:
        numbers = self.numbers[list(items)].tolist()
        inputs = tuple(store.batch(numbers, spans) for store in self.stores)
        return Examples(
            inputs, torch.from_numpy(self.labels[list(items)]), torch.from_numpy(np.asarray(items))
        )

    def batches(self, limit: int | None = None) -> Iterator[Examples]:
        return (self.load(group).to(self.device) for group in self.groups(limit))

    def _sample(self, limit: int) -> np.ndarray:
        """Taken from the languages in turn, so that a small one is never missed."""
        order = np.random.default_rng(0).permutation(len(self))
        order = order[np.argsort(self.labels[order], kind="stable")]
        turn = np.arange(len(order)) - np.searchsorted(self.labels[order], self.labels[order])
        return np.sort(order[np.argsort(turn, kind="stable")[:limit]])
