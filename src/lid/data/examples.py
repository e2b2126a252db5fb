"""A stage's training data: stored inputs joined to their labels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch

from lid.audio.feed.batching import BatchPolicy, group_by_budget
from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.core.stage import Examples, Spec
from lid.data.store import Store
from lid.data.view import View

_FRAME_RATE = 100  # at which a policy's seconds are counted as steps
_FRAME_WIDTH = 768  # a wider step counts as more than one


@dataclass
class StoredData:
    """Items with no speech are left out. A language that is not among ``classes`` has the label -1.

    ``stores`` and ``specs`` have one entry for each input of the stage. ``related`` gives the data called
    "dev" or "noise". ``room`` is how many bytes of it may stay on the device while the stage is fitted.
    """

    stores: Sequence[Store]
    specs: Sequence[Spec]
    views: Sequence[View]
    classes: Sequence[str]
    device: torch.device
    policy: BatchPolicy = field(default_factory=BatchPolicy)
    room: int = 0
    related: Callable[[str], StoredData] | None = None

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
        items = np.arange(len(self)) if limit is None or limit >= len(self) else in_turn(self.labels, limit)
        width = max(_FRAME_WIDTH, *(spec.dim for spec in self.specs))
        budget = round(self.policy.seconds * _FRAME_RATE * _FRAME_WIDTH / width)
        groups = group_by_budget(self.steps[items].tolist(), budget, self.policy.items)
        return [items[group].tolist() for group in groups]

    def load(
        self,
        items: Sequence[int],
        spans: Sequence[tuple[float, float]] | None = None,
        rounded: Callable[[int], int] = int,
    ) -> Examples:
        """One batch, on the CPU. ``spans`` and ``rounded`` are those of ``Store.batch``."""
        chosen = np.asarray(items)
        numbers = self.numbers[chosen].tolist()
        inputs = tuple(store.batch(numbers, spans, rounded) for store in self.stores)
        return Examples(inputs, torch.from_numpy(self.labels[chosen]), torch.from_numpy(chosen))

    def batches(self, limit: int | None = None) -> Iterator[Examples]:
        """Every item once, or a fixed sample of ``limit`` items, on the device."""
        return (self.load(group).to(self.device) for group in self.groups(limit))


def in_turn(labels: np.ndarray, limit: int) -> np.ndarray:
    """The numbers of a fixed sample, from the languages in turn so that a small one is never missed."""
    shuffled = np.random.default_rng(0).permutation(len(labels))
    by_language = shuffled[np.argsort(labels[shuffled], kind="stable")]
    labels = labels[by_language]
    place_in_language = np.arange(len(labels)) - np.searchsorted(labels, labels)
    return np.sort(by_language[np.argsort(place_in_language, kind="stable")][:limit])
