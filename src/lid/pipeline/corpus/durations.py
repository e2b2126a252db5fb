"""The measured length of each row of a corpus, and cuts by it."""

from __future__ import annotations

import numpy as np

from lid.augment.effects import TELEPHONE_RATE
from lid.core.chain import Chain
from lid.corpora.corpus import Corpus
from lid.data.view import View
from lid.pipeline.cache.extractor import Extractor
from lid.support.digest import seed_from

SECONDS = "\0seconds"  # a column for each row's measured duration, under a name that no table can have


def measured(corpus: Corpus, extractor: Extractor, name: str) -> tuple[Corpus, list[str]]:
    """The corpus with its durations, and for each row why it is unusable, or an empty string."""
    survey = extractor.survey(Chain(TELEPHONE_RATE, ()), View(name, corpus))
    return with_durations(corpus, survey.seconds), survey.problems


def with_durations(corpus: Corpus, seconds: np.ndarray) -> Corpus:
    """The corpus with each row's ``seconds`` (rows,), for ``durations`` to read."""
    return corpus.with_columns(**{SECONDS: [*map(repr, seconds.tolist())]})


def durations(corpus: Corpus) -> np.ndarray:
    """(rows,), in seconds, of a corpus ``with_durations``."""
    return np.array(corpus[SECONDS], dtype=float)


def centre_cuts(corpus: Corpus, seconds: float) -> Corpus:
    """The middle ``seconds`` of the rows that are long enough."""
    corpus = corpus.where(durations(corpus) >= seconds)
    cuts = corpus.cut(((durations(corpus) - seconds) / 2).tolist(), [seconds] * len(corpus))
    return with_durations(cuts, np.full(len(cuts), seconds))


def random_cuts(corpus: Corpus, limits: tuple[float, float], seed: int) -> Corpus:
    """A cut of each row, of a length within ``limits``. It depends on the row's id and ``seed`` alone."""
    draws = np.array([np.random.default_rng(seed_from("cut", seed, name)).random(2) for name in corpus["id"]])
    whole = durations(corpus)
    shortest = np.minimum(limits[0], whole)
    longest = np.minimum(limits[1], whole)
    seconds = shortest + draws[:, 0] * (longest - shortest)
    return corpus.cut((draws[:, 1] * (whole - seconds)).tolist(), seconds.tolist())
