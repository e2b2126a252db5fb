"""Compute a stage's output once for a row, in however many views the row takes part.

The cache knows a shard by all of its rows. So two folds' training sets would share nothing, and nor would a
split before and after its unusable rows are dropped. Here each row belongs to one view, its home, and any
other view is served by picking rows from their homes' stores.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lid.audio.decode import Source
from lid.data.view import View
from lid.support.digest import digest


class Homes:
    """A row that was never offered to ``settle`` is at home in whichever view asks for it."""

    def __init__(self) -> None:
        self._homes: list[View] = []
        # By kind of view, then by id and audio: the number of the row's home, and its row there.
        self._places: dict[str, dict[tuple[str, Source], tuple[int, int]]] = defaultdict(dict)

    def settle(self, view: View) -> None:
        """The rows of ``view`` that have no home yet get one, together."""
        places = self._places[_kind(view)]
        home = _part(view, [row not in places for row in _rows(view)])
        if len(home.corpus):
            places.update({row: (len(self._homes), number) for number, row in enumerate(_rows(home))})
            self._homes.append(home)

    def find(self, views: Sequence[View]) -> tuple[list[View], np.ndarray]:
        """The homes of the rows of ``views``, and each row's number (rows,) in those homes end to end."""
        homes = list(self._homes)
        wanted: list[tuple[int, int]] = []
        for view in views:
            known = self._places[_kind(view)]
            places = [known.get(row) for row in _rows(view)]
            homeless = _part(view, [place is None for place in places])
            new_places = ((len(homes), number) for number in range(len(homeless.corpus)))
            wanted += [place or next(new_places) for place in places]
            homes.append(homeless)
        used = sorted({home for home, _ in wanted})
        sizes = [len(homes[home].corpus) for home in used]
        first_row = dict(zip(used, np.cumsum([0, *sizes]).tolist()))
        rows = np.array([first_row[home] + row for home, row in wanted], dtype=np.int64)
        return [homes[home] for home in used], rows


def _rows(view: View) -> list[tuple[str, Source]]:
    return list(zip(view.corpus["id"], view.sources))


def _part(view: View, keep: list[bool]) -> View:
    """The view itself where that serves, since it has looked its files up already."""
    return view if all(keep) else replace(view, corpus=view.corpus.where(keep))


def _kind(view: View) -> str:
    """The same for views in which the same row sounds the same."""
    return digest(type(view).__name__, (view.distortion.key, view.seed) if view.distortion else None)
