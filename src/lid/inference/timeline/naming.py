"""Naming the languages of a timeline from long audio."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from lid.core.chain import MIN_SPEECH_SECONDS
from lid.inference.decision import Decider
from lid.inference.options import Turns
from lid.inference.result import Result
from lid.inference.scorer import ClipScorer, Scored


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
        checker = self.scorer.words if self.words else None
        doubts = checker.doubts(part.vector, self.decider.contest_prior, [part]) if checker else []
        (vector,) = self.scorer.check_words(doubts) or [part.vector]
        answer = self.decider.result(vector, part.seconds, self.options.none_margin)
        state = self.decider.labels.index(answer.language)
        scores = self.decider.states(vector)
        if any(scores[state] - scores[rival] < apart for rival in rivals):
            return None
        return Name(state, replace(answer, words_checked=bool(doubts)))
