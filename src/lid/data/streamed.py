"""A network's training data with no stored features: workers read random crops of the audio itself."""

import math
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby, islice
from typing import Protocol

import numpy as np
import torch

from lid.audio.decode import Source
from lid.audio.feed.crops import Crop, Crops, in_16_bits
from lid.audio.feed.pool import Decoded, Feed
from lid.audio.feed.recordings import Clip
from lid.audio.packs.members import blocks_of
from lid.core.batch import Batch
from lid.core.recipe import Recipe
from lid.core.stage import Examples
from lid.corpora.corpus import Corpus
from lid.data.crops import JoinedDraw, Lottery, even_batch
from lid.data.examples import StoredData
from lid.data.transfer import on_examples, pinned_empty, pinning, sending
from lid.support.errors import LidError
from lid.support.prefetch import run_ahead
from lid.support.threads import keep_to_one_core

_SPARE = 1.25  # more is read than a crop needs, since its pauses are dropped
_LEAST_SECONDS = 3.0  # are read, for the speech detector and the normalisation to go by
_TASK_CROPS = 32
_BATCHES_AHEAD = 4
# Where rows can only be read by the block, a round of so many crops is drawn from so many blocks.
_ROUND_CROPS = 2048
_ROUND_BLOCKS = 128
_CROPS_A_NOISE = 8  # an excerpt of noise serves several
_JUDGED_READS = 2000
_HELD_SAMPLES = 1 << 29  # a corpus within this, nine hours at 16 kHz, is decoded once and held in memory


class FrontEnd(Protocol):
    """Makes a batch of ``StreamedData.batches_of`` into crops of frames, on the device."""

    @property
    def replayable(self) -> bool:
        """Whether it can be part of a CUDA graph."""

    def __call__(self, examples: Examples) -> Examples: ...


@dataclass
class StreamedData:
    """The rows of ``corpus``, which may not all be readable. What a stage measures comes from ``sample``.

    Attributes:
        noises: The recordings of each sound of which a batch brings excerpts.
        fastest: The factor by which a distortion may shorten a crop.
        most_unreadable: The share of crops that may fail to be read.
        unreadable: Why, by row.
    """

    corpus: Corpus
    sample: StoredData
    feed: Feed
    sample_rate: int
    front_end: FrontEnd
    noises: Mapping[str, Sequence[str]]
    fastest: float
    most_unreadable: float
    unreadable: dict[int, str] = field(default_factory=dict)
    room: int = 0

    def __post_init__(self) -> None:
        self.specs = self.sample.specs
        self.device = self.sample.device
        self.policy = self.sample.policy
        self.batches = self.sample.batches
        self._reads = self._failures = 0

    def __len__(self) -> int:
        return len(self.corpus)

    @property
    def dev(self) -> StoredData:
        """A sample of dev."""
        return self.sample.dev

    def column(self, name: str) -> Sequence[str]:
        """A manifest column by row."""
        return self.corpus[name]

    def batches_of(
        self, draws: Sequence[JoinedDraw], recipe: Recipe, skipped: int
    ) -> Generator[Examples, None, None]:
        """A batch on the device for each draw after the ``skipped`` ones.

        Its inputs are an empty batch in the shape of the frames to make, the audio in 16 bits
        (crops * parts, samples, 1), and excerpts of each of the ``noises``.
        """
        size = math.ceil(_ROUND_CROPS / (recipe.batch_size * (recipe.joined or 1))) if self._by_block else 1
        lottery = Lottery(self._labels, self._weights, recipe.balanced)
        rounds = (
            self._round(draws[at : at + size], recipe, lottery)
            for at in range(skipped - skipped % size, len(draws), size)
        )
        with closing(run_ahead(self._filled(rounds), lambda _: 1, max(size, _BATCHES_AHEAD))) as filled:
            for examples in islice(filled, skipped % size, None):
                yield on_examples(sending(self.device), examples)

    @cached_property
    def _labels(self) -> np.ndarray:
        number = {name: at for at, name in enumerate(self.sample.classes)}
        return np.array([number[language] for language in self.corpus["language"]])

    @cached_property
    def _weights(self) -> np.ndarray:
        """As of stored clips, where the lengths are known: a small corpus's short rows soon wear out."""
        if self._held:
            lengths = np.full(len(self), np.median([*map(len, self._held.values())]))
            lengths[list(self._held)] = [*map(len, self._held.values())]
            return np.sqrt(lengths)
        if not all(self.corpus["end"]):
            return np.ones(len(self))
        return np.sqrt(
            [float(end) - float(start or 0) for start, end in zip(self.corpus["start"], self.corpus["end"])]
        )

    @cached_property
    def _blocks(self) -> np.ndarray:
        return blocks_of(self.corpus["path"])

    @cached_property
    def _by_block(self) -> bool:
        return not self._held and bool((np.diff(self._blocks) == 0).any())

    @cached_property
    def _held(self) -> dict[int, np.ndarray]:
        """The waveforms of a small corpus by row, since each of them is cropped hundreds of times."""
        held: dict[int, np.ndarray] = {}
        room = _HELD_SAMPLES
        if len(self) * np.mean(self.sample.steps) / self.specs[0].rate * self.sample_rate <= room:
            with closing(self.feed.decoded(map(Clip, self.corpus.sources()), self.sample_rate)) as rows:
                for row, decoded in enumerate(rows):
                    if (room := room - decoded.samples) < 0:
                        break
                    if decoded.samples:
                        held[row] = np.concatenate([*map(in_16_bits, decoded.pieces())])
        return held

    def _in_some_blocks(self, everywhere: Lottery, random: np.random.Generator) -> tuple[Lottery, np.ndarray]:
        """A lottery over the rows of a few blocks, and their numbers. Each row keeps its chance."""
        drawn = everywhere.items(everywhere.languages(_ROUND_BLOCKS, random), random)
        blocks, times = np.unique(self._blocks[drawn], return_counts=True)
        rows = np.flatnonzero(np.isin(self._blocks, blocks))
        chances = everywhere.chances_of(rows)
        within = blocks.searchsorted(self._blocks[rows])
        weights = chances * (times / np.bincount(within, chances))[within]
        return Lottery(self._labels[rows], weights, None), rows

    def _round(self, draws: Sequence[JoinedDraw], recipe: Recipe, lottery: Lottery) -> "_Round":
        random = np.random.default_rng(draws[0].seed)
        lottery, numbers = self._in_some_blocks(lottery, random) if self._by_block else (lottery, None)
        rate = self.specs[0].rate
        batches, reads = [], []
        for draw in draws:
            parts = max(recipe.joined or 1, math.ceil(draw.steps / np.median(self.sample.steps)))
            seconds = max(draw.steps / parts / rate * _SPARE, _LEAST_SECONDS) * self.fastest
            samples = math.ceil(seconds * self.sample_rate)
            rows = lottery.items(lottery.languages(draw.size, random).repeat(parts), random)
            rows = rows if numbers is None else numbers[rows]
            groups = [(rows.tolist(), self.corpus.take(rows.tolist()).sources())]
            for paths in self.noises.values():
                chosen = random.integers(len(paths), size=math.ceil(len(rows) / _CROPS_A_NOISE))
                groups.append(([-1] * len(chosen), [Source(paths[number]) for number in chosen]))
            inputs = [even_batch(torch.empty(draw.size, draw.steps, 0), rate)]
            for own_rows, sources in groups:
                audio = pinned_empty((len(sources), samples), torch.int16, self.device)
                inputs.append(_waveforms(audio, self.sample_rate))
                for row, source, target in zip(own_rows, sources, audio.numpy()):
                    crop = Crop(source, random.random(), samples)
                    if row in self._held:
                        target[:] = crop.of(self._held[row])
                    else:
                        reads.append(_Read(row, crop, target))
            firsts = rows[::parts].copy()
            batches.append(
                Examples(tuple(inputs), torch.from_numpy(self._labels[firsts]), torch.from_numpy(firsts))
            )
        return _Round(batches, list(self._tasks(reads)) or [[]])

    def _tasks(self, reads: list["_Read"]) -> Iterator[list["_Read"]]:
        """A block is read by one worker, once."""

        def block(read: _Read) -> int:
            return int(self._blocks[read.row]) if self._by_block and read.row >= 0 else -1

        for number, together in groupby(sorted(reads, key=block), block):
            while task := list(islice(together, _TASK_CROPS if number < 0 else None)):
                yield task

    def _filled(self, rounds: Iterator["_Round"]) -> Generator[Examples, None, None]:
        keep_to_one_core()
        waiting: deque[tuple[_Round, list[_Read]]] = deque()

        def requests() -> Iterator[Crops]:
            for one in rounds:
                for task in one.tasks:
                    waiting.append((one, task))
                    yield Crops(tuple(read.crop for read in task))

        feed = self.feed if self.noises or len(self._held) < len(self) else Feed(0)  # which is asked nothing
        with closing(feed.decoded(requests(), self.sample_rate)) as replies:
            for reply in replies:
                one, task = waiting.popleft()
                self._take(reply, task)
                if task is one.tasks[-1]:
                    yield from (on_examples(pinning(self.device), examples) for examples in one.batches)

    def _take(self, reply: Decoded, task: list["_Read"]) -> None:
        failures = dict(warning.split(" ", 1) for warning in reply.warnings)
        joined, first = next(reply.pieces()), 0
        for number, read in enumerate(task):
            if cause := reply.error or failures.get(str(number)):
                if read.row < 0 and not reply.error:
                    raise LidError(f"A noise recording cannot be read: {cause}. Remove it.")
                self._note_failure(read.row, cause)
                read.target[:] = 0
            else:
                read.target[:] = joined[first : first + len(read.target)]
            first += len(read.target)
        self._reads += len(task)
        if self._reads >= _JUDGED_READS:
            self._reads = self._failures = 0

    def _note_failure(self, row: int, cause: str) -> None:
        if row >= 0:
            self.unreadable[row] = cause
        self._failures += 1
        if self._failures > self.most_unreadable * _JUDGED_READS:
            raise LidError(
                f"Over {self.most_unreadable:.0%} of the latest crops could not be read, such as {cause}. "
                "Fix the corpus, or raise data.max_unusable. The same command carries on."
            )


TrainData = StoredData | StreamedData


@dataclass(frozen=True)
class _Read:
    """A ``crop`` of a ``row``, or of a noise for -1, and the place (samples,) in a batch that it fills."""

    row: int
    crop: Crop
    target: np.ndarray


@dataclass(frozen=True)
class _Round:
    """Some ``batches``, and the ``tasks`` that fill them."""

    batches: list[Examples]
    tasks: list[list[_Read]]


def _waveforms(audio: torch.Tensor, sample_rate: int) -> Batch:
    """A view of (count, samples)."""
    lengths = torch.full((len(audio),), audio.shape[1])
    empty = torch.empty(len(audio), 0)
    return Batch(audio[..., None], lengths, empty, lengths / sample_rate, even=True)
