"""Which parts of which clips the batches of a training epoch hold."""

import math
from dataclasses import dataclass

import numpy as np

from lid.core.recipe import Recipe
from lid.data.crops import JoinedDraw
from lid.data.examples import StoredData
from lid.data.streamed import TrainData

_BUCKET_BATCHES = 8  # this many batches are sorted by length together
_CROP_LENGTHS = 6  # even crops have few lengths, since a kernel is chosen or compiled for each


@dataclass(frozen=True)
class Draw:
    """One batch: its items, and for each the (start, length) of its crop as fractions."""

    items: list[int]
    spans: list[tuple[float, float]] | None = None


def joins_crops(data: TrainData, recipe: Recipe) -> bool:
    """Only a single sequence can be joined: further inputs would have other rates."""
    return recipe.has_even_crops and len(data.specs) == 1 and data.specs[0].rate > 0


def training_draws(
    data: TrainData, recipe: Recipe, batches: int | None, random: np.random.Generator
) -> list[Draw] | list[JoinedDraw]:
    """One epoch, of so many ``batches`` or else of one pass: optionally class-balanced, cropped at random."""
    count = len(data) if batches is None else batches * recipe.batch_size
    if joins_crops(data, recipe):
        assert recipe.crop_seconds
        # Log-uniform, since a second matters more to a short cut than to a long one.
        lengths = [
            data.specs[0].steps(seconds) for seconds in np.geomspace(*recipe.crop_seconds, _CROP_LENGTHS)
        ]
        return [
            JoinedDraw(recipe.batch_size, int(random.choice(lengths)), int(random.integers(1 << 62)))
            for _ in range(math.ceil(count / recipe.batch_size))
        ]
    assert isinstance(data, StoredData)
    items = np.concatenate([random.permutation(len(data)) for _ in range(math.ceil(count / len(data)))])[
        :count
    ]
    if recipe.balanced:
        chance = 1 / np.bincount(data.labels)[data.labels]
        items = random.choice(len(data), count, p=chance / chance.sum())
    return _bucketed(data, items, recipe, random)


def _bucketed(data: StoredData, items: np.ndarray, recipe: Recipe, random: np.random.Generator) -> list[Draw]:
    """A crop of each item, in batches of similar length."""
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
    shortest, longest = np.log(sorted(recipe.crop_seconds))
    seconds = np.exp(random.uniform(shortest, longest, len(items)))
    return np.minimum(1, seconds * rate / data.steps[items])
