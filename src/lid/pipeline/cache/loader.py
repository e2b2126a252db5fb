"""The batches that a stage is run on, decoded and read ahead of it."""

import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import torch

from lid.audio.waveform import PIECE_SECONDS
from lid.core.batch import Batch, group_by_budget
from lid.core.chain import AUDIO, Chain
from lid.data.store import Store
from lid.data.transfer import on_batch, pinning
from lid.data.view import View
from lid.support.errors import AudioError
from lid.support.prefetch import map_ahead, run_ahead
from lid.support.threads import keep_to_one_core

# Of padded audio: what bounds the memory of every stage.
_CPU_BATCH_SECONDS = 120
_GPU_BATCH_SECONDS = 1200
_BATCH_ITEMS = 256
_POOL_SECONDS = 1800  # decoded audio that waits to be sorted by length
# Of batches that wait for the device. A GPU's share holds a whole pool, padded.
_CPU_AHEAD_BYTES = 16 << 20
_GPU_AHEAD_BYTES = 256 << 20
_MOST_DECODERS = 8
_HELD_PIECES = 5  # of one row
_FRAME_RATE = 100  # taken for an output that has no rate of its own

Place = tuple[int, int]  # a row of the view, and a piece of that row
Pool = dict[Place, np.ndarray]


@dataclass(frozen=True)
class Portion:
    """One batch: the ``places`` of its items, their ``inputs`` by reference, and its padded ``seconds``."""

    places: Sequence[Place]
    inputs: dict[str, Batch]
    seconds: float

    def part(self, items: Sequence[int]) -> "Portion":
        """Some consecutive ``items``, without the padding that only the others needed."""
        if len(items) == len(self.places):
            return self
        chosen = slice(items[0], items[-1] + 1)
        inputs = {source: _items_of(batch, chosen) for source, batch in self.inputs.items()}
        return Portion(self.places[chosen], inputs, self.seconds * len(items) / len(self.places))


@dataclass(frozen=True)
class _Recording:
    """What decoding found in one row. An unreadable one stands as one empty piece."""

    pieces: Iterable[np.ndarray]
    seconds: float = 0.0
    error: str = ""
    warning: str = ""


@dataclass
class Loader:
    """The inputs of some ``shards`` of a view: the audio if ``needs_audio``, and the outputs in ``stores``.

    One thread prepares them, shard after shard, so the next shard is decoded while this one is computed.
    The caller takes the shards in order, each by ``take`` or ``skip``, and then calls ``close``.
    ``notes`` holds, for each shard taken, the ``seconds``, ``errors`` and ``warnings`` of its rows.
    """

    chain: Chain
    view: View
    shards: Sequence[int]
    stores: dict[str, Store]
    needs_audio: bool
    device: torch.device
    notes: dict[int, dict[str, list]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        on_cpu = self.device.type == "cpu"
        self._batch_seconds: float = _CPU_BATCH_SECONDS if on_cpu else _GPU_BATCH_SECONDS
        self._unwanted: set[int] = set()
        self._passed = 0  # skipped shards that are still in the stream
        self._stream = run_ahead(
            self._portions(), _bytes_of, _CPU_AHEAD_BYTES if on_cpu else _GPU_AHEAD_BYTES
        )

    def take(self) -> Iterator[Portion]:
        """The batches of the next shard."""
        while self._passed:
            if next(self._stream) is None:
                self._passed -= 1
        while (portion := next(self._stream)) is not None:
            yield portion

    def skip(self, shard: int) -> None:
        """Pass over the next shard, which is ``shard``. What is not yet decoded of it never will be."""
        self._unwanted.add(shard)
        self._passed += 1

    def shrink_batches(self, too_large: Portion, parts: int) -> None:
        """From now on, make batches no larger than the ``parts`` into which one had to be divided."""
        self._batch_seconds = min(self._batch_seconds, too_large.seconds / parts)

    def close(self) -> None:
        """End the threads."""
        self._unwanted.update(self.shards)
        self._stream.close()

    def _portions(self) -> Generator[Portion | None, None, None]:
        """Every shard's batches, and then a None."""
        keep_to_one_core()  # this runs in the loader's own thread, beside the chain's
        rows = ((shard, row) for shard in self.shards for row in self.view.shards[shard])
        with closing(map_ahead(self._decode, rows, _decoders(self.device))) as recordings:
            for shard in self.shards:
                count = len(self.view.shards[shard])
                self.notes[shard] = {
                    "seconds": [0.0] * count,
                    "errors": [""] * count,
                    "warnings": [""] * count,
                }
                numbers, sizes = self._stored_items(shard)
                if self.needs_audio:
                    for pool in self._pools(shard, islice(recordings, count)):
                        lengths = {place: len(waveform) for place, waveform in pool.items()}
                        yield from self._batches(shard, lengths, numbers, pool)
                else:
                    yield from self._batches(shard, sizes, numbers, {})
                yield None

    def _decode(self, shard_and_row: tuple[int, int]) -> _Recording:
        """A long row is read twice: once to know that it is whole, then piece by piece as it is used."""
        shard, row = shard_and_row
        if shard in self._unwanted:
            return _Recording([])
        rate = self.chain.sample_rate
        held = []
        warnings: list[str] = []
        samples = 0
        pieces = 0
        try:
            for waveform in self.view.waveforms(row, rate, warnings):
                if shard in self._unwanted:
                    return _Recording([])
                samples += len(waveform)
                pieces += 1
                if pieces <= _HELD_PIECES:
                    held.append(waveform)
        except AudioError as error:
            return _Recording([np.zeros(0, np.float32)], error=str(error))
        waveforms = held if pieces <= _HELD_PIECES else self.view.waveforms(row, rate)
        return _Recording(waveforms, samples / rate, warning="; ".join(dict.fromkeys(warnings)))

    def _pools(self, shard: int, recordings: Iterable[_Recording]) -> Iterator[Pool]:
        """A shard's pieces, about ``_POOL_SECONDS`` at a time. Fills in the shard's notes on the way."""
        first_row = self.view.shards[shard].start
        notes = self.notes[shard]
        pool: Pool = {}
        pooled = 0
        for at, recording in enumerate(recordings):
            notes["seconds"][at] = recording.seconds
            notes["errors"][at] = recording.error
            notes["warnings"][at] = recording.warning
            for piece, waveform in enumerate(recording.pieces):
                if shard in self._unwanted:
                    break
                pool[first_row + at, piece] = waveform
                pooled += len(waveform)
                if pooled >= _POOL_SECONDS * self.chain.sample_rate:
                    yield pool
                    pool = {}
                    pooled = 0
        yield pool

    def _stored_items(self, shard: int) -> tuple[dict[Place, int], dict[Place, int]]:
        """For each place of a shard: its item in the stores, and about how many samples it spans."""
        rows = self.view.shards[shard]
        numbers: dict[Place, int] = {}
        sizes: dict[Place, int] = {}
        for source, store in self.stores.items():
            rate = self.chain.spec(source).rate or _FRAME_RATE
            for number in store.items_of(rows):
                row, piece, _, steps, _ = store.index[number].tolist()
                samples = round(steps / rate * self.chain.sample_rate)
                numbers[row, piece] = number
                sizes[row, piece] = max(sizes.get((row, piece), 0), samples)
        return numbers, sizes

    def _batches(
        self, shard: int, sizes: dict[Place, int], numbers: dict[Place, int], pool: Pool
    ) -> Iterator[Portion]:
        """The places in ``sizes``, in batches of similar length."""
        candidates = list(sizes)
        budget = round(self._batch_seconds * self.chain.sample_rate)
        pin = pinning(self.device)
        for group in group_by_budget(list(sizes.values()), budget, _BATCH_ITEMS):
            if shard in self._unwanted:
                return
            places = [candidates[index] for index in group]
            inputs = {}
            for source, store in self.stores.items():
                inputs[source] = store.batch([numbers[place] for place in places])
            if self.needs_audio:
                inputs[AUDIO] = self._audio(places, pool)
            pinned = {source: on_batch(pin, batch) for source, batch in inputs.items()}
            samples = len(places) * max(sizes[place] for place in places)
            yield Portion(places, pinned, samples / self.chain.sample_rate)

    def _audio(self, places: Sequence[Place], pool: Pool) -> Batch:
        waveforms = [torch.from_numpy(pool.pop(place)) for place in places]
        ids = self.view.corpus["id"]
        origins = [(ids[row], piece * PIECE_SECONDS) for row, piece in places]
        return Batch.of_waveforms(waveforms, self.chain.sample_rate).named(origins)


def _decoders(device: torch.device) -> int:
    """Beside a GPU, decoding may have every core that the process is given."""
    if device.type == "cpu":
        cores = torch.get_num_threads()
    elif hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min(_MOST_DECODERS, cores)


def _bytes_of(portion: Portion | None) -> int:
    return sum(batch.values.nbytes for batch in portion.inputs.values()) if portion else 0


def _items_of(batch: Batch, chosen: slice) -> Batch:
    lengths = batch.lengths[chosen]
    steps = int(lengths.max())
    values = batch.values[chosen, :steps].contiguous()
    times = batch.times[chosen, :steps].contiguous()
    return Batch(values, lengths, times, batch.seconds[chosen], batch.origins[chosen])
