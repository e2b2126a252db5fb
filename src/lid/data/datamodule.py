"""The datamodule of every stage that Lightning fits, whether on frames, windows or vectors."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from weakref import WeakSet

import numpy as np
from pytorch_lightning import LightningDataModule

from lid.core.stage import Examples, Recipe
from lid.data.draws import Draw, JoinedDraw, Joiner, joins_crops, training_draws
from lid.data.examples import StoredData
from lid.data.transfer import on_examples, pinning
from lid.support.prefetch import map_ahead

Loaded = list[Examples]  # one batch, or none where a rank has run out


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
        self._joiner = Joiner(data, recipe) if recipe and joins_crops(data, recipe) else None
        self._passes: WeakSet[Generator[Loaded, None, None]] = WeakSet()

    def train_dataloader(self) -> _Loader:
        """This rank's batches of the coming epoch."""
        if self.recipe is None:
            return self._each_item_once(self.data)
        assert self.trainer is not None
        ranks = self.trainer.world_size
        steps = self.recipe.length(len(self.data), ranks).steps
        random = np.random.default_rng([self.seed, self.epoch()])
        draws = training_draws(self.data, self.recipe, steps and steps * ranks, random)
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

    def _loader(
        self, data: StoredData, draws: Sequence[Draw | JoinedDraw], filler: Draw | JoinedDraw
    ) -> _Loader:
        """Ranks must take equally many steps, so ``filler`` makes up the number."""
        assert self.trainer is not None
        ranks = self.trainer.world_size
        filled = [*draws, *[filler] * (-len(draws) % ranks)]
        own = filled[self.trainer.global_rank :: ranks]
        pin = pinning(self.trainer.strategy.root_device)

        def load(draw: Draw | JoinedDraw) -> Loaded:
            if isinstance(draw, JoinedDraw):
                assert self._joiner
                return [on_examples(pin, data.load_joined(self._joiner.crops(draw)))]
            return [on_examples(pin, data.load(draw.items, draw.spans))] if draw.items else []

        def start_pass() -> Iterator[Loaded]:
            batches = map_ahead(load, own, self.workers)
            self._passes.add(batches)
            return batches

        return _Loader(len(own), start_pass)
