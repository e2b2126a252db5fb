"""What a task can ask of the engine. A task is a coroutine, and ``await`` gives it the results.

So the logic for one recording is written straight down, while a scheduler runs many and joins their requests.
"""

from collections.abc import Coroutine, Generator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.recognise.engine import Clip, Doubt, Scored, Speech

T = TypeVar("T")
Kind = Literal["detect", "score", "merge", "check_words", "consult"]  # the engine's methods


@dataclass(frozen=True)
class Request:
    """Awaiting it gives a result for each of the ``items``."""

    kind: Kind
    items: Sequence[Any]

    def __await__(self) -> Generator["Request", list[Any], list[Any]]:
        return (yield self) if self.items else []


Task = Coroutine[Any, Any, T]


async def detect(clips: Sequence[Clip]) -> list[Speech]:
    """Where each has speech."""
    return await Request("detect", clips)


async def score(clips: Sequence[Clip]) -> list[Scored]:
    """The scores of each."""
    return await Request("score", clips)


async def check_words(doubts: Sequence[Doubt]) -> list[np.ndarray]:
    """The scores of each after the word check; none at all, if the model cannot transcribe."""
    return [scores for scores in await Request("check_words", doubts) if scores is not None]


async def consult(doubts: Sequence[Doubt]) -> list[np.ndarray]:
    """The scores of each, joined with a larger model's opinion."""
    return await Request("consult", doubts)


async def pooled(parts: Sequence[Scored]) -> tuple[np.ndarray, float]:
    """The vector of a recording that was heard in ``parts``, and their seconds of speech."""
    spoken = [part for part in parts if part.seconds >= MIN_SPEECH_SECONDS]
    if not spoken:
        return np.zeros(0), 0.0
    seconds = [part.seconds for part in spoken]
    if len(spoken) == 1:
        vector = spoken[0].vector
    elif spoken[0].summary is None:
        vector = np.dot(seconds, [part.vector for part in spoken]) / sum(seconds)
    else:
        (vector,) = await Request("merge", [spoken])
    return vector, sum(seconds)
