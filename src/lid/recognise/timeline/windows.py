"""Scoring stretches of a recording, which is read again for each round of them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from lid.audio.waveform import MIN_SPEECH_SECONDS, PIECE_SECONDS, level
from lid.recognise.engine import Clip, Description, Scored
from lid.recognise.reading import Detected, Reader
from lid.recognise.requests import pooled, score

Stretch = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Window:
    """The model's ``scores`` (columns,) for the audio from ``start`` to ``end``."""

    start: float
    end: float
    scores: np.ndarray


class Windows:
    """Of one recording. ``speech`` holds its stretches of speech, once ``coarse`` has run."""

    def __init__(self, reader: Reader, model: Description) -> None:
        self.speech: list[Stretch] = []
        self._reader = reader
        self._model = model
        self._rate = model.sample_rate

    async def coarse(self, seconds: int) -> list[Window]:
        """Side by side, wherever there is speech. A last one under half as long joins the one before."""
        windows = []
        with closing(self._reader.groups()) as groups:
            for group in groups:
                pieces = await self._reader.detected(group)
                times = np.concatenate([*map(_speech_times, pieces)])
                cuts = [cut for piece in pieces for cut in self._side_by_side(piece, seconds)]
                for window in await self._windows(cuts):
                    within = slice(*np.searchsorted(times, (window.start, window.end)))
                    self.speech += runs(times[within], 1 / pieces[0].speech.rate)
                    windows.append(window)
        return windows

    async def at(self, stretches: Sequence[Stretch]) -> list[Window]:
        """Those of the ``stretches`` that hold speech. They must be in order."""
        windows = []
        waiting: list[tuple[Stretch, Clip]] = []
        for cut in zip(stretches, self._clips(stretches)):
            waiting.append(cut)
            if len(waiting) == self._model.batches.items:
                windows += await self._windows(waiting)
                waiting = []
        return windows + await self._windows(waiting)

    async def joined(self, groups: Sequence[Sequence[Stretch]]) -> list[Scored]:
        """Each group's audio, joined and scored as one clip. No two stretches may overlap."""
        stretches = sorted(stretch for group in groups for stretch in group)
        clips = {
            stretch: replace(clip, waveform=level(clip.waveform))
            for stretch, clip in zip(stretches, self._clips(stretches))
        }
        grouped = [[clips[stretch] for stretch in group] for group in groups]
        if self._model.keyed_by_id:
            # Stored posteriors are looked up by their time, so the stretches are scored apart and pooled.
            return [Scored(*await pooled(await score(group))) for group in grouped]
        return await score([Clip.joined(group).levelled() for group in grouped])

    def _side_by_side(self, piece: Detected, seconds: int) -> list[tuple[Stretch, Clip]]:
        length = len(piece.clip) / self._rate
        borders = piece.clip.start + np.append(np.arange(max(1, round(length / seconds))) * seconds, length)
        spoken = np.diff(np.searchsorted(_speech_times(piece), borders)) / piece.speech.rate
        stretches = zip(pairwise(borders.tolist()), spoken >= MIN_SPEECH_SECONDS)
        return [(stretch, self._cut(piece.clip, stretch)) for stretch, has_speech in stretches if has_speech]

    async def _windows(self, cuts: Sequence[tuple[Stretch, Clip]]) -> list[Window]:
        scored = await score([clip.levelled() for _, clip in cuts])
        return [
            Window(*stretch, one.vector)
            for (stretch, _), one in zip(cuts, scored)
            if one.seconds >= MIN_SPEECH_SECONDS
        ]

    def _clips(self, stretches: Sequence[Stretch]) -> Iterator[Clip]:
        """The audio of each, from the one or two pieces that it lies in."""
        pieces = enumerate(self._reader.with_speech(self._reader.pieces()))
        recent: dict[int, Clip] = {}
        for stretch in stretches:
            wanted = range(int(stretch[0] // PIECE_SECONDS), math.ceil(stretch[1] / PIECE_SECONDS))
            while max(recent, default=-1) < wanted[-1] and (following := next(pieces, None)):
                recent = dict([*list(recent.items())[-1:], following])
            parts = [self._cut(recent[number], stretch) for number in wanted if number in recent]
            yield Clip.joined(parts)

    def _cut(self, piece: Clip, stretch: Stretch) -> Clip:
        first, last = (max(0, round((seconds - piece.start) * self._rate)) for seconds in stretch)
        return replace(piece[first:last], start=stretch[0])


def _speech_times(piece: Detected) -> np.ndarray:
    """Of its frames of speech, in seconds of the recording."""
    return piece.speech.times[piece.speech.frames].astype(float) + piece.clip.start


def runs(times: np.ndarray, step: float) -> list[Stretch]:
    """Runs of consecutive frame ``times`` as (start, end)."""
    parts = np.split(times, np.flatnonzero(np.diff(times) > 1.5 * step) + 1)
    return [(max(0.0, float(run[0] - step / 2)), float(run[-1] + step / 2)) for run in parts if len(run)]
