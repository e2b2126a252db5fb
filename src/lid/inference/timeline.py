"""Spans of language over a recording: scores of short windows, smoothed by Viterbi, with pauses left out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np
from scipy.special import log_softmax

from lid.inference.result import Span

CELL_SECONDS = 2  # one decision each; a piece of a recording is a whole number of cells
MARGIN_SECONDS = 1  # heard on each side of a cell
_SWITCH_COST = 7.0  # nats
_LOG_POSTERIOR_FLOOR = -6.0  # two odd cells, however sure, cannot pay for leaving and returning
_MAX_PAUSE_SECONDS = 2.0  # shorter pauses stay inside a span
_SNAP_SECONDS = 1.5  # a change of language moves this far to reach a pause


@dataclass(frozen=True)
class Cell:
    """``speech`` holds the (start, end) of its stretches of speech, in seconds of the recording."""

    start: float
    scores: np.ndarray
    speech: list[tuple[float, float]]


def windows(samples: int, sample_rate: int) -> Iterator[tuple[int, int, int]]:
    """For each cell of a piece: its first sample, and the first and last of the window that scores it."""
    cell, margin = CELL_SECONDS * sample_rate, MARGIN_SECONDS * sample_rate
    for start in range(0, samples, cell):
        first = max(0, min(start - margin, samples - cell - 2 * margin))
        yield start, first, min(samples, first + cell + 2 * margin)


def stretches(times: np.ndarray, step: float) -> list[tuple[float, float]]:
    """Runs of consecutive frame ``times`` as (start, end)."""
    runs = np.split(times, np.flatnonzero(np.diff(times) > 1.5 * step) + 1)
    return [(float(run[0] - step / 2), float(run[-1] + step / 2)) for run in runs if len(run)]


def best_path(scores: np.ndarray) -> list[int]:
    """The Viterbi path through (cells, states), where every change of state costs the same."""
    evidence = np.maximum(log_softmax(scores, axis=1), _LOG_POSTERIOR_FLOOR)
    total, origins = evidence[0], []
    for row in evidence[1:]:
        switched = total.max() - _SWITCH_COST
        origins.append(np.where(total >= switched, np.arange(len(total)), total.argmax()))
        total = np.maximum(total, switched) + row
    path = [int(total.argmax())]
    for origin in reversed(origins):
        path.append(int(origin[path[-1]]))
    return _without_brief_start(_without_brief_start(path, evidence[::-1])[::-1], evidence)


def _without_brief_start(path: list[int], evidence: np.ndarray) -> list[int]:
    """A turn at an edge has paid for one change only. It must be worth two, like a turn in the middle."""
    length = next((at for at, state in enumerate(path) if state != path[0]), 0)
    gain = (evidence[:length, path[0]] - evidence[:length, path[length]]).sum()
    return path if gain > 2 * _SWITCH_COST else [path[length]] * length + path[length:]


def spans(cells: Sequence[Cell], names: Sequence[str | None]) -> list[Span]:
    cells = [cell for cell in cells if cell.speech]
    if not cells:
        return []
    path = best_path(np.stack([cell.scores for cell in cells]))
    speech = np.array([stretch for cell in cells for stretch in cell.speech])
    pauses = np.stack([speech[:-1, 1], speech[1:, 0]], axis=1)
    lengths, middles = pauses[:, 1] - pauses[:, 0], pauses.mean(1)
    changes = []
    for cell in (cell for cell, (before, after) in zip(cells[1:], pairwise(path)) if before != after):
        near = np.flatnonzero(np.abs(middles - cell.start) <= _SNAP_SECONDS + lengths / 2)
        changes.append(middles[near[lengths[near].argmax()]] if len(near) else cell.start)
    states = [state for state, _ in groupby(path)]
    found: list[Span] = []
    for (start, end), turn in zip(speech.tolist(), np.searchsorted(sorted(changes), speech.mean(1))):
        name = names[states[turn]]
        if found and found[-1].language == name and start - found[-1].end < _MAX_PAUSE_SECONDS:
            start = found.pop().start
        found.append(Span(round(max(start, found[-1].end if found else 0.0), 2), round(end, 2), name))
    return found
