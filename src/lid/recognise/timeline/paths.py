"""The best sequence of languages over short steps of speech."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lid.recognise.timeline.windows import Stretch, Window

STEP_SECONDS = 0.2
_FULL_PAUSE_SECONDS = 0.3  # a longer pause makes a change no likelier
_EDGE_WEIGHT = 0.05  # of a window, for a step at its edge; a step at its middle gives it 1


@dataclass(frozen=True)
class Steps:
    """The speech of a recording in short steps, from ``starts`` to ``ends`` (steps,)."""

    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, speech: Sequence[Stretch]) -> "Steps":
        """Each stretch in equal steps."""
        borders = [
            np.linspace(start, end, 1 + max(1, round((end - start) / STEP_SECONDS))) for start, end in speech
        ]
        return cls(
            np.concatenate([own[:-1] for own in borders]), np.concatenate([own[1:] for own in borders])
        )

    @property
    def seconds(self) -> np.ndarray:
        """(steps,)."""
        return self.ends - self.starts

    @property
    def pauses(self) -> np.ndarray:
        """(steps,): from 0 for none before a step, to 1 for a full one."""
        return (np.append(0, self.starts[1:] - self.ends[:-1]) / _FULL_PAUSE_SECONDS).clip(0, 1)

    def spread(self, windows: Sequence[Window], values: np.ndarray) -> np.ndarray:
        """(steps, features): the mean of the ``values`` (windows, features) of the windows over each step.

        A window counts most at its middle, so that a change is placed more finely than windows lie. A step
        in no window is NaN.
        """
        middles = (self.starts + self.ends) / 2
        sums = np.zeros((len(middles), values.shape[1]), np.float32)
        totals = np.zeros((len(middles), 1), np.float32)
        starts, ends = np.array([(window.start, window.end) for window in windows]).T
        firsts, lasts = np.searchsorted(middles, [starts, ends])
        for offset in range((lasts - firsts).max()):  # every window's first step, then its second...
            (over,) = np.nonzero(firsts + offset < lasts)
            steps = firsts[over] + offset
            from_middle = np.abs(2 * middles[steps] - starts[over] - ends[over]) / (ends - starts)[over]
            weights = np.maximum(1 - from_middle, _EDGE_WEIGHT)[:, None].astype(np.float32)
            np.add.at(sums, steps, weights * values[over].astype(np.float32))
            np.add.at(totals, steps, weights)
        return np.divide(sums, totals, out=np.full_like(sums, np.nan), where=totals > 0)

    def stretches(self, chosen: np.ndarray, max_pause: float) -> list[Stretch]:
        """The runs of ``chosen`` (steps,) steps, with any pauses under ``max_pause`` inside them."""
        return [
            (self.starts[run.start], self.ends[run.stop - 1])
            for run in self.runs(chosen, max_pause)
            if chosen[run.start]
        ]

    def runs(self, labels: np.ndarray, max_pause: float) -> list[range]:
        """The steps, divided where their ``labels`` (steps,) change and at pauses of ``max_pause``."""
        breaks = (labels[1:] != labels[:-1]) | (self.starts[1:] - self.ends[:-1] >= max_pause)
        return [range(*pair) for pair in pairwise([0, *(np.flatnonzero(breaks) + 1).tolist(), len(labels)])]


def best_totals(evidence: np.ndarray, switch_costs: np.ndarray) -> np.ndarray:
    """(sets,): the worth of the best path in each set of states. ``evidence`` is (steps, sets, states).

    Blocks of steps advance side by side, from every state that they might start in, and are then joined.
    So Python loops over twice the root of the steps, and not over all.
    """
    steps, sets, states = evidence.shape
    size = math.isqrt(steps)
    spare = -steps % size
    rows = (
        np.pad(evidence, ((0, spare), (0, 0), (0, 0))).reshape(-1, size, sets, states).transpose(1, 3, 2, 0)
    )
    costs = np.pad(switch_costs, (0, spare), constant_values=np.inf).reshape(-1, size).T
    # (state now, state before the block, sets, blocks)
    worth = np.where(np.eye(states, dtype=bool)[..., None, None], np.zeros(rows.shape[2:]), -np.inf)
    for row, cost in zip(np.ascontiguousarray(rows), costs):
        np.maximum(worth, worth.max(0) - cost, out=worth)
        worth += row[:, None]
    totals = np.zeros((states, sets))
    for block in np.moveaxis(worth, 3, 0):
        totals = (block + totals).max(1)
    return totals.max(0)


def best_path(evidence: np.ndarray, switch_costs: np.ndarray) -> np.ndarray:
    """(steps,): Viterbi's path through ``evidence`` (steps, states). A change before a step pays its cost."""
    states = np.arange(evidence.shape[1])
    totals = np.zeros(len(states))
    origins = np.zeros(evidence.shape, np.int16)
    for step, (row, cost) in enumerate(zip(evidence, switch_costs)):
        best = totals.argmax()
        switched = totals[best] - cost
        origins[step] = np.where(totals >= switched, states, best)
        totals = np.maximum(totals, switched) + row
    path = np.full(len(evidence), totals.argmax())
    for step in range(len(path) - 1, 0, -1):
        path[step - 1] = origins[step, path[step]]
    return path


def without_short_turns(
    path: np.ndarray, evidence: np.ndarray, seconds: np.ndarray, least: float
) -> np.ndarray:
    """Turns of under ``least`` seconds go to the neighbour that fits better, the shortest first."""
    path = path.copy()
    elapsed = np.append(0, seconds.cumsum())
    while len(changes := np.flatnonzero(np.diff(path)) + 1):
        borders = np.concatenate([[0], changes, [len(path)]])
        lengths = np.diff(elapsed[borders])
        if lengths.min() >= least:
            break
        first, last = borders[lengths.argmin() :][:2]
        neighbours = [path[step] for step in (first - 1, last) if 0 <= step < len(path)]
        path[first:last] = neighbours[evidence[first:last, neighbours].sum(0).argmax()]
    return path
