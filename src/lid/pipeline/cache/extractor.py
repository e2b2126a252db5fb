"""Run a chain's stages over a view, shard by shard, into the cache."""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch

from lid.core.batch import Batch
from lid.core.chain import AUDIO, MIN_SPEECH_SECONDS, Chain, joined, split_reference
from lid.data.store import ShardWriter, Store, close_shards
from lid.data.transfer import on_batch, sending
from lid.data.view import View
from lid.pipeline import ranks
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.loader import Loader, Place, Portion
from lid.support.console import progress
from lid.support.devices import CPU, in_halves
from lid.support.digest import digest

_SURVEY_RATE = 8000
_NOTES = "rows.json"
_MAIN_FOLDER = "main"  # of the output that has no name


@dataclass(frozen=True)
class Survey:
    """What decoding found, by row. ``errors`` and ``warnings`` are empty strings for a sound row.

    ``errors`` say why a row cannot be read, and ``warnings`` what was lost or guessed in one that can.
    """

    seconds: np.ndarray
    speech_seconds: np.ndarray
    errors: list[str]
    warnings: list[str] = field(default_factory=list)

    @property
    def problems(self) -> list[str]:
        """Why each row is of no use, or an empty string."""
        silent = self.speech_seconds < MIN_SPEECH_SECONDS
        return [error or ("no speech" if quiet else "") for error, quiet in zip(self.errors, silent)]


class Extractor:
    """Outputs of ``cached`` stages are stored on the way; cheaper stages between them run in one pass."""

    def __init__(self, cache: Cache, device: torch.device) -> None:
        self.cache = cache
        self.device = device
        close_shards()

    def store(self, chain: Chain, reference: str, views: Sequence[View]) -> Store:
        """The output for the rows of all ``views``, one after another."""
        name, output = split_reference(reference)
        folders = []
        first_rows = []
        rows_before = 0
        for view in views:
            folders += [entry / (output or _MAIN_FOLDER) for entry in self._entries(chain, name, view)]
            first_rows += [rows_before + rows.start for rows in view.shards]
            rows_before += len(view.corpus)
        return Store(folders, first_rows)

    def survey(self, view: View) -> Survey:
        """Decode every row once, to find the unusable ones before any long work."""
        chain = Chain(_SURVEY_RATE, (), device=self.device)
        name = chain.add("check", chain.build("check", "energy_detector", {}, [AUDIO]))
        index = self.store(chain, name, [view]).index
        speech_seconds = np.bincount(index["row"], index["seconds"], len(view.corpus))
        seconds = []
        errors = []
        warnings = []
        for entry in self._entries(chain, name, view):
            notes = json.loads((entry / _NOTES).read_text())
            seconds += notes["seconds"]
            errors += notes["errors"]
            warnings += notes.get("warnings", [""] * len(notes["errors"]))  # older entries have none
        return Survey(np.array(seconds), speech_seconds, errors, warnings)

    def _entries(self, chain: Chain, name: str, view: View) -> list[Path]:
        """The cache's entry for each shard of ``view``. The ranks divide those that are missing."""
        entries = [self._entry(chain, name, view, shard) for shard in range(len(view.shards))]
        missing = ranks.on_first(
            lambda: [n for n, entry in enumerate(entries) if not self.cache.holds(entry)]
        )
        if not missing:
            return entries
        sources = _frontier(chain, chain.nodes[name].inputs)
        # Built beforehand: looking them up takes every rank, and the ranks are about to part.
        stores = {source: self.store(chain, source, [view]) for source in sorted(sources - {AUDIO})}
        feed_of = partial(
            Loader, chain, view, stores=stores, needs_audio=AUDIO in sources, device=self.device
        )
        own = missing[ranks.rank() :: ranks.count()]
        rows = sum(len(view.shards[shard]) for shard in own)
        with ranks.together(), progress(f"{name} on {view.name}", rows) as advance:
            # Shards that another job holds are left until last, so that jobs divide the work.
            held_by_others = self._fill(name, feed_of(own), entries, advance, wait=False)
            self._fill(name, feed_of(held_by_others), entries, advance, wait=True)
        return entries

    def _entry(self, chain: Chain, name: str, view: View, shard: int) -> Path:
        node = chain.nodes[name]
        key: list[object] = [node.fingerprint, view.shard_keys[shard]]
        if node.stage.keyed_by_id:
            rows = view.shards[shard]
            key.append(view.corpus["id"][rows.start : rows.stop])
        return self.cache.path("outputs", digest(*key))

    def _fill(
        self, name: str, feed: Loader, entries: list[Path], advance: Callable[[int], None], wait: bool
    ) -> list[int]:
        """Build the entries of the feed's shards. Returns the shards whose locks could not be taken."""
        held_by_others = []
        with closing(feed):
            for shard in feed.shards:
                with self.cache.locked(entries[shard], wait) as taken:
                    if taken and not self.cache.holds(entries[shard]):
                        self._build(name, feed, shard, entries[shard])
                    else:
                        feed.skip(shard)
                if taken:
                    advance(len(feed.view.shards[shard]))
                else:
                    held_by_others.append(shard)
        return held_by_others

    def _build(self, name: str, feed: Loader, shard: int, entry: Path) -> None:
        began = time.monotonic()
        node = feed.chain.nodes[name]
        outputs = list(node.stage.specs)
        references = [joined(name, output) for output in outputs]
        first_row = feed.view.shards[shard].start
        with self.cache.building(entry, node.kind) as draft:
            writers = [ShardWriter(draft / (output or _MAIN_FOLDER)) for output in outputs]
            for portion in feed.take():
                compute = partial(self._compute, feed.chain, references, portion)
                parts = in_halves(compute, range(len(portion.places)))
                if len(parts) > 1:
                    feed.shrink_batches(portion, len(parts))
                for places, results in parts:
                    within_shard = [(row - first_row, piece) for row, piece in places]
                    for writer, result in zip(writers, results):
                        writer.add(result, within_shard)
            for writer in writers:
                writer.close()
            notes = feed.notes.pop(shard) | {"took": time.monotonic() - began}
            (draft / _NOTES).write_text(json.dumps(notes))

    def _compute(
        self, chain: Chain, references: list[str], portion: Portion, items: Sequence[int]
    ) -> tuple[Sequence[Place], list[Batch]]:
        """The places of some ``items`` of a batch, and their outputs on the CPU."""
        part = portion.part(items)
        inputs = part.inputs
        if chain.device.type == "cuda":  # beside MPS, some stages want their inputs on the CPU
            inputs = {source: on_batch(sending(chain.device), batch) for source, batch in inputs.items()}
        return part.places, [result.to(CPU) for result in chain.compute(references, inputs)]


def _frontier(chain: Chain, references: Sequence[str]) -> set[str]:
    """The nearest stored outputs, or the audio, from which ``references`` can be computed."""
    found: set[str] = set()
    for reference in references:
        node = chain.nodes.get(split_reference(reference)[0])
        if node is None or node.stage.cached:
            found.add(reference)
        else:
            found |= _frontier(chain, node.inputs)
    return found
