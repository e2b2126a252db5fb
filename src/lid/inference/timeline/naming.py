"""Naming the languages of a timeline, each from its joined audio."""

from collections.abc import Sequence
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

    def names(self, joined: Sequence[Scored]) -> list[Name]:
        """For the audio of each state, the longest spoken first. One that is close to an earlier has none."""
        labels = [*self.decider.names, None]
        names: list[Name] = []
        for part in (part for part in joined if part.seconds >= MIN_SPEECH_SECONDS):
            checked = self._checked(part)
            vector = part.vector if checked is None else checked
            answer = self.decider.result(vector, part.seconds, self.options.none_margin)
            scores = self.decider.states(vector)
            state = labels.index(answer.language)
            if all(scores[state] - scores[name.state] >= self.options.names_apart for name in names):
                names.append(Name(state, replace(answer, words_checked=checked is not None)))
        return names

    def _checked(self, part: Scored) -> np.ndarray | None:
        """Its scores after the word check, if it is in doubt."""
        checker, prior = self.scorer.words, self.decider.contest_prior
        if not self.words or checker is None or part.memory is None:
            return None
        if not checker.is_doubtful(part.vector, prior):
            return None
        return self.scorer.check_words([Doubt(part.vector, prior, part.memory, part.seconds)])[0]
