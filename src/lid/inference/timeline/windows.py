"""Scoring stretches of a recording, which is read again for each round of them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lid.audio.waveform import PIECE_SECONDS, level
from lid.core.chain import MIN_SPEECH_SECONDS
from lid.inference.inputs import Recording
from lid.inference.scorer import Clip, ClipScorer, Scored

Stretch = tuple[float, float]
_HELD_PIECES = 5  # a recording of so few is decoded only once
_CLIPS_AT_ONCE = 64


@dataclass(frozen=True)
class Window:
    """The model's ``scores`` (columns,) for the audio from ``start`` to ``end``."""

    start: float
    end: float
    scores: np.ndarray


class Windows:
    """Of one recording. ``speech`` holds its stretches of speech, once ``coarse`` has run."""

    def __init__(self, scorer: ClipScorer, recording: Recording) -> None:
        self.speech: list[Stretch] = []
        self._scorer = scorer
        self._recording = recording
        self._rate = scorer.sample_rate
        self._held: list[np.ndarray] | None = None

    def coarse(self, seconds: int) -> list[Window]:
        """Side by side, wherever there is speech. A last one under half as long joins the one before."""
        windows = []
        for number, piece in enumerate(self._pieces()):
            offset = number * PIECE_SECONDS
            found = self._scorer.detect(piece)
            times = found.times[found.frames].double().numpy() + offset
            length = len(piece) / self._rate
            count = max(1, round(length / seconds))
            borders = offset + np.append(np.arange(count) * seconds, length)
            spoken = np.diff(np.searchsorted(times, borders)) >= MIN_SPEECH_SECONDS * found.rate
            stretches = [
                stretch for stretch, has_speech in zip(pairwise(borders.tolist()), spoken) if has_speech
            ]
            scored = self._windows(stretches, [self._cut(piece, offset, stretch) for stretch in stretches])
            for window in scored:
                self.speech += runs(times[(times >= window.start) & (times < window.end)], 1 / found.rate)
            windows += scored
        return windows

    def at(self, stretches: Sequence[Stretch]) -> list[Window]:
        """Those of the ``stretches`` that hold speech. They must be in order."""
        windows = []
        waiting: list[np.ndarray] = []
        for number, samples in enumerate(self._samples(stretches), start=1):
            waiting.append(samples)
            if len(waiting) == _CLIPS_AT_ONCE or number == len(stretches):
                windows += self._windows(stretches[number - len(waiting) : number], waiting)
                waiting = []
        return windows

    def joined(self, groups: Sequence[Sequence[Stretch]]) -> list[Scored]:
        """Each group's audio, joined and scored as one clip. No two stretches may overlap."""
        stretches = sorted(stretch for group in groups for stretch in group)
        samples = dict(zip(stretches, map(level, self._samples(stretches))))
        if self._scorer.chain.keyed_by_id:
            # Stored posteriors are looked up by their time, so the stretches are scored apart and pooled.
            name = self._recording.name
            apart = ([Clip(samples[stretch], name, stretch[0]) for stretch in group] for group in groups)
            return [Scored(*self._scorer.pool(self._scorer.score(clips)), []) for clips in apart]
        waveforms = [np.concatenate([samples[stretch] for stretch in group]) for group in groups]
        clips = [
            Clip(level(waveform), self._recording.name, group[0][0])
            for waveform, group in zip(waveforms, groups)
        ]
        return self._scorer.score(clips)

    def _windows(self, stretches: Sequence[Stretch], samples: Sequence[np.ndarray]) -> list[Window]:
        clips = [Clip(level(own), self._recording.name, start) for (start, _), own in zip(stretches, samples)]
        scored = zip(stretches, self._scorer.score(clips))
        return [Window(*stretch, one.vector) for stretch, one in scored if one.seconds >= MIN_SPEECH_SECONDS]

    def _samples(self, stretches: Sequence[Stretch]) -> Iterator[np.ndarray]:
        """The audio of each, from the one or two pieces that it lies in."""
        pieces = enumerate(self._pieces())
        recent: dict[int, np.ndarray] = {}
        for stretch in stretches:
            wanted = range(int(stretch[0] // PIECE_SECONDS), math.ceil(stretch[1] / PIECE_SECONDS))
            while max(recent, default=-1) < wanted[-1] and (following := next(pieces, None)):
                recent = dict([*list(recent.items())[-1:], following])
            parts = [
                self._cut(recent[number], number * PIECE_SECONDS, stretch)
                for number in wanted
                if number in recent
            ]
            yield np.concatenate([np.zeros(0, np.float32), *parts])

    def _cut(self, piece: np.ndarray, offset: float, stretch: Stretch) -> np.ndarray:
        first, last = (max(0, round((seconds - offset) * self._rate)) for seconds in stretch)
        return piece[first:last]

    def _pieces(self) -> Iterator[np.ndarray]:
        if self._held is not None:
            yield from self._held
            return
        held: list[np.ndarray] = []
        for number, piece in enumerate(self._recording.pieces(self._rate)):
            held = [*held, piece] if number < _HELD_PIECES else []
            yield piece
        self._held = held or None


def runs(times: np.ndarray, step: float) -> list[Stretch]:
    """Runs of consecutive frame ``times`` as (start, end)."""
    parts = np.split(times, np.flatnonzero(np.diff(times) > 1.5 * step) + 1)
    return [(max(0.0, float(run[0] - step / 2)), float(run[-1] + step / 2)) for run in parts if len(run)]
