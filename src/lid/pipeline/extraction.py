"""Run a chain's stages over a view, shard by shard, into the cache."""

import json
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from lid.audio.waveform import PIECE_SECONDS
from lid.core.batch import Batch, group_by_budget
from lid.core.chain import AUDIO, MIN_SPEECH_SECONDS, Chain, joined, split_reference
from lid.data.store import ShardWriter, Store, close_shards
from lid.data.view import View
from lid.pipeline import ranks
from lid.pipeline.cache import Cache
from lid.support.console import progress
from lid.support.digest import digest
from lid.support.errors import AudioError

_BATCH_SECONDS = {"cpu": 120, "gpu": 1200}  # of padded audio: what bounds the memory of every stage
_BATCH_ITEMS = 256
_POOL_SECONDS = 1800  # decoded audio that waits to be sorted by length
_DECODE_AHEAD = 8
_HELD_PIECES = 5  # of one row
_SURVEY_RATE = 8000

Place = tuple[int, int]
Decoded = tuple[Place, np.ndarray]


@dataclass(frozen=True)
class Survey:
    """By row: its duration, its seconds of speech, and why it cannot be read, or an empty string."""

    seconds: np.ndarray
    speech_seconds: np.ndarray
    errors: list[str]

    @property
    def problems(self) -> list[str]:
        silent = self.speech_seconds < MIN_SPEECH_SECONDS
        return [error or ("no speech" if quiet else "") for error, quiet in zip(self.errors, silent)]


class Extractor:
    """Outputs of ``cached`` stages are stored on the way; cheaper stages between them run in one pass."""

    def __init__(self, cache: Cache, device: torch.device) -> None:
        self.cache, self.device = cache, device
        close_shards()

    def store(self, chain: Chain, reference: str, views: Sequence[View]) -> Store:
        """The output for the rows of all ``views``, one after another."""
        name, output = split_reference(reference)
        folders, first_rows, before = [], [], 0
        for view in views:
            folders += [entry / (output or "main") for entry in self._entries(chain, name, view)]
            first_rows += [before + rows.start for rows in view.shards]
            before += len(view.corpus)
        return Store(folders, first_rows)

    def survey(self, view: View) -> Survey:
        """Decode every row once, to find the unusable ones before any long work."""
        chain = Chain(_SURVEY_RATE, (), device=self.device)
        name = chain.add("check", chain.build("check", "energy_detector", {}, [AUDIO]))
        index = self.store(chain, name, [view]).index
        notes = [json.loads((entry / "rows.json").read_text()) for entry in self._entries(chain, name, view)]
        speech = np.bincount(index["row"], index["seconds"], len(view.corpus))
        seconds = np.array([value for note in notes for value in note["seconds"]])
        return Survey(seconds, speech, [error for note in notes for error in note["errors"]])

    def _entries(self, chain: Chain, name: str, view: View) -> list[Path]:
        node = chain.nodes[name]
        ids = view.corpus["id"] if node.stage.keyed_by_id else None
        entries = [
            self.cache.path(
                "outputs", digest(node.fingerprint, key, *([ids[rows.start : rows.stop]] if ids else []))
            )
            for key, rows in zip(view.shard_keys, view.shards)
        ]
        todo = ranks.on_first(lambda: [n for n, entry in enumerate(entries) if not self.cache.holds(entry)])
        if not todo:
            return entries
        sources = _frontier(chain, node.inputs)
        # Built beforehand: looking them up takes every rank, and the ranks are about to part.
        stores = {source: self.store(chain, source, [view]) for source in sorted(sources - {AUDIO})}
        todo = todo[ranks.rank() :: ranks.count()]
        total = sum(len(view.shards[number]) for number in todo)
        with ranks.together(), progress(f"{name} on {view.name}", total) as advance:
            # Shards that another job holds are left for the second round, so that jobs divide the work.
            for wait in (False, True):
                for number in list(todo):
                    with self.cache.locked(entries[number], wait) as taken:
                        if taken:
                            if not self.cache.holds(entries[number]):
                                self._build(
                                    chain, name, view, number, stores, AUDIO in sources, entries[number]
                                )
                            todo.remove(number)
                            advance(len(view.shards[number]))
        return entries

    def _build(
        self,
        chain: Chain,
        name: str,
        view: View,
        shard: int,
        stores: dict[str, Store],
        needs_audio: bool,
        entry: Path,
    ) -> None:
        node, rows, began = chain.nodes[name], view.shards[shard], time.monotonic()
        outputs = list(node.stage.specs)
        notes: dict[str, list] = {"seconds": [0.0] * len(rows), "errors": [""] * len(rows)}
        numbers, sizes = _places(chain, stores, rows)
        budget = _BATCH_SECONDS["cpu" if self.device.type == "cpu" else "gpu"] * chain.sample_rate
        with self.cache.building(entry, node.kind) as draft:
            writers = [ShardWriter(draft / (output or "main")) for output in outputs]
            pools = (
                _decoded(view, rows, chain.sample_rate, notes)
                if needs_audio
                else [[(p, None) for p in numbers]]
            )
            for pool in pools:
                lengths = [sizes[place] if wave is None else len(wave) for place, wave in pool]
                for group in group_by_budget(lengths, budget, _BATCH_ITEMS):
                    places = [pool[index][0] for index in group]
                    known = {
                        source: store.batch([numbers[p] for p in places]) for source, store in stores.items()
                    }
                    if needs_audio:
                        waveforms = [torch.from_numpy(pool[index][1]) for index in group]
                        known[AUDIO] = Batch.of_waveforms(waveforms, chain.sample_rate)
                        known[AUDIO] = known[AUDIO].named(
                            [(view.corpus["id"][row], piece * PIECE_SECONDS) for row, piece in places]
                        )
                    results = chain.compute([joined(name, output) for output in outputs], known)
                    for writer, result in zip(writers, results):
                        writer.add(result, [(row - rows.start, piece) for row, piece in places])
            for writer in writers:
                writer.close()
            (draft / "rows.json").write_text(json.dumps(notes | {"took": time.monotonic() - began}))


def _frontier(chain: Chain, references: Sequence[str]) -> set[str]:
    """The nearest stored outputs, or the audio, from which ``references`` can be computed."""
    found: set[str] = set()
    for reference in references:
        node = chain.nodes.get(split_reference(reference)[0])
        found |= {reference} if node is None or node.stage.cached else _frontier(chain, node.inputs)
    return found


def _places(chain: Chain, stores: dict[str, Store], rows: range) -> tuple[dict[Place, int], dict[Place, int]]:
    """For each (row, piece) of a shard: its item in the stores, and about how many samples it spans."""
    numbers: dict[Place, int] = {}
    sizes: dict[Place, int] = {}
    for source, store in stores.items():
        rate = chain.spec(source).rate or 100
        for number in range(*np.searchsorted(store.index["row"], [rows.start, rows.stop])):
            row, piece, _, steps, _ = store.index[number].tolist()
            numbers[row, piece] = number
            sizes[row, piece] = max(sizes.get((row, piece), 0), round(steps / rate * chain.sample_rate))
    return numbers, sizes


def _decoded(view: View, rows: range, sample_rate: int, notes: dict[str, list]) -> Iterator[list[Decoded]]:
    """Pools of pieces. An unreadable row is noted, and stands as one empty piece."""

    def read(row: int) -> Iterable[np.ndarray]:
        """A long row is read twice: once to know that it is whole, then piece by piece as it is used."""
        held, samples, count = [], 0, 0
        try:
            for count, waveform in enumerate(view.waveforms(row, sample_rate), start=1):
                samples += len(waveform)
                held += [waveform] if count <= _HELD_PIECES else []
        except AudioError as error:
            notes["errors"][row - rows.start] = str(error)
            return [np.zeros(0, np.float32)]
        notes["seconds"][row - rows.start] = samples / sample_rate
        return held if count <= _HELD_PIECES else view.waveforms(row, sample_rate)

    pool: list[Decoded] = []
    pooled = 0
    with ThreadPoolExecutor(min(_DECODE_AHEAD, torch.get_num_threads())) as threads:
        for first in range(0, len(rows), _DECODE_AHEAD):
            some_rows = rows[first : first + _DECODE_AHEAD]
            for row, waveforms in zip(some_rows, threads.map(read, some_rows)):
                for piece, waveform in enumerate(waveforms):
                    pool.append(((row, piece), waveform))
                    if (pooled := pooled + len(waveform)) >= _POOL_SECONDS * sample_rate:
                        yield pool
                        pool, pooled = [], 0
    yield pool
