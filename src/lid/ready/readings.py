"""In which languages a doubtful clip is transcribed, and how well each transcript reads. No torch."""

import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lid.ready.text_language import text_identifier

NONE = -1  # in place of a column
UNREAD = (NONE, 0.0, 0.0, 0.0)
_LOOP_COMPRESSION = 1.16  # so short a text only grows when it is compressed, unless it repeats itself
_LOOP_DISTINCT = 0.5  # the share of different tokens
_LOOP_FIT = -1.2  # about that of gibberish


class Transcript(NamedTuple):
    """``fit`` is the mean log probability of its ``tokens``."""

    tokens: list[int]
    text: str
    fit: float


class TranscriptReader:
    """For a model of these ``languages``. ``token_of`` has the token of each language that Whisper knows."""

    def __init__(self, languages: Sequence[str], token_of: Mapping[str, int], candidates: int) -> None:
        self.token_of = dict(token_of)
        self._languages = languages
        self._tokens = np.array([token_of.get(name, NONE) for name in languages])
        self.count = min(candidates, int((self._tokens != NONE).sum()))
        self._unread = [UNREAD] * (candidates - self.count)

    def candidates(self, joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns and the tokens (clips, count) of the likeliest, by ``joint`` (clips, languages)."""
        text_identifier(tuple(self.token_of))  # which loads while the clips are transcribed
        known = np.flatnonzero(self._tokens != NONE)
        columns = known[np.argsort(-joint[:, known], axis=1, kind="stable")[:, : self.count]]
        return columns, self._tokens[columns]

    def readings(self, columns: np.ndarray, transcripts: Sequence[Sequence[Transcript]]) -> np.ndarray:
        """(clips, features), as ``Readings.of`` takes them."""
        rows = [[*map(self._reading, *own), *self._unread] for own in zip(columns.tolist(), transcripts)]
        return np.array(rows, float).reshape(len(rows), -1)

    def _reading(self, column: int, transcript: Transcript) -> tuple[float, ...]:
        identifier = text_identifier(tuple(self.token_of)).result()
        probability = identifier.probabilities(transcript.text).get(self._languages[column])
        fit = _LOOP_FIT if is_loop(transcript.tokens, transcript.text) else transcript.fit
        return (column, fit, probability or 0.0, probability is not None)


def is_loop(tokens: Sequence[int], text: str) -> bool:
    """Whisper repeats itself when it is lost, and is then very sure of each token."""
    encoded = text.encode()
    compression = len(encoded) / len(zlib.compress(encoded))
    return compression > _LOOP_COMPRESSION or len(set(tokens)) < _LOOP_DISTINCT * len(tokens)
