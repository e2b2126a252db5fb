"""Build the cache's missing entries for a view, shard by shard.

All the stages that a shard lacks run in one pass over it, so its audio is decoded once. Each of them that is
``cached`` is stored on the way, by a thread that writes while the next batch is computed.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from lid.audio.feed.batching import BatchPolicy
from lid.audio.feed.pool import Feed
from lid.core.batch import Batch
from lid.core.chain import AUDIO, Chain, joined, split_reference
from lid.data.store import ShardWriter, Store
from lid.data.transfer import fetching, on_batch, sending
from lid.data.view import View
from lid.pipeline import ranks
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.loader import LoadedBatch, Loader, Place
from lid.support.console import progress
from lid.support.devices import in_halves
from lid.support.digest import digest
from lid.support.prefetch import run_behind

NOTES = "rows.json"
_MAIN_FOLDER = "main"  # of the output that has no name
_UNWRITTEN_BATCHES = 4


class Pass(NamedTuple):
    """The ``nodes`` that a shard lacks, and the stored outputs, or the audio, that they start from."""

    nodes: tuple[str, ...]
    sources: tuple[str, ...]


@dataclass
class Builder:
    """``keep_going`` is asked with the number of each shard once it is built, and can end the work early."""

    cache: Cache
    feed: Feed
    policy: BatchPolicy
    chain: Chain
    view: View
    keep_going: Callable[[int], bool] = lambda shard: True

    def __post_init__(self) -> None:
        self._stopped = False

    def entry(self, name: str, shard: int) -> Path:
        """Where a node's outputs for a shard are, or would be."""
        node = self.chain.nodes[name]
        key: list[object] = [node.fingerprint, self.view.shard_keys[shard]]
        if node.stage.keyed_by_id:
            rows = self.view.shards[shard]
            key.append(self.view.corpus["id"][rows.start : rows.stop])
        return self.cache.path("outputs", digest(*key))

    def folder(self, reference: str, shard: int) -> Path:
        """One output within its entry."""
        name, output = split_reference(reference)
        return self.entry(name, shard) / (output or _MAIN_FOLDER)

    def build(self, names: Sequence[str]) -> None:
        """Store the outputs of these nodes for every shard. Every rank calls this, and they divide it."""
        shards = range(len(self.view.shards))
        missing = ranks.on_first(lambda: [shard for shard in shards if self._pass(names, shard).nodes])
        if not missing:
            return
        own = missing[ranks.rank() :: ranks.count()]
        rows = sum(len(self.view.shards[shard]) for shard in own)
        with ranks.together(), progress(f"{names[-1]} on {self.view.name}", rows) as advance:
            # Shards that another job holds are left until last, so that jobs divide the work.
            wait = False
            while not self._stopped and (passes := self._passes(names, own)):
                for work, alike in passes.items():
                    self._run(work, alike, advance, wait)
                wait = True

    def _passes(self, names: Sequence[str], shards: Iterable[int]) -> dict[Pass, list[int]]:
        passes = defaultdict(list)
        for shard in shards:
            if (work := self._pass(names, shard)).nodes:
                passes[work].append(shard)
        return passes

    def _pass(self, names: Sequence[str], shard: int) -> Pass:
        nodes = [name for name in names if not self.cache.holds(self.entry(name, shard))]
        sources = set()
        for name in nodes:  # which grows meanwhile
            for source in cached_behind(self.chain, self._stored_inputs(name, shard, nodes)):
                earlier = split_reference(source)[0]
                if earlier == AUDIO or self.cache.holds(self.entry(earlier, shard)):
                    sources.add(source)
                elif earlier not in nodes:
                    nodes.append(earlier)
        return Pass(tuple(sorted(nodes)), tuple(sorted(sources)))

    def _stored_inputs(self, name: str, shard: int, nodes: list[str]) -> tuple[str, ...]:
        """A node's inputs. One that it supersedes is not stored for its sake, but computed in passing."""
        node = self.chain.nodes[name]
        first = split_reference(node.inputs[0])[0] if node.stage.supersedes_input else None
        if not first or first in nodes or self.cache.holds(self.entry(first, shard)):
            return node.inputs
        return self.chain.nodes[first].inputs + node.inputs[1:]

    def _run(self, work: Pass, shards: list[int], advance: Callable[[int], None], wait: bool) -> None:
        """Build those of ``shards`` whose locks can be taken, and that no other job has begun."""
        first_rows = [self.view.shards[shard].start for shard in shards]
        stores = {
            source: Store([self.folder(source, shard) for shard in shards], first_rows)
            for source in work.sources
            if source != AUDIO
        }
        feed = self.feed if AUDIO in work.sources else None
        loader = None
        # The writing thread ends first, so that no draft is removed under it.
        with ExitStack() as unfinished, run_behind(_UNWRITTEN_BATCHES) as later:
            for at, shard in enumerate(shards):
                if self._stopped:
                    break
                claim = unfinished.enter_context(ExitStack())
                drafts = self._claimed(work, shard, claim, wait)
                if drafts:
                    if not loader:
                        loader = Loader(self.chain, self.view, shards[at:], stores, feed, self.policy)
                        unfinished.enter_context(closing(loader))
                    self._build(drafts, loader, shard, later)
                    later(partial(self._publish, claim, shard, advance))
                else:
                    claim.close()
                    if loader:  # it has read ahead into this shard
                        loader.close()
                        loader = None

    def _claimed(self, work: Pass, shard: int, claim: ExitStack, wait: bool) -> dict[str, Path]:
        """Each node's draft, which closing ``claim`` publishes; or none, if another job has any of them."""
        entries = {name: self.entry(name, shard) for name in work.nodes}
        # Every job takes its locks in one order, so that no two wait for each other.
        taken = all(claim.enter_context(self.cache.locked(entry, wait)) for entry in sorted(entries.values()))
        if not taken or any(map(self.cache.holds, entries.values())):
            return {}
        return {
            name: claim.enter_context(self.cache.building(entry, self.chain.nodes[name].kind))
            for name, entry in entries.items()
        }

    def _build(
        self, drafts: dict[str, Path], loader: Loader, shard: int, later: Callable[[Callable[[], None]], None]
    ) -> None:
        writers = {
            joined(name, output): ShardWriter(draft / (output or _MAIN_FOLDER))
            for name, draft in drafts.items()
            for output in self.chain.nodes[name].stage.specs
        }
        first_row = self.view.shards[shard].start

        def write(places: Sequence[Place], fetch: Callable[[], list[Batch]]) -> None:
            within_shard = [(row - first_row, piece) for row, piece in places]
            for writer, result in zip(writers.values(), fetch()):
                writer.add(result, within_shard)

        for batch in loader.take():
            parts = in_halves(partial(self._compute, list(writers), batch), range(len(batch.places)))
            if len(parts) > 1:
                self.policy = loader.policy = self.policy.halved()
            for part in parts:
                later(partial(write, *part))
        notes = json.dumps(loader.notes.pop(shard))

        def finish() -> None:
            for writer in writers.values():
                writer.close()
            for draft in drafts.values():
                (draft / NOTES).write_text(notes)

        later(finish)

    def _publish(self, claim: ExitStack, shard: int, advance: Callable[[int], None]) -> None:
        claim.close()
        advance(len(self.view.shards[shard]))
        self._stopped = self._stopped or not self.keep_going(shard)

    def _compute(
        self, references: list[str], batch: LoadedBatch, items: Sequence[int]
    ) -> tuple[Sequence[Place], Callable[[], list[Batch]]]:
        """The places of some ``items`` of a batch, and a function that gives their outputs on the CPU."""
        part = batch.part(items)
        inputs = part.inputs
        device = self.chain.device
        if device.type == "cuda":  # beside MPS, some stages want their inputs on the CPU
            inputs = {source: on_batch(sending(device), one) for source, one in inputs.items()}
        return part.places, fetching(self.chain.compute(references, inputs), device)


def cached_behind(chain: Chain, references: Iterable[str]) -> set[str]:
    """The nearest outputs of ``cached`` stages, or the audio, from which ``references`` can be computed."""
    found: set[str] = set()
    for reference in references:
        node = chain.nodes.get(split_reference(reference)[0])
        if node is None or node.stage.cached:
            found.add(reference)
        else:
            found |= cached_behind(chain, node.inputs)
    return found
