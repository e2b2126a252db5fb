"""Compute a stage's output once for a row, in however many folds the row takes part.

The cache knows a shard by all of its rows, so two folds' training sets would share nothing. Here each row
belongs to one view, its home, and any other view is served by picking rows from their homes' stores.
"""

from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import torch

from lid.audio.decode import Source
from lid.core.chain import Chain
from lid.data.store import Store
from lid.data.view import View
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.extractor import Extractor
from lid.support.digest import digest


class SharingExtractor(Extractor):
    """Behaves as a plain ``Extractor`` for rows that were never offered to ``share``."""

    def __init__(self, cache: Cache, device: torch.device) -> None:
        super().__init__(cache, device)
        self._homes: list[View] = []
        # By distortion, then by id and audio: the number of the row's home, and its row there.
        self._places: dict[str, dict[tuple[str, Source], tuple[int, int]]] = defaultdict(dict)

    def share(self, view: View) -> None:
        """The rows of ``view`` that have no home yet get one, together."""
        places = self._places[_distortion_key(view)]
        home = replace(view, corpus=view.corpus.where(row not in places for row in _rows(view)))
        if len(home.corpus):
            places.update({row: (len(self._homes), number) for number, row in enumerate(_rows(home))})
            self._homes.append(home)

    def store(self, chain: Chain, reference: str, views: Sequence[View]) -> Store:
        """The output for the rows of all ``views``, one after another."""
        if not self._homes:
            return super().store(chain, reference, views)
        homes = list(self._homes)
        wanted: list[tuple[int, int]] = []
        for view in views:
            known = self._places[_distortion_key(view)]
            places = [known.get(row) for row in _rows(view)]
            homeless = view.corpus.where(place is None for place in places)
            new_places = ((len(homes), number) for number in range(len(homeless)))
            wanted += [place or next(new_places) for place in places]
            homes.append(replace(view, corpus=homeless))
        used = sorted({home for home, _ in wanted})
        sizes = [len(homes[home].corpus) for home in used]
        first_row = dict(zip(used, np.cumsum([0, *sizes]).tolist()))
        whole = super().store(chain, reference, [homes[home] for home in used])
        return _picked(whole, np.array([first_row[home] + row for home, row in wanted], dtype=np.int64))


def _rows(view: View) -> list[tuple[str, Source]]:
    return list(zip(view.corpus["id"], view.sources))


def _distortion_key(view: View) -> str:
    return digest(view.distortion.key, view.seed) if view.distortion else ""


def _picked(store: Store, rows: np.ndarray) -> Store:
    """The items of ``rows`` (count,), in that order and with the rows numbered from 0."""
    firsts = np.searchsorted(store.index["row"], rows)
    pieces = np.searchsorted(store.index["row"], rows, side="right") - firsts
    new_rows = np.repeat(np.arange(len(rows)), pieces)
    new_firsts = np.cumsum(pieces) - pieces
    items = np.arange(len(new_rows)) + (firsts - new_firsts)[new_rows]
    picked = copy(store)
    picked.shard = store.shard[items]
    picked.index = store.index[items]
    picked.index["row"] = new_rows
    return picked
