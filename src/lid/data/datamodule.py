"""The datamodule of every stage that Lightning fits, whether on frames, windows or vectors.

What Lightning takes for a batch is a lazy run of batches on the device. Its hooks cost about as much as a
replayed step, so they are paid once for many steps.
"""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import TypeVar
from weakref import WeakSet

import numpy as np
from pytorch_lightning import LightningDataModule

from lid.core.stage import Examples, Recipe
from lid.data.crops import JoinedDraw, Joiner, Tape
from lid.data.draws import Draw, training_draws
from lid.data.examples import StoredData
from lid.data.streamed import StreamedData, TrainData
from lid.data.transfer import on_examples, pinning, sending
from lid.support.console import progress
from lid.support.prefetch import map_ahead

_STEPS_A_RUN = 50  # after which the loss is read and logged, and the run may be saved

Drawn = TypeVar("Drawn")
Batches = Generator[Examples, None, None]


@dataclass
class _Runs:
    """What Lightning asks of a data loader. Its ``count`` runs have ``size`` batches, but for the last."""

    batches: Iterator[Examples]
    count: int = 1
    size: int = 0

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Iterator[Examples]]:
        yield from (islice(self.batches, self.size) for _ in range(self.count - 1))
        yield self.batches


@dataclass(eq=False)
class StageDataModule(LightningDataModule):
    """With no ``recipe`` an epoch is every item exactly once, as EM needs. This is ``rank`` of ``ranks``.

    An epoch's batches depend only on ``seed`` and its number, so a resumed run meets the same ones.
    ``position`` gives the epochs that are done, and the steps of the next.
    ``readers`` threads read and pin them ahead of the device; ``close`` ends those threads.
    """

    title: str  # of its progress bar
    data: TrainData
    recipe: Recipe | None
    seed: int
    position: Callable[[], tuple[int, int]]
    readers: int
    rank: int = 0
    ranks: int = 1
    epoch_steps: int | None = None  # of each rank; None is one pass

    def __post_init__(self) -> None:
        super().__init__()
        self._passes: WeakSet[Batches] = WeakSet()
        self.steps = 0  # of this rank in an epoch, once one has been drawn

    def train_dataloader(self) -> _Runs:
        """This rank's batches of the coming epoch."""
        epoch, done = self.position()
        title = f"{self.title}, epoch {epoch + 1}"
        if self.recipe is None:
            groups = self._stored.groups()[self.rank :: self.ranks]
            return _Runs(self._shown(title, len(groups), self._read(self._stored.load, groups)))
        steps = self.epoch_steps
        random = np.random.default_rng([self.seed, epoch])
        draws = training_draws(self.data, self.recipe, steps and steps * self.ranks, random)
        # Ranks must take equally many steps, so the first batch makes up the number.
        own = [*draws, *draws[:1] * (-len(draws) % self.ranks)][self.rank :: self.ranks]
        self.steps = len(own)
        batches = self._shown(title, len(own) - done, self._drawn(own, done))
        return _Runs(batches, math.ceil((len(own) - done) / _STEPS_A_RUN), _STEPS_A_RUN)

    def val_dataloader(self) -> _Runs:
        """This rank's share of dev."""
        dev = self.data.dev
        return _Runs(self._kept(self._read(dev.load, dev.groups()[self.rank :: self.ranks])))

    def close(self) -> None:
        """End the threads of any pass that was left unfinished, and free the device's memory."""
        for batches in list(self._passes):
            batches.close()
        vars(self).pop("_tape", None)

    @property
    def _stored(self) -> StoredData:
        assert isinstance(self.data, StoredData)
        return self.data

    @cached_property
    def _joiner(self) -> Joiner:
        assert self.recipe
        return Joiner(self._stored, self.recipe)

    @cached_property
    def _tape(self) -> Tape | None:
        return Tape(self._joiner) if Tape.bytes_for(self._stored) <= self.data.room else None

    def _drawn(self, draws: list, done: int) -> Batches:
        if isinstance(self.data, StreamedData):
            assert self.recipe
            yield from self.data.batches_of(draws, self.recipe, done)
        elif not isinstance(draws[0], JoinedDraw):
            yield from self._read(self._load_cropped, draws[done:])
        elif self._tape:
            yield from map(self._tape.cut, draws[done:])
        else:
            yield from self._read(self._joiner.read, draws[done:])

    def _load_cropped(self, draw: Draw) -> Examples:
        return self._stored.load(draw.items, draw.spans, self.data.policy.padded)

    def _read(self, load: Callable[[Drawn], Examples], draws: Sequence[Drawn]) -> Batches:
        pin = pinning(self.data.device)
        with closing(map_ahead(lambda draw: on_examples(pin, load(draw)), draws, self.readers)) as loaded:
            for examples in loaded:
                yield on_examples(sending(self.data.device), examples)

    def _shown(self, title: str, count: int, batches: Batches) -> Batches:
        """``batches`` under a progress bar, which appears with the first."""

        def counted() -> Batches:
            with progress(title, count) as advance, closing(batches):
                for examples in batches:
                    yield examples
                    advance(1)

        return self._kept(counted())

    def _kept(self, batches: Batches) -> Batches:
        self._passes.add(batches)
        return batches
