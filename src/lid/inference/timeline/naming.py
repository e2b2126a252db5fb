"""Naming the languages of a timeline from long audio."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from lid.core.chain import MIN_SPEECH_SECONDS
from lid.inference.decision import Decider
from lid.inference.options import Turns
from lid.inference.result import Result
from lid.inference.scorer import ClipScorer, Scored
from lid.inference.words import Doubt


@dataclass(frozen=True)
class Name:
    """A ``state``, as ``Decider.states`` numbers them, with the ``answer`` for its joined audio."""

    state: int
    answer: Result | None = None


@dataclass(frozen=True)
class Namer:
    """``words`` allows the word check."""

    scorer: ClipScorer
    decider: Decider
    options: Turns
    words: bool

    def name(self, part: Scored, rivals: Iterable[int], apart: float) -> Name | None:
        """None unless the audio prefers that name to each of the states ``rivals`` by ``apart`` nats."""
        if part.seconds < MIN_SPEECH_SECONDS:
            return None
        checked = self._checked(part)
        vector = part.vector if checked is None else checked
        answer = self.decider.result(vector, part.seconds, self.options.none_margin)
        state = [*self.decider.names, None].index(answer.language)
        scores = self.decider.states(vector)
        if any(scores[state] - scores[rival] < apart for rival in rivals):
            return None
        return Name(state, replace(answer, words_checked=checked is not None))

    def _checked(self, part: Scored) -> np.ndarray | None:
        """Its scores after the word check, if it is in doubt."""
        checker, prior = self.scorer.words, self.decider.contest_prior
        if not self.words or checker is None or part.memory is None:
            return None
        if not checker.is_doubtful(part.vector, prior):
            return None
        return self.scorer.check_words([Doubt(part.vector, prior, part.memory, part.seconds)])[0]
