"""When the words of a recording are checked, and on which of its parts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lid.recognise.engine import Doubt, Scored, WordLimits
from lid.recognise.requests import check_words

_CHECKED_PARTS = 3  # of a long recording, so that one odd transcript cannot overrule minutes of speech


async def checked(
    scores: np.ndarray, log_prior: np.ndarray, parts: Sequence[Scored], limits: WordLimits
) -> np.ndarray | None:
    """A recording's ``scores`` (columns,) after the check; None where it is sure, or too short."""
    joint = scores[: len(log_prior)] + log_prior
    if np.exp(joint.max() - np.logaddexp.reduce(joint)) > limits.sure:
        return None
    longest = [parts[at] for at in _by_speech(parts)[:_CHECKED_PARTS]]
    doubts = [Doubt(scores, log_prior, part) for part in longest if part.seconds >= limits.min_seconds]
    revised = await check_words(doubts)
    return np.mean(revised, axis=0) if revised else None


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
