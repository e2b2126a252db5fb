"""Early stopping: scoring a part of a recording, and more only while the answer is in doubt.

A long recording gives windows of speech, its middle first and its opening last, since that is often a jingle
or an announcer. A clip that is short enough to score whole first gives one or two samples.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lid.audio.waveform import level
from lid.core.chain import MIN_SPEECH_SECONDS
from lid.inference.decision import Decider
from lid.inference.inputs import Recording
from lid.inference.options import EarlyStopping
from lid.inference.result import Result
from lid.inference.scorer import Clip, ClipScorer, Scored
from lid.stages.whisper.cutting import heard_frames
from lid.support.errors import LidError
from lid.support.threads import sparing_a_core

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
        self.kept: list[np.ndarray] = []
        self.rest = np.zeros(0, np.float32)
        self._seen = 0
        self._stride = 1

    def add(self, speech: np.ndarray) -> None:
        self.rest = np.concatenate([self.rest, speech])
        while len(self.rest) >= self.samples:
            if self._seen % self._stride == 0:
                self.kept.append(self.rest[: self.samples].copy())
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

    scorer: ClipScorer
    decider: Decider
    budget: Budget
    options: EarlyStopping

    def from_pieces(self, pieces: Iterable[np.ndarray]) -> Answer:
        """For all of a recording's levelled ``pieces``, in memory that does not grow with their number."""
        windows = _Windows(self._window_samples, max(_MIN_KEPT, self.budget.windows))
        speech_seconds = 0.0
        with sparing_a_core():  # for the thread that decodes the pieces
            for piece in pieces:
                spoken, seconds = self._spoken(piece)
                speech_seconds += seconds
                windows.add(spoken)
        candidates = [*windows.kept, windows.rest]
        if sum(map(len, candidates)) <= self.budget.whole * self.scorer.sample_rate:
            whole = Clip(level(np.concatenate(candidates)))
            may_be_mixed = speech_seconds >= self.options.two_samples_seconds
            if may_be_mixed and (answer := self._from_halves(whole.waveform, speech_seconds)):
                return answer
            return self._answer(self.scorer.score([whole] if speech_seconds else []), speech_seconds)
        if len(windows.rest) < windows.samples / 2:
            candidates.pop()
        return self._answer(
            self._until_sure(candidates[at] for at in spread_order(len(candidates))), speech_seconds
        )

    def from_excerpts(self, recording: Recording, length: float) -> Answer:
        """For a recording of ``length`` seconds that can be sought. Only what is searched is decoded."""
        borders = np.linspace(0, length, math.ceil(length / self.options.excerpt_seconds) + 1).tolist()
        speech: list[float] = []  # seconds of it in each excerpt so far

        def windows() -> Iterator[np.ndarray]:
            held = np.zeros(0, np.float32)  # scarce speech is gathered from several excerpts
            for at in spread_order(len(borders) - 1):
                spoken, seconds = self._spoken(
                    recording.excerpt(borders[at], borders[at + 1], self.scorer.sample_rate)
                )
                speech.append(seconds)
                held = np.concatenate([held, spoken])
                if len(held) >= self._window_samples / 2:
                    yield _middle(held, self._window_samples)
                    held = held[:0]
            if len(held):
                yield held

        parts = self._until_sure(windows())
        excerpts = len(borders) - 1
        result, _ = self._answer(parts, sum(speech) * excerpts / len(speech))
        return Answer(replace(result, estimated=len(speech) < excerpts), parts)

    def from_samples(self, clips: Sequence[Clip]) -> list[Answer | None]:
        """For each clip, the answer from samples of its speech; None where the whole must be scored."""
        rate = self.scorer.sample_rate
        sampled = {}
        for number, clip in enumerate(clips):
            if len(clip.waveform) >= self.options.min_sampled_seconds * rate:
                spoken, seconds = self._spoken(clip.waveform)
                if seconds >= self.options.min_sampled_seconds:
                    sampled[number] = (spoken, seconds, self._samples(spoken, seconds))
        scored = iter(self.scorer.score([sample for _, _, samples in sampled.values() for sample in samples]))
        answers: list[Answer | None] = [None] * len(clips)
        for number, (spoken, seconds, samples) in sampled.items():
            parts = [next(scored) for _ in samples]
            if self._agree(parts):
                answers[number] = self._if_sure(parts, seconds)
            elif self._apart(parts) >= self.options.samples_apart:
                answers[number] = self._from_halves(spoken, seconds)
        return answers

    @property
    def _window_samples(self) -> int:
        return int(self.budget.seconds / self.budget.windows * self.scorer.sample_rate)

    def _spoken(self, waveform: np.ndarray) -> tuple[np.ndarray, float]:
        """The samples that an encoder would get, and their seconds of speech."""
        speech = self.scorer.detect(waveform) if len(waveform) else None
        if speech is None or speech.seconds < MIN_SPEECH_SECONDS:
            return waveform[:0], 0.0
        keep = (
            heard_frames(speech.frames, speech.rate)
            .numpy()
            .repeat(round(self.scorer.sample_rate / speech.rate))
        )
        keep = np.pad(keep, (0, max(0, len(waveform) - len(keep))), mode="edge")  # as the last frame is
        return waveform[keep[: len(waveform)]], speech.seconds

    def _samples(self, spoken: np.ndarray, seconds: float) -> list[Clip]:
        options = self.options
        count, length = (
            (2, options.half_sample_seconds)
            if seconds >= options.two_samples_seconds
            else (1, options.sample_seconds)
        )
        size = round(length * self.scorer.sample_rate)
        return [Clip(level(_middle(part, size))) for part in np.array_split(spoken, count)]

    def _from_halves(self, spoken: np.ndarray, seconds: float) -> Answer | None:
        """Where the two halves are sure of one language, or each is clearly in another."""
        halves = self.scorer.score([Clip(level(half)) for half in np.array_split(spoken, 2)])
        if self._agree(halves):
            return self._if_sure(halves, seconds)
        if any(self.decider.result(half.vector, half.seconds).language is None for half in halves):
            return None
        is_mixed = self._apart(halves) >= self.options.halves_apart
        return self._answer(halves, seconds, is_mixed=True) if is_mixed else None

    def _apart(self, two: list[Scored]) -> float:
        """The nats by which each part prefers its own language to the other's, at least."""
        first, second = (self.decider.log_posteriors(part.vector) for part in two)
        return float(min(first.max() - first[second.argmax()], second.max() - second[first.argmax()]))

    def _agree(self, parts: list[Scored]) -> bool:
        return len({int(self.decider.log_posteriors(part.vector).argmax()) for part in parts}) == 1

    def _if_sure(self, parts: list[Scored], seconds: float) -> Answer | None:
        answer = self._answer(parts, seconds)
        return answer if (answer.result.probability or 0) >= self.options.sure_of_sample else None

    def _until_sure(self, windows: Iterable[np.ndarray]) -> list[Scored]:
        """Scores windows until enough are sure together, and none is sure of something else."""
        parts: list[Scored] = []
        for window in windows:
            parts += self.scorer.score([Clip(level(window))])
            together = self.decider.result(*self.scorer.pool(parts))
            is_enough = sum(part.seconds >= MIN_SPEECH_SECONDS for part in parts) >= self.options.min_windows
            is_sure = (together.probability or 0) >= self.options.sure
            agree = set(sure_votes(parts, self.decider, self.options.sure)) == {together.language}
            if (is_enough and is_sure and agree) or len(parts) == self.budget.windows:
                break
        return parts

    def _answer(self, parts: list[Scored], speech_seconds: float, is_mixed: bool = False) -> Answer:
        result = self.decider.result(*self.scorer.pool(parts))
        if not result.speech_seconds:
            return Answer(result, parts)
        result = noting_mixture(result, parts, self.decider, 0.0 if is_mixed else self.options.sure)
        speech_seconds = round(speech_seconds, 2)
        heard_seconds = min(result.heard_seconds, speech_seconds)
        return Answer(replace(result, speech_seconds=speech_seconds, heard_seconds=heard_seconds), parts)


def noting_mixture(pooled: Result, parts: Sequence[Scored], decider: Decider, sure: float) -> Result:
    """``pooled`` with a warning, if its ``parts`` are ``sure`` of different languages."""
    votes = sure_votes(parts, decider, sure) if len(parts) > 1 else []
    languages = sorted(set(votes))
    if len(languages) < 2:
        return pooled
    # Pooled, several known languages may look like an unknown one, or like one that nobody spoke.
    if len(votes) > len(parts) / 2 and pooled.language not in languages:
        posteriors = np.exp([decider.log_posteriors(part.vector) for part in parts])
        shares = decider.ranked(np.average(posteriors, axis=0, weights=[part.seconds for part in parts]))
        best = next(iter(shares))
        pooled = replace(pooled, language=best, probability=shares[best], probabilities=shares, reason=None)
    return replace(pooled, warnings=[_MIXED.format(", ".join(languages))])


def sure_votes(parts: Sequence[Scored], decider: Decider, sure: float) -> list[str]:
    """The language of each part that is ``sure`` of one."""
    results = [decider.result(part.vector, part.seconds) for part in parts]
    return [one.language for one in results if one.language and (one.probability or 0) >= sure]


def _middle(samples: np.ndarray, size: int) -> np.ndarray:
    first = max(0, (len(samples) - size) // 2)
    return samples[first : first + size]
