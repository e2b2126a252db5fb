"""Naming the languages of a timeline from long audio."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.recognise import words
from lid.recognise.decision import Decider
from lid.recognise.engine import Scored, WordLimits
from lid.recognise.options import Turns
from lid.recognise.result import Result


@dataclass(frozen=True)
class Name:
    """A ``state``, as ``Decider.states`` numbers them, with the ``answer`` for its joined audio."""

    state: int
    answer: Result | None = None


@dataclass(frozen=True)
class Namer:
    """``words`` allow the word check."""

    decider: Decider
    options: Turns
    words: WordLimits | None

    async def name(self, part: Scored, rivals: Iterable[int], apart: float) -> Name | None:
        """None unless the audio prefers that name to each of the states ``rivals`` by ``apart`` nats."""
        if part.seconds < MIN_SPEECH_SECONDS:
            return None
        revised = None
        if self.words:
            revised = await words.checked(part.vector, self.decider.full_log_prior, [part], self.words)
        vector = part.vector if revised is None else revised
        answer = self.decider.result(vector, part.seconds, self.options.none_margin)
        state = self.decider.labels.index(answer.language)
        scores = self.decider.states(vector)
        if any(scores[state] - scores[rival] < apart for rival in rivals):
            return None
        return Name(state, replace(answer, words_checked=revised is not None))
