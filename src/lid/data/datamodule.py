"""The datamodule of every stage that Lightning fits, whether on frames, windows or vectors."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from lid.core.stage import Examples, Recipe
from lid.data.examples import StoredData

_BUCKET_BATCHES = 8  # this many batches are sorted by length together


@dataclass(frozen=True)
class Draw:
    """One batch: its items, and for each the (start, length) of its crop as fractions."""

    items: list[int]
    spans: list[tuple[float, float]] | None = None


class _Batches(Dataset):
    """A batch is a list of one ``Examples``, or of none where a rank has run out."""

    def __init__(self, data: StoredData, draws: list[Draw]) -> None:
        self.data, self.draws = data, draws

    def __len__(self) -> int:
        return len(self.draws)

    def __getitem__(self, number: int) -> list[Examples]:
        draw = self.draws[number]
        return [self.data.load(draw.items, draw.spans)] if draw.items else []


def training_draws(data: StoredData, recipe: Recipe, random: np.random.Generator) -> list[Draw]:
    """One epoch: optionally class-balanced, cropped at random, bucketed by length."""
    items = random.permutation(len(data))
    if recipe.balanced:
        chance = 1 / np.bincount(data.labels)[data.labels]
        items = random.choice(len(data), len(data), p=chance / chance.sum())
    shares = np.ones(len(items))
    if recipe.crop_seconds and (rate := data.specs[0].rate):
        # Log-uniform, since a second matters more to a short cut than to a long one.
        shortest, longest = np.log(sorted(recipe.crop_seconds))
        seconds = np.exp(random.uniform(shortest, longest, len(items)))
        shares = np.minimum(1, seconds * rate / data.steps[items])
    spans = np.stack([random.uniform(0, 1 - shares), shares], axis=1)
    draws, bucket = [], _BUCKET_BATCHES * recipe.batch_size
    for first in range(0, len(items), bucket):
        order = first + np.argsort((data.steps[items] * shares)[first : first + bucket], kind="stable")
        for part in np.array_split(order, math.ceil(len(order) / recipe.batch_size)):
            draws.append(
                Draw(items[part].tolist(), [(start, share) for start, share in spans[part].tolist()])
            )
    return [draws[number] for number in random.permutation(len(draws))]


class StageDataModule(LightningDataModule):
    """With no ``recipe`` an epoch is every item exactly once, as EM needs.

    An epoch's batches depend only on ``seed`` and ``epoch()``, so a resumed run meets the same ones.
    """

    def __init__(
        self, data: StoredData, recipe: Recipe | None, seed: int, epoch: Callable[[], int], workers: int
    ) -> None:
        super().__init__()
        self.data, self.recipe, self.seed, self.epoch, self.workers = data, recipe, seed, epoch, workers

    def train_dataloader(self) -> DataLoader:
        if self.recipe is None:
            return self._loader(self.data, [Draw(group) for group in self.data.groups()], repeat=False)
        draws = training_draws(self.data, self.recipe, np.random.default_rng([self.seed, self.epoch()]))
        return self._loader(self.data, draws, repeat=True)

    def val_dataloader(self) -> DataLoader:
        return self._loader(self.data.dev, [Draw(group) for group in self.data.dev.groups()], repeat=False)

    def _loader(self, data: StoredData, draws: list[Draw], repeat: bool) -> DataLoader:
        """Ranks take equally many steps. Only gradient descent may ``repeat`` a batch to get there."""
        assert self.trainer is not None
        rank, ranks = self.trainer.global_rank, self.trainer.world_size
        draws = draws + [draws[0] if repeat else Draw([])] * (-len(draws) % ranks)
        batches = _Batches(data, draws[rank::ranks])
        return DataLoader(batches, batch_size=None, num_workers=self.workers, generator=torch.Generator())
