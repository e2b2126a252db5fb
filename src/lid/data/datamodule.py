"""The datamodule of every stage that Lightning fits, whether on frames, windows or vectors."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from weakref import WeakSet

import numpy as np
from pytorch_lightning import LightningDataModule

from lid.core.stage import Examples, Recipe
from lid.data.examples import StoredData
from lid.data.transfer import on_examples, pinning
from lid.support.prefetch import map_ahead

_BUCKET_BATCHES = 8  # this many batches are sorted by length together

Loaded = list[Examples]  # one batch, or none where a rank has run out


@dataclass(frozen=True)
class Draw:
    """One batch: its items, and for each the (start, length) of its crop as fractions."""

    items: list[int]
    spans: list[tuple[float, float]] | None = None


def training_draws(data: StoredData, recipe: Recipe, random: np.random.Generator) -> list[Draw]:
    """One epoch: optionally class-balanced, cropped at random, bucketed by length."""
    items = random.permutation(len(data))
    if recipe.balanced:
        chance = 1 / np.bincount(data.labels)[data.labels]
        items = random.choice(len(data), len(data), p=chance / chance.sum())
    shares = _crop_shares(data, items, recipe, random)
    starts = random.uniform(0, 1 - shares)
    lengths = data.steps[items] * shares
    bucket = _BUCKET_BATCHES * recipe.batch_size
    draws = []
    for first in range(0, len(items), bucket):
        by_length = first + np.argsort(lengths[first : first + bucket], kind="stable")
        for part in np.array_split(by_length, math.ceil(len(by_length) / recipe.batch_size)):
            spans = list(zip(starts[part].tolist(), shares[part].tolist()))
            draws.append(Draw(items[part].tolist(), spans))
    return [draws[number] for number in random.permutation(len(draws))]


def _crop_shares(
    data: StoredData, items: np.ndarray, recipe: Recipe, random: np.random.Generator
) -> np.ndarray:
    """How much of each of ``items`` a step sees, from 0 to 1."""
    rate = data.specs[0].rate
    if not recipe.crop_seconds or not rate:
        return np.ones(len(items))
    # Log-uniform, since a second matters more to a short cut than to a long one.
    shortest, longest = np.log(sorted(recipe.crop_seconds))
    seconds = np.exp(random.uniform(shortest, longest, len(items)))
    return np.minimum(1, seconds * rate / data.steps[items])


@dataclass
class _Loader:
    """What Lightning asks of a data loader: a length, and a new pass each time that it is iterated."""

    length: int
    start_pass: Callable[[], Iterator[Loaded]]

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Loaded]:
        return self.start_pass()


class StageDataModule(LightningDataModule):
    """With no ``recipe`` an epoch is every item exactly once, as EM needs.

    An epoch's batches depend only on ``seed`` and ``epoch()``, so a resumed run meets the same ones.
    ``workers`` threads read and pin them ahead of the device; ``close`` ends those threads.
    """

    def __init__(
        self, data: StoredData, recipe: Recipe | None, seed: int, epoch: Callable[[], int], workers: int
    ) -> None:
        super().__init__()
        self.data = data
        self.recipe = recipe
        self.seed = seed
        self.epoch = epoch
        self.workers = workers
        self._passes: WeakSet[Generator[Loaded, None, None]] = WeakSet()

    def train_dataloader(self) -> _Loader:
        """This rank's batches of the coming epoch."""
        if self.recipe is None:
            return self._each_item_once(self.data)
        draws = training_draws(self.data, self.recipe, np.random.default_rng([self.seed, self.epoch()]))
        return self._loader(self.data, draws, filler=draws[0])

    def val_dataloader(self) -> _Loader:
        """This rank's share of dev."""
        return self._each_item_once(self.data.dev)

    def close(self) -> None:
        """End the threads of any pass that was left unfinished."""
        for batches in list(self._passes):
            batches.close()

    def _each_item_once(self, data: StoredData) -> _Loader:
        return self._loader(data, [Draw(group) for group in data.groups()], filler=Draw([]))

    def _loader(self, data: StoredData, draws: list[Draw], filler: Draw) -> _Loader:
        """Ranks must take equally many steps, so ``filler`` makes up the number."""
        assert self.trainer is not None
        ranks = self.trainer.world_size
        filled = draws + [filler] * (-len(draws) % ranks)
        own = filled[self.trainer.global_rank :: ranks]
        pin = pinning(self.trainer.strategy.root_device)

        def load(draw: Draw) -> Loaded:
            return [on_examples(pin, data.load(draw.items, draw.spans))] if draw.items else []

        def start_pass() -> Iterator[Loaded]:
            batches = map_ahead(load, own, self.workers)
            self._passes.add(batches)
            return batches

        return _Loader(len(own), start_pass)
