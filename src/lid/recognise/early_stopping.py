"""Early stopping: scoring a part of a recording, and more only while the answer is in doubt.

A long recording gives windows of speech, its middle first and its opening last, since that is often a jingle
or an announcer. A clip that is short enough to score whole first gives one or two samples.
"""

import math
from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.recognise.decision import Decider
from lid.recognise.engine import Clip, Scored
from lid.recognise.inputs import Recording
from lid.recognise.options import EarlyStopping
from lid.recognise.reading import Detected, Reader
from lid.recognise.requests import detect, pooled, score
from lid.recognise.result import Result
from lid.support.errors import LidError

Listen = str | float | None
_MIN_KEPT = 32  # windows to choose from
_MIXED = "its parts seem to be in different languages ({}); --timeline shows where"


@dataclass(frozen=True)
class Budget:
    """Up to ``whole`` seconds are scored in one go; of more, at most ``seconds``, in so many ``windows``."""

    seconds: float
    whole: float
    windows: int

    @classmethod
    def of(cls, listen: Listen, until_sure: bool, options: EarlyStopping) -> "Budget | None":
        """None is all of the recording. ``until_sure`` is the model's habit, for when nothing is asked."""
        if listen == "all" or (listen is None and not until_sure):
            return None
        try:
            seconds = options.most_seconds if listen is None or listen == "auto" else float(listen)
        except (TypeError, ValueError):
            seconds = math.nan
        if not 1 <= seconds < math.inf:
            raise LidError(f"Listen to 'all', 'auto', or a number of seconds from 1; not {listen!r}.")
        return cls(seconds, min(seconds, options.whole_seconds), math.ceil(seconds / options.window_seconds))


class Answer(NamedTuple):
    """A ``result``, and the ``parts`` of the recording that it rests on."""

    result: Result
    parts: list[Scored]


class _Windows:
    """Cuts speech into windows as it comes, and keeps between ``count`` and twice as many, evenly spread."""

    def __init__(self, samples: int, count: int) -> None:
        self.samples = samples
        self.count = count
        self.kept: list[Clip] = []
        self.rest = Clip.joined([])
        self._seen = 0
        self._stride = 1

    def add(self, speech: Clip) -> None:
        self.rest = Clip.joined([self.rest, speech])
        while len(self.rest) >= self.samples:
            if self._seen % self._stride == 0:
                self.kept.append(Clip.joined([self.rest[: self.samples]]))
            self._seen += 1
            self.rest = self.rest[self.samples :]
            if len(self.kept) == 2 * self.count:
                self.kept = self.kept[::2]
                self._stride *= 2


def spread_order(count: int) -> list[int]:
    """0 to ``count`` - 1, as the middle, the quarters, the eighths and so on."""
    order = []
    gaps = [(0, count)]
    for first, last in gaps:
        if first < last:
            middle = (first + last) // 2
            order.append(middle)
            gaps += [(middle + 1, last), (first, middle)]
    return order


@dataclass(frozen=True)
class EarlyStopper:
    """Answers from as little of each recording as its ``budget`` and ``options`` allow."""

    sample_rate: int
    decider: Decider
    budget: Budget
    options: EarlyStopping

    async def from_pieces(self, reader: Reader, groups: Iterable[list[Clip]]) -> Answer:
        """For all of a recording's pieces, in memory that does not grow with their number."""
        windows = _Windows(self._window_samples, max(_MIN_KEPT, self.budget.windows))
        speech_seconds = 0.0
        for group in groups:
            for piece in await reader.detected(group):
                speech_seconds += piece.seconds
                windows.add(piece.spoken())
        candidates = [*windows.kept, windows.rest]
        if sum(map(len, candidates)) <= self.budget.whole * self.sample_rate:
            whole = Clip.joined(candidates).levelled()
            may_be_mixed = speech_seconds >= self.options.two_samples_seconds
            if may_be_mixed and (answer := await self._from_halves(whole, speech_seconds)):
                return answer
            return await self._answer(await score([whole] if speech_seconds else []), speech_seconds)
        if len(windows.rest) < windows.samples / 2:
            candidates.pop()

        async def in_turn() -> AsyncIterator[Clip]:
            for at in spread_order(len(candidates)):
                yield candidates[at]

        return await self._answer(await self._until_sure(in_turn()), speech_seconds)

    async def from_excerpts(self, recording: Recording, length: float) -> Answer:
        """For a recording of ``length`` seconds that can be sought. Only what is searched is decoded."""
        borders = np.linspace(0, length, math.ceil(length / self.options.excerpt_seconds) + 1).tolist()
        speech: list[float] = []  # seconds of it in each excerpt so far

        async def windows() -> AsyncIterator[Clip]:
            held = Clip.joined([])  # scarce speech is gathered from several excerpts
            for at in spread_order(len(borders) - 1):
                clip = Clip(recording.excerpt(borders[at], borders[at + 1], self.sample_rate))
                excerpt = Detected.of(clip, (await detect([clip]))[0], self.sample_rate)
                speech.append(excerpt.seconds)
                held = Clip.joined([held, excerpt.spoken()])
                if len(held) >= self._window_samples / 2:
                    yield _middle(held, self._window_samples)
                    held = held[:0]
            if len(held):
                yield held

        parts = await self._until_sure(windows())
        excerpts = len(borders) - 1
        result, _ = await self._answer(parts, sum(speech) * excerpts / len(speech))
        return Answer(replace(result, estimated=len(speech) < excerpts), parts)

    async def from_samples(self, whole: Detected) -> Answer | None:
        """The answer from samples of a clip's speech; None where all of it must be scored."""
        if whole.seconds < self.options.min_sampled_seconds:
            return None
        spoken = whole.spoken()
        parts = await score(self._samples(spoken, whole.seconds))
        if self._agree(parts):
            return await self._if_sure(parts, whole.seconds)
        if self._apart(parts) >= self.options.samples_apart:
            return await self._from_halves(spoken, whole.seconds)
        return None

    @property
    def _window_samples(self) -> int:
        return int(self.budget.seconds / self.budget.windows * self.sample_rate)

    def _samples(self, spoken: Clip, seconds: float) -> list[Clip]:
        if seconds >= self.options.two_samples_seconds:
            parts, length = _halves(spoken), self.options.half_sample_seconds
        else:
            parts, length = [spoken], self.options.sample_seconds
        return [_middle(part, round(length * self.sample_rate)).levelled() for part in parts]

    async def _from_halves(self, spoken: Clip, seconds: float) -> Answer | None:
        """Where the two halves are sure of one language, or each is clearly in another."""
        halves = await score([half.levelled() for half in _halves(spoken)])
        if self._agree(halves):
            return await self._if_sure(halves, seconds)
        if any(self.decider.result(half.vector, half.seconds).language is None for half in halves):
            return None
        is_mixed = self._apart(halves) >= self.options.halves_apart
        return await self._answer(halves, seconds, is_mixed=True) if is_mixed else None

    def _apart(self, two: list[Scored]) -> float:
        """The nats by which each part prefers its own language to the other's, at least."""
        first, second = (self.decider.log_posteriors(part.vector) for part in two)
        return float(min(first.max() - first[second.argmax()], second.max() - second[first.argmax()]))

    def _agree(self, parts: list[Scored]) -> bool:
        return len({self.decider.likeliest(part.vector) for part in parts}) == 1

    async def _if_sure(self, parts: list[Scored], seconds: float) -> Answer | None:
        answer = await self._answer(parts, seconds)
        return answer if (answer.result.probability or 0) >= self.options.sure_of_sample else None

    async def _until_sure(self, windows: AsyncIterator[Clip]) -> list[Scored]:
        """Scores windows until enough are sure together, and none is sure of something else."""
        parts: list[Scored] = []
        unscored: list[Clip] = []
        async for window in windows:
            unscored.append(window.levelled())
            if len(parts) + len(unscored) < min(self.options.min_windows, self.budget.windows):
                continue  # so few could not settle it, and are faster as one batch
            parts += await score(unscored)
            unscored = []
            together = self.decider.result(*await pooled(parts))
            is_enough = sum(part.seconds >= MIN_SPEECH_SECONDS for part in parts) >= self.options.min_windows
            is_sure = (together.probability or 0) >= self.options.sure
            agree = set(sure_votes(parts, self.decider, self.options.sure)) == {together.language}
            if (is_enough and is_sure and agree) or len(parts) == self.budget.windows:
                break
        return parts + (await score(unscored) if unscored else [])

    async def _answer(self, parts: list[Scored], speech_seconds: float, is_mixed: bool = False) -> Answer:
        result = self.decider.result(*await pooled(parts))
        if not result.speech_seconds:
            return Answer(result, parts)
        result = noting_mixture(result, parts, self.decider, 0.0 if is_mixed else self.options.sure)
        speech_seconds = round(speech_seconds, 2)
        heard_seconds = min(result.heard_seconds, speech_seconds)
        return Answer(replace(result, speech_seconds=speech_seconds, heard_seconds=heard_seconds), parts)


def noting_mixture(together: Result, parts: Sequence[Scored], decider: Decider, sure: float) -> Result:
    """``together`` with a warning, if its ``parts`` are ``sure`` of different languages."""
    may_differ = len(parts) > 1 and len({decider.likeliest(part.vector) for part in parts}) > 1
    votes = sure_votes(parts, decider, sure) if may_differ else []
    languages = sorted(set(votes))
    if len(languages) < 2:
        return together
    # Pooled, several known languages may look like an unknown one, or like one that nobody spoke.
    if len(votes) > len(parts) / 2 and together.language not in languages:
        posteriors = np.exp([decider.log_posteriors(part.vector) for part in parts])
        shares = decider.ranked(np.average(posteriors, axis=0, weights=[part.seconds for part in parts]))
        best = next(iter(shares))
        together = replace(
            together, language=best, probability=shares[best], probabilities=shares, reason=None
        )
    return replace(together, warnings=[_MIXED.format(", ".join(languages))])


def sure_votes(parts: Sequence[Scored], decider: Decider, sure: float) -> list[str]:
    """The language of each part that is ``sure`` of one."""
    results = [decider.result(part.vector, part.seconds) for part in parts]
    return [one.language for one in results if one.language and (one.probability or 0) >= sure]


def _middle(clip: Clip, size: int) -> Clip:
    first = max(0, (len(clip) - size) // 2)
    return clip[first : first + size]


def _halves(clip: Clip) -> list[Clip]:
    middle = (len(clip) + 1) // 2
    return [clip[:middle], clip[middle:]]
