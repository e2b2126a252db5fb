"""A second look at a doubtful answer: at its words, and then by a larger model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.recognise.decision import Decider
from lid.recognise.engine import Doubt, Scored, WordLimits
from lid.recognise.requests import check_words, consult
from lid.recognise.result import Result

_CHECKED_PARTS = 3  # of a long recording, so that one odd part cannot overrule minutes of speech


class Reviewed(NamedTuple):
    """The ``scores`` (columns,) in the end, and what was done to them."""

    scores: np.ndarray
    words_checked: bool
    second_opinion: bool

    def marked(self, result: Result) -> Result:
        """``result``, saying what was done."""
        return replace(result, words_checked=self.words_checked, second_opinion=self.second_opinion)


@dataclass(frozen=True)
class Review:
    """``words`` and ``consults_below`` are the model's, or None to do without that step."""

    decider: Decider
    words: WordLimits | None
    consults_below: float | None

    async def of(self, scores: np.ndarray, parts: Sequence[Scored]) -> Reviewed:
        """For a recording's ``scores`` (columns,), from its ``parts`` with the most speech."""
        checked: list[np.ndarray] = []
        joined: list[np.ndarray] = []
        if self.words and self.decider.best_of_all(scores) <= self.words.sure:
            checked = await check_words(self._doubts(scores, parts, self.words.min_seconds))
            scores = np.mean(checked, axis=0) if checked else scores
        if self.consults_below is not None and (
            self.decider.best_of_all(scores) <= self.consults_below or self.decider.seems_unknown(scores)
        ):
            joined = await consult(self._doubts(scores, parts, MIN_SPEECH_SECONDS))
            scores = np.mean(joined, axis=0) if joined else scores
        return Reviewed(scores, bool(checked), bool(joined))

    def _doubts(self, scores: np.ndarray, parts: Sequence[Scored], min_seconds: float) -> list[Doubt]:
        longest = [parts[at] for at in _by_speech(parts)[:_CHECKED_PARTS]]
        log_prior = self.decider.full_log_prior
        return [Doubt(scores, log_prior, part) for part in longest if part.seconds >= min_seconds]


def add_part(parts: list[Scored], part: Scored) -> None:
    """Only the parts with the most speech keep the encoder's output, so that memory stays flat."""
    parts.append(part)
    if part.memory is not None:
        for at in _by_speech(parts)[_CHECKED_PARTS:]:
            parts[at] = replace(parts[at], memory=None)


def _by_speech(parts: Sequence[Scored]) -> list[int]:
    """The places of those that have the encoder's output, from the most speech to the least."""
    holding = [at for at, part in enumerate(parts) if part.memory is not None]
    return sorted(holding, key=lambda at: -parts[at].seconds)
