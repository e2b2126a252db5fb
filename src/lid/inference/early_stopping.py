"""Listening until sure: windows of speech from across a recording, heard until they settle the answer.

The detector runs over the whole recording, which is cheap, and the encoder on a few windows, which is not.
The middle comes first and the opening last, since that is often a jingle or an announcer. A clip that is
short enough to hear whole gets a glance first, which often settles it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lid.audio.waveform import level
from lid.core.chain import MIN_SPEECH_SECONDS
from lid.inference.decision import Decider
from lid.inference.result import Result
from lid.inference.scorer import Clip, ClipScorer, Scored, Speech
from lid.stages.whisper.cutting import heard_frames
from lid.support.errors import LidError
from lid.support.threads import sparing_a_core

Listen = str | float | None
_WINDOW_SECONDS = 10.0
_WHOLE_SECONDS = 30.0  # Whisper hears this much at once, and that is better than any windows of it
_CAP_SECONDS = 120.0
_MIN_WINDOWS = 3  # two could both fall on a guest who speaks another language
_SURE = 0.9
_GLANCE_SECONDS = 4.0
_MIN_GLANCED_SECONDS = 7.0  # of speech; on less, the glances that fail cost more than the others save
_SURE_AT_A_GLANCE = 0.95
_MIN_KEPT = 32  # windows to choose from
_MIXED = "its parts seem to be in different languages ({}); --timeline shows where"


@dataclass(frozen=True)
class Budget:
    """Up to ``whole`` seconds are heard in one go; of more, at most ``seconds``."""

    seconds: float
    whole: float

    @classmethod
    def of(cls, listen: Listen, until_sure: bool) -> "Budget | None":
        """None is all of the recording. ``until_sure`` is the model's habit, for when nothing is asked."""
        if listen == "all" or (listen is None and not until_sure):
            return None
        if listen is None or listen == "auto":
            return cls(_CAP_SECONDS, _WHOLE_SECONDS)
        try:
            seconds = float(listen)
        except (TypeError, ValueError):
            seconds = math.nan
        if not 1 <= seconds < math.inf:
            raise LidError(f"Listen to 'all', 'auto', or a number of seconds from 1; not {listen!r}.")
        return cls(seconds, min(seconds, _WHOLE_SECONDS))

    @property
    def windows(self) -> int:
        """The most that are heard."""
        return math.ceil(self.seconds / _WINDOW_SECONDS)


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


def from_windows(
    scorer: ClipScorer, pieces: Iterable[np.ndarray], decider: Decider, budget: Budget
) -> Result:
    """The answer for a recording's levelled ``pieces``, in memory that does not grow with their number."""
    rate = scorer.sample_rate
    windows = _Windows(int(budget.seconds / budget.windows * rate), max(_MIN_KEPT, budget.windows))
    speech_seconds = 0.0
    with sparing_a_core():  # for the thread that decodes the pieces
        for piece in pieces:
            speech = scorer.detect(piece)
            if speech.seconds >= MIN_SPEECH_SECONDS:
                speech_seconds += speech.seconds
                windows.add(_spoken(piece, speech, rate))
    candidates = [*windows.kept, windows.rest]
    if sum(map(len, candidates)) <= budget.whole * rate:
        candidates = [np.concatenate(candidates)] if speech_seconds else []
    elif len(windows.rest) < windows.samples / 2:
        candidates.pop()
    parts: list[Scored] = []
    for number in spread_order(len(candidates))[: budget.windows]:
        parts += scorer.score([Clip(level(candidates[number]))])
        if _is_settled(scorer, parts, decider):
            break
    result = decider.result(*scorer.pool(parts))
    if not result.speech_seconds:
        return result
    votes = _sure_votes(parts, decider)
    sure = sorted(set(votes))
    # Pooled, several known languages may look like an unknown one, or like one that nobody spoke.
    if len(sure) > 1 and len(votes) > len(parts) / 2 and result.language not in sure:
        result = _as_mixture(result, parts, decider)
    return replace(
        result,
        speech_seconds=round(speech_seconds, 2),
        heard_seconds=min(result.heard_seconds, round(speech_seconds, 2)),
        warnings=[_MIXED.format(", ".join(sure))] if len(sure) > 1 else [],
    )


def from_middles(scorer: ClipScorer, clips: Sequence[Clip], decider: Decider) -> list[Result | None]:
    """For each clip, the answer from the middle of its speech alone; None where the whole must be heard."""
    rate = scorer.sample_rate
    samples = round(_GLANCE_SECONDS * rate)
    middles: dict[int, Clip] = {}
    speech_seconds: dict[int, float] = {}
    for number, clip in enumerate(clips):
        if len(clip.waveform) < _MIN_GLANCED_SECONDS * rate:
            continue
        speech = scorer.detect(clip.waveform)
        if speech.seconds >= _MIN_GLANCED_SECONDS:
            spoken = _spoken(clip.waveform, speech, rate)
            first = (len(spoken) - samples) // 2
            middles[number] = Clip(level(spoken[first : first + samples]))
            speech_seconds[number] = round(speech.seconds, 2)
    answers: list[Result | None] = [None] * len(clips)
    for number, heard in zip(middles, scorer.score(list(middles.values()))):
        result = decider.result(heard.vector, heard.seconds)
        if (result.probability or 0) >= _SURE_AT_A_GLANCE:
            answers[number] = replace(result, speech_seconds=speech_seconds[number])
    return answers


def _spoken(waveform: np.ndarray, speech: Speech, rate: int) -> np.ndarray:
    """The samples that an encoder would hear. The last frame speaks for any that follow it."""
    keep = heard_frames(speech.frames, speech.rate).numpy().repeat(round(rate / speech.rate))
    keep = np.pad(keep, (0, max(0, len(waveform) - len(keep))), mode="edge")
    return waveform[keep[: len(waveform)]]


def _is_settled(scorer: ClipScorer, parts: list[Scored], decider: Decider) -> bool:
    """Enough windows have been heard, they are sure together, and none is sure of something else."""
    if sum(part.seconds >= MIN_SPEECH_SECONDS for part in parts) < _MIN_WINDOWS:
        return False
    together = decider.result(*scorer.pool(parts))
    return (together.probability or 0) >= _SURE and set(_sure_votes(parts, decider)) == {together.language}


def _as_mixture(pooled: Result, parts: list[Scored], decider: Decider) -> Result:
    """Each language's probability becomes its share of the speech that was heard."""
    posteriors = np.exp([decider.log_posteriors(part.vector) for part in parts])
    shares = np.average(posteriors, axis=0, weights=[part.seconds for part in parts])
    ranked = decider.ranked(shares)
    best = next(iter(ranked))
    return replace(pooled, language=best, probability=ranked[best], probabilities=ranked, reason=None)


def _sure_votes(parts: list[Scored], decider: Decider) -> list[str]:
    """The language of each window that is sure of one."""
    results = [decider.result(part.vector, part.seconds) for part in parts]
    return [one.language for one in results if one.language and (one.probability or 0) >= _SURE]
