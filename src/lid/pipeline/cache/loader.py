"""The batches that stages are run on, decoded and read ahead of them."""

import threading
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import torch

from lid.audio.feed.batching import BatchPolicy
from lid.audio.feed.pool import Decoded, Feed
from lid.audio.waveform import PIECE_SECONDS
from lid.core.batch import Batch
from lid.core.chain import AUDIO, Chain
from lid.data.store import Store, padded
from lid.data.transfer import on_batch, pinning
from lid.data.view import View
from lid.numerics.spectra import FRAME_RATE
from lid.support.prefetch import run_ahead
from lid.support.threads import keep_to_one_core

_POOL_SECONDS = 1800  # of decoded audio that waits to be sorted by length, unless one batch takes more
_BATCHES_AHEAD = 3

Place = tuple[int, int]  # a row of the view, and a piece of that row
Pool = dict[Place, np.ndarray]


@dataclass(frozen=True)
class LoadedBatch:
    """The ``places`` of a batch's items, and their ``inputs`` by reference, which may repeat the last one."""

    places: Sequence[Place]
    inputs: dict[str, Batch]

    def part(self, items: Sequence[int]) -> "LoadedBatch":
        """Some consecutive ``items``, without the padding that only the others needed."""
        if len(items) == len(self.places):
            return self
        chosen = slice(items[0], items[-1] + 1)
        inputs = {source: _items_of(batch, chosen) for source, batch in self.inputs.items()}
        return LoadedBatch(self.places[chosen], inputs)


@dataclass
class Loader:
    """The inputs of some ``shards`` of a view: the outputs in ``stores``, and with a ``feed`` the audio.

    One thread prepares them, shard after shard, so the next shard is decoded while this one is computed.
    The caller calls ``take`` for each shard in turn, and then ``close``. It may change ``policy`` meanwhile.
    ``notes`` holds, for each shard taken, the ``seconds``, ``errors`` and ``warnings`` of its rows.
    """

    chain: Chain
    view: View
    shards: Sequence[int]
    stores: dict[str, Store]
    feed: Feed | None
    policy: BatchPolicy
    notes: dict[int, dict[str, list]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._cancel = threading.Event()
        self._stream = run_ahead(self._all_batches(), lambda batch: batch is not None, _BATCHES_AHEAD)

    def take(self) -> Iterator[LoadedBatch]:
        """The batches of the next shard."""
        while (batch := next(self._stream)) is not None:
            yield batch

    def close(self) -> None:
        """End the threads."""
        self._cancel.set()
        self._stream.close()

    def _all_batches(self) -> Generator[LoadedBatch | None, None, None]:
        """Every shard's batches, and then a None."""
        keep_to_one_core()  # this runs in the loader's own thread, beside the chain's
        with closing(self._decoded()) as recordings:
            for shard in self.shards:
                self.notes[shard] = {"seconds": [], "errors": [], "warnings": []}
                numbers, sizes = self._stored_items(shard)
                if self.feed:
                    for pool in self._pools(shard, islice(recordings, len(self.view.shards[shard]))):
                        lengths = {place: len(waveform) for place, waveform in pool.items()}
                        yield from self._batches(lengths, numbers, pool)
                else:
                    yield from self._batches(sizes, numbers, {})
                yield None

    def _decoded(self) -> Generator[Decoded, None, None]:
        if self.feed:
            recordings = (
                self.view.recording(row) for shard in self.shards for row in self.view.shards[shard]
            )
            yield from self.feed.decoded(recordings, self.chain.sample_rate, self._cancel)

    def _pools(self, shard: int, recordings: Iterable[Decoded]) -> Iterator[Pool]:
        """A shard's pieces, a pool at a time. Fills in the shard's notes on the way."""
        rate = self.chain.sample_rate
        notes = self.notes[shard]
        pool: Pool = {}
        pooled = 0
        for row, recording in zip(self.view.shards[shard], recordings):
            notes["seconds"].append(recording.samples / rate)
            notes["errors"].append(recording.error)
            notes["warnings"].append("; ".join(recording.warnings))
            for piece, waveform in enumerate(recording.pieces()):
                pool[row, piece] = waveform
                pooled += len(waveform)
                if pooled >= max(_POOL_SECONDS, self.policy.seconds) * rate:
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
            rate = self.chain.spec(source).rate or FRAME_RATE
            for number in store.items_of(rows):
                row, piece, _, steps, _ = store.index[number].tolist()
                samples = round(steps / rate * self.chain.sample_rate)
                numbers[row, piece] = number
                sizes[row, piece] = max(sizes.get((row, piece), 0), samples)
        return numbers, sizes

    def _batches(
        self, sizes: dict[Place, int], numbers: dict[Place, int], pool: Pool
    ) -> Iterator[LoadedBatch]:
        """The places in ``sizes``, in batches of similar length.

        Only the audio is padded to a fixed length. Stored frames may meet computed ones, which have no spare.
        """
        candidates = list(sizes)
        pin = pinning(self.chain.device)
        for group in self.policy.groups(list(sizes.values()), self.chain.sample_rate):
            places = [candidates[index] for index in group]
            inputs = {
                source: store.batch([numbers[place] for place in places])
                for source, store in self.stores.items()
            }
            if self.feed:
                inputs[AUDIO] = self._audio(places, pool)
            pinned = {source: on_batch(pin, batch) for source, batch in inputs.items()}
            yield LoadedBatch(list(dict.fromkeys(places)), pinned)

    def _audio(self, places: Sequence[Place], pool: Pool) -> Batch:
        waveforms = [pool[place] for place in places]
        samples = np.array([len(waveform) for waveform in waveforms], dtype=np.int64)
        lengths = samples.clip(min=1)
        values = padded(waveforms, self.policy.padded(int(lengths.max())))[..., None]
        seconds = torch.from_numpy(samples / self.chain.sample_rate).float()
        ids = self.view.corpus["id"]
        origins = tuple((ids[row], piece * PIECE_SECONDS) for row, piece in places)
        return Batch(values, torch.from_numpy(lengths), values.new_zeros(len(places), 0), seconds, origins)


def _items_of(batch: Batch, chosen: slice) -> Batch:
    lengths = batch.lengths[chosen]
    steps = int(lengths.max())
    values = batch.values[chosen, :steps].contiguous()
    times = batch.times[chosen, :steps].contiguous()
    return Batch(values, lengths, times, batch.seconds[chosen], batch.origins[chosen])
