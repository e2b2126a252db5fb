"""Spans of language over a recording.

Each cell of four seconds is scored once. Viterbi decoding smooths the cells' scores. Only where the language
changes is some audio heard again, in short probes that place the change within its cells.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise

import numpy as np

from lid.audio.waveform import PIECE_SECONDS, level
from lid.core.chain import MIN_SPEECH_SECONDS
from lid.inference.decision import Decider
from lid.inference.inputs import Recording
from lid.inference.result import Span
from lid.inference.scorer import Clip, ClipScorer

CELL_SECONDS = 4  # a piece of a recording is a whole number of cells
_PROBE_SECONDS = 1.5
_PROBES_A_SIDE = 2
_SWITCH_COST = 5.0  # nats
_LOG_POSTERIOR_FLOOR = -8.0  # one odd cell, however sure, cannot pay for leaving and returning
_MAX_PROBE_EVIDENCE = 4.0  # nats
_PAUSE_EVIDENCE = 3.0  # nats for each second of a pause, up to one: people change language between phrases
_MAX_PAUSE_SECONDS = 2.0  # shorter pauses stay inside a span

Stretch = tuple[float, float]


@dataclass(frozen=True)
class Cell:
    """``scores`` are by state; ``speech`` holds its stretches of speech, in seconds of the recording."""

    scores: np.ndarray
    speech: list[Stretch]


@dataclass
class Change:
    """From one state to another between two cells. Each probe's ``evidence`` is the log odds of ``after``."""

    before: int
    after: int
    border: Stretch  # from the last speech of one cell to the first of the next
    probes: list[Stretch]
    evidence: list[float] = field(default_factory=list)


def timeline(scorer: ClipScorer, recording: Recording, decider: Decider) -> list[Span]:
    """Reads the recording once, and a second time if its language changes."""
    cells = []
    for number, piece in enumerate(recording.pieces(scorer.sample_rate)):
        cells += _cells(scorer, Clip(piece, recording.name, number * PIECE_SECONDS), decider)
    if not cells:
        return []
    path = lasting_path(np.stack([cell.scores for cell in cells]))
    found = changes(cells, path)
    if found:
        _probe(scorer, recording, decider, found)
    names = [*decider.names, None]
    speech = [stretch for cell in cells for stretch in cell.speech]
    return spans(speech, found, [names[state] for state, _ in groupby(path)])


def stretches(times: np.ndarray, step: float) -> list[Stretch]:
    """Runs of consecutive frame ``times`` as (start, end)."""
    runs = np.split(times, np.flatnonzero(np.diff(times) > 1.5 * step) + 1)
    return [(float(run[0] - step / 2), float(run[-1] + step / 2)) for run in runs if len(run)]


def lasting_path(scores: np.ndarray) -> list[int]:
    """The best path through (cells, states), but for states that only one cell speaks for.

    A cell across a change holds two languages and may sound like a third, which there costs only one turn.
    """
    is_barred = np.zeros(scores.shape[1], bool)
    while True:
        path = best_path(scores, is_barred)
        counts = np.bincount(path, minlength=len(is_barred))
        if counts.max() == 1 or not (counts == 1).any():
            return path
        is_barred |= counts == 1


def best_path(scores: np.ndarray, is_barred: np.ndarray | bool = False) -> list[int]:
    """The Viterbi path through (cells, states), where a turn costs the same at an edge as in the middle.

    The path starts from the recording's main language and ends in it, as if that had been spoken before
    and after. So a turn at an edge pays for leaving and for returning, like any other.
    """
    log_posteriors = scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
    evidence = np.where(is_barred, -np.inf, np.maximum(log_posteriors, _LOG_POSTERIOR_FLOOR))
    states = np.arange(scores.shape[1])
    main = np.exp(log_posteriors).sum(0).argmax()  # the one that is spoken for longest
    outside = np.where(states == main, 0.0, -_SWITCH_COST)
    total = outside
    origins = []
    for row in evidence:
        switched = total.max() - _SWITCH_COST
        origins.append(np.where(total >= switched, states, total.argmax()))
        total = np.maximum(total, switched) + row
    path = [int((total + outside).argmax())]
    for origin in reversed(origins[1:]):
        path.append(int(origin[path[-1]]))
    return path[::-1]


def changes(cells: Sequence[Cell], path: Sequence[int]) -> list[Change]:
    """Each change of state, with the probes on both sides of it."""
    found = []
    for (earlier, later), (before, after) in zip(pairwise(cells), pairwise(path)):
        if before != after:
            end, start = earlier.speech[-1][1], later.speech[0][0]
            starts = [end - _PROBE_SECONDS * count for count in range(_PROBES_A_SIDE, 0, -1)]
            starts += [start + _PROBE_SECONDS * count for count in range(_PROBES_A_SIDE)]
            probes = [(max(first, 0.0), max(first + _PROBE_SECONDS, 0.0)) for first in starts]
            found.append(Change(before, after, (end, start), probes))
    return found


def spans(speech: Sequence[Stretch], found: Sequence[Change], names: Sequence[str | None]) -> list[Span]:
    """Label the stretches of ``speech``; ``names`` has one language more than there are changes."""
    pauses = np.array([(before[1], after[0]) for before, after in pairwise(speech)]).reshape(-1, 2)
    times = np.maximum.accumulate([_place(change, pauses) for change in found]) if found else np.zeros(0)
    labelled: list[Span] = []
    for first, last in speech:
        within = times[(times > first) & (times < last)].tolist()
        for start, end in pairwise([first, *within, last]):
            name = names[int(np.searchsorted(times, (start + end) / 2))]
            if labelled and labelled[-1].language == name and start - labelled[-1].end < _MAX_PAUSE_SECONDS:
                start = labelled.pop().start
            start = max(start, labelled[-1].end if labelled else 0.0)
            if round(end, 2) > round(start, 2):
                labelled.append(Span(round(start, 2), round(end, 2), name))
    return labelled


def _place(change: Change, pauses: np.ndarray) -> float:
    """The time that leaves most of the probes' evidence on the right side, with a bonus for a pause."""
    probes = np.array(change.probes)
    near = pauses[(pauses[:, 1] > probes[0, 0]) & (pauses[:, 0] < probes[-1, 1])]
    # The cells' own border comes first, so that it wins where nothing tells otherwise.
    times = np.concatenate([[np.mean(change.border)], near.mean(1), probes[1:, 0]])
    pause_seconds = np.concatenate([[0], near[:, 1] - near[:, 0], np.zeros(len(probes) - 1)])
    share_after = ((probes[:, 1] - times[:, None]) / _PROBE_SECONDS).clip(0, 1)
    fit = share_after @ np.array(change.evidence or [0.0] * len(probes))
    return float(times[np.argmax(fit + _PAUSE_EVIDENCE * pause_seconds.clip(0, 1))])


def _cells(scorer: ClipScorer, piece: Clip, decider: Decider) -> list[Cell]:
    """The cells of a piece that hold speech. The detector hears the whole piece, and the rest no silence."""
    speech = scorer.detect(piece.waveform)
    times = speech.times[speech.frames].double().numpy()
    clips, spoken = [], []
    for start, end in _cell_borders(len(piece.waveform) / scorer.sample_rate):
        within = times[(times >= start) & (times < end)]
        if len(within) >= MIN_SPEECH_SECONDS * speech.rate:
            samples = piece.waveform[round(start * scorer.sample_rate) : round(end * scorer.sample_rate)]
            clips.append(Clip(level(samples), piece.name, piece.start + start))
            spoken.append(stretches(within + piece.start, 1 / speech.rate))
    return [
        Cell(decider.states(heard.vector), own)
        for heard, own in zip(scorer.score(clips), spoken)
        if heard.seconds >= MIN_SPEECH_SECONDS
    ]


def _cell_borders(seconds: float) -> Iterator[Stretch]:
    """A last cell of under half the length joins the one before it."""
    count = max(1, round(seconds / CELL_SECONDS))
    return pairwise([*range(0, count * CELL_SECONDS, CELL_SECONDS), seconds])


def _probe(scorer: ClipScorer, recording: Recording, decider: Decider, found: Sequence[Change]) -> None:
    """Fill in each change's evidence. A probe across two pieces is heard in the one with its middle."""
    rate = scorer.sample_rate
    for number, piece in enumerate(recording.pieces(rate)):
        offset = number * PIECE_SECONDS
        clips, owners = [], []
        for change in found:
            for start, end in change.probes:
                if (start + end) // (2 * PIECE_SECONDS) == number:
                    samples = piece[max(0, round((start - offset) * rate)) : round((end - offset) * rate)]
                    clips.append(Clip(level(samples), recording.name, start))
                    owners.append(change)
        for change, heard in zip(owners, scorer.score(clips)):
            states = decider.states(heard.vector)
            odds = (
                states[change.after] - states[change.before] if heard.seconds >= MIN_SPEECH_SECONDS else 0.0
            )
            change.evidence.append(float(np.clip(odds, -_MAX_PROBE_EVIDENCE, _MAX_PROBE_EVIDENCE)))
    for change in found:
        change.evidence += [0.0] * (len(change.probes) - len(change.evidence))  # those past the end
