"""Crops of one length, each joined from parts of clips of one language: drawn on the host, cut anywhere."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.core.recipe import Recipe
from lid.core.stage import Examples
from lid.data.examples import StoredData
from lid.data.store import padded, runs
from lid.data.transfer import pinning, sending

_ITEMS_A_COPY = 1024


@dataclass(frozen=True)
class JoinedDraw:
    """One batch of ``size`` crops of ``steps`` each. Its clips are picked from ``seed`` when it is loaded."""

    size: int
    steps: int
    seed: int


class Parts(NamedTuple):
    """Each part's item, first step and number of steps, all (crops, parts). A crop's last may be empty."""

    items: np.ndarray
    firsts: np.ndarray
    sizes: np.ndarray


class Lottery:
    """Draws languages, and then items of each by their ``weights`` (items,).

    Languages are equally likely if ``balanced``. False goes by their counts, and None by their weights.
    """

    def __init__(self, labels: np.ndarray, weights: np.ndarray, balanced: bool | None) -> None:
        _, self._languages, counts = np.unique(labels, return_inverse=True, return_counts=True)
        self._weights = weights
        self._totals = np.bincount(self._languages, weights)
        shares = {True: np.ones(len(counts)), False: counts, None: self._totals}[balanced]
        self._chances = shares / shares.sum()
        self._by_language = np.argsort(labels, kind="stable")
        self._borders = np.append(0, counts.cumsum())
        self._reach = np.append(0, weights[self._by_language].cumsum())

    def languages(self, count: int, random: np.random.Generator) -> np.ndarray:
        """(count,), numbered as ``items`` takes them."""
        return random.choice(len(self._chances), count, p=self._chances)

    def items(self, languages: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """One of each."""
        first, end = self._borders[languages], self._borders[languages + 1]
        places = self._reach.searchsorted(random.uniform(self._reach[first], self._reach[end]), "right")
        return self._by_language[np.minimum(places, end) - 1]

    def chances_of(self, items: np.ndarray) -> np.ndarray:
        """Of each to be drawn."""
        return self._weights[items] * (self._chances / self._totals)[self._languages[items]]


class Joiner:
    """Makes each crop of parts of several clips of one language, so that no speaker gives it away."""

    def __init__(self, data: StoredData, recipe: Recipe) -> None:
        self.data = data
        self._parts = recipe.joined or 1
        # A long clip has more to give than a short one, but it is still one speaker.
        self._lottery = Lottery(data.labels, np.sqrt(data.steps), recipe.balanced)

    def parts(self, draw: JoinedDraw) -> Parts:
        """All the crops' first parts are drawn together, then all their second ones, until they are full."""
        random = np.random.default_rng(draw.seed)
        languages = self._lottery.languages(draw.size, random)
        longest_part = math.ceil(draw.steps / self._parts)
        lacking = np.full(draw.size, draw.steps)
        rounds = []
        while lacking.any():
            items = self._lottery.items(languages, random)
            available = self.data.steps[items]
            sizes = np.minimum(np.minimum(available, longest_part), lacking)
            rounds.append((items, random.integers(available - sizes + 1), sizes))
            lacking = lacking - sizes
        return Parts(*np.transpose(rounds, (1, 2, 0)))

    def read(self, draw: JoinedDraw) -> Examples:
        """The batch on the CPU, from the store's files. A crop has the place of its first item."""
        parts = self.parts(draw)
        store = self.data.stores[0]
        numbers = self.data.numbers[parts.items]
        crops = [
            np.concatenate(
                [store.item(number)[0][first : first + size] for number, first, size in zip(*crop)]
            )
            for crop in zip(numbers.tolist(), parts.firsts.tolist(), parts.sizes.tolist())
        ]
        items = parts.items[:, 0].copy()
        batch = even_batch(padded(crops, draw.steps), self.data.specs[0].rate)
        return Examples((batch,), torch.from_numpy(self.data.labels[items]), torch.from_numpy(items))


class Tape:
    """All the frames of a joiner's data on its device, end to end, where a batch is cut by one kernel."""

    def __init__(self, joiner: Joiner) -> None:
        self._joiner = joiner
        data = joiner.data
        self._offsets = data.steps.cumsum() - data.steps
        store = data.stores[0]
        example = torch.tensor(store.item(data.numbers[0])[0][:0])
        self._frames = example.to(data.device).new_empty(int(data.steps.sum()), example.shape[1])
        for first in range(0, len(data), _ITEMS_A_COPY):
            numbers = data.numbers[first : first + _ITEMS_A_COPY]
            frames = torch.from_numpy(np.concatenate([store.item(number)[0] for number in numbers]))
            self._frames[self._offsets[first] :][: len(frames)].copy_(frames)
        self._templates: dict[int, Batch] = {}  # by length: all of a batch but its values is always the same

    @staticmethod
    def bytes_for(data: StoredData) -> int:
        """The device's memory that it would take."""
        return int(data.steps.sum()) * data.stores[0].item(data.numbers[0])[0][0].nbytes

    def cut(self, draw: JoinedDraw) -> Examples:
        """The batch that ``Joiner.read`` gives, on the device. Only the frames' numbers are sent there."""
        data = self._joiner.data
        parts = self._joiner.parts(draw)
        items = parts.items[:, 0]
        frames = runs((self._offsets[parts.items] + parts.firsts).ravel(), parts.sizes.ravel())
        numbers = torch.from_numpy(np.concatenate([data.labels[items], items, frames]))
        sent = sending(data.device)(pinning(data.device)(numbers))
        labels, places, rows = sent.split([draw.size, draw.size, len(frames)])
        values = self._frames[rows.view(draw.size, draw.steps)]
        if draw.steps not in self._templates:
            self._templates[draw.steps] = even_batch(values, data.specs[0].rate)
        return Examples((self._templates[draw.steps].with_values(values),), labels, places)


def even_batch(values: Tensor, rate: float) -> Batch:
    """Crops (batch, steps, features), on a clock of their own."""
    count, steps, _ = values.shape
    times = ((torch.arange(steps, device=values.device) + 0.5) / rate).repeat(count, 1)
    lengths = torch.full((count,), steps, device=values.device)
    return Batch(values, lengths, times, lengths / rate, even=True)
