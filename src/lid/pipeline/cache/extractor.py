"""A chain's outputs for the rows of views, by way of the cache."""

import json
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lid.audio.feed.pool import Feed
from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.core.chain import AUDIO, Chain, split_reference
from lid.data.store import Store, close_shards
from lid.data.view import SHARD_ROWS, View
from lid.pipeline.cache.building import NOTES, Builder
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.homes import Homes
from lid.pipeline.cache.selections import by_number
from lid.pipeline.hardware import Hardware


@dataclass(frozen=True)
class Survey:
    """What decoding found, by row. ``errors`` and ``warnings`` are empty strings for a sound row.

    ``errors`` say why a row cannot be read, and ``warnings`` what was lost or guessed in one that can.
    """

    seconds: np.ndarray
    speech_seconds: np.ndarray
    errors: list[str]
    warnings: list[str]

    @classmethod
    def of(cls, store: Store, rows: np.ndarray) -> "Survey":
        """For some ``rows`` of a detector's ``store``, from the notes that were written with it."""
        notes = [json.loads(Path(folder.parent, NOTES).read_text()) for folder in store.folders]
        seconds, errors, warnings = (
            [cell for shard in notes for cell in shard[name]] for name in ("seconds", "errors", "warnings")
        )
        speech_seconds = np.bincount(store.index["row"], store.index["seconds"], len(seconds))
        return cls(
            np.array(seconds)[rows],
            speech_seconds[rows],
            [errors[row] for row in rows],
            [warnings[row] for row in rows],
        )

    @property
    def problems(self) -> list[str]:
        """Why each row is of no use, or an empty string."""
        silent = self.speech_seconds < MIN_SPEECH_SECONDS
        return [error or ("no speech" if quiet else "") for error, quiet in zip(self.errors, silent)]


class Extractor:
    """Its decoding processes last until ``close``."""

    def __init__(self, cache: Cache, hardware: Hardware) -> None:
        self.cache = cache
        self.hardware = hardware
        self.homes = Homes()
        self.feed = Feed(hardware.decoders, cache.root)
        close_shards()

    def close(self) -> None:
        """End the processes."""
        self.feed.close()

    def with_cache(self, cache: Cache) -> "Extractor":
        """One that shares these processes."""
        other = copy(self)
        other.cache = cache
        other.homes = Homes()
        return other

    def store(self, chain: Chain, reference: str, views: Sequence[View]) -> Store:
        """One output for the rows of all ``views``, one after another."""
        return self.stores(chain, [reference], views)[0]

    def stores(self, chain: Chain, references: Sequence[str], views: Sequence[View]) -> list[Store]:
        """The same for several outputs, which are computed together."""
        chain, numbered = by_number(chain, list(references))
        parts = [numbered.get(reference, (reference,)) for reference in references]
        homes, rows = self.homes.find(views)
        builders = [self._builder(chain, home) for home in homes]
        for builder in builders:
            builder.build(_nodes([reference for part in parts for reference in part]))
        found = ([_whole(builders, reference).picked(rows) for reference in part] for part in parts)
        return [store.numbering(*frames) if frames else store for store, *frames in found]

    def survey(self, chain: Chain, view: View, beside: Sequence[str] = (), limit: float = 1.0) -> Survey:
        """Find the rows that cannot be read or are silent, and store the outputs ``beside`` in the same pass.

        Once more than ``limit`` of the rows so far are unusable, the job will probably be refused. The rest
        are then only checked, so that the refusal does not wait for an encoder.
        """
        chain = replace(chain, nodes=dict(chain.nodes))
        check = chain.add("check", chain.build("check", "energy_detector", {}, [AUDIO]))
        homes, rows = self.homes.find([view])
        builders = [self._builder(chain, home) for home in homes]
        for builder in builders:
            replace(builder, keep_going=_Tally(builder, check, limit)).build(_nodes([check, *beside]))
            builder.build([check])
        return Survey.of(_whole(builders, check), rows)

    def _builder(self, chain: Chain, view: View) -> Builder:
        return Builder(self.cache, self.feed, self.hardware.batches, chain, view)


@dataclass
class _Tally:
    """Tells, shard after shard, whether the share of unusable rows is still within ``limit``."""

    builder: Builder
    check: str
    limit: float
    rows: int = 0
    unusable: int = 0

    def __call__(self, shard: int) -> bool:
        count = len(self.builder.view.shards[shard])
        found = Survey.of(Store([self.builder.folder(self.check, shard)], [0]), np.arange(count))
        self.rows += count
        self.unusable += sum(map(bool, found.problems))
        return self.unusable <= self.limit * max(self.rows, SHARD_ROWS)  # a few rows prove nothing


def _nodes(references: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(split_reference(reference)[0] for reference in references))


def _whole(builders: Sequence[Builder], reference: str) -> Store:
    """The output for all rows of the builders' views."""
    folders = []
    first_rows = []
    rows_before = 0
    for builder in builders:
        shards = builder.view.shards
        folders += [builder.folder(reference, shard) for shard in range(len(shards))]
        first_rows += [rows_before + rows.start for rows in shards]
        rows_before += len(builder.view.corpus)
    return Store(folders, first_rows)
