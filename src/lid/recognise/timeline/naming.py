"""Naming the languages of a timeline from long audio."""

from collections.abc import Iterable
from dataclasses import dataclass

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.recognise.decision import Decider
from lid.recognise.engine import Scored
from lid.recognise.options import Turns
from lid.recognise.result import Result
from lid.recognise.review import Review


@dataclass(frozen=True)
class Name:
    """A ``state``, as ``Decider.states`` numbers them, with the ``answer`` for its joined audio."""

    state: int
    answer: Result | None = None


@dataclass(frozen=True)
class Namer:
    """The ``review`` is that of whole recordings."""

    decider: Decider
    options: Turns
    review: Review

    async def name(self, part: Scored, rivals: Iterable[int], apart: float) -> Name | None:
        """None unless the audio prefers that name to each of the states ``rivals`` by ``apart`` nats."""
        if part.seconds < MIN_SPEECH_SECONDS:
            return None
        reviewed = await self.review.of(part.vector, [part])
        vector = reviewed.scores
        answer = self.decider.result(vector, part.seconds, self.options.none_margin)
        state = self.decider.labels.index(answer.language)
        scores = self.decider.states(vector)
        if any(scores[state] - scores[rival] < apart for rival in rivals):
            return None
        return Name(state, reviewed.marked(answer))
