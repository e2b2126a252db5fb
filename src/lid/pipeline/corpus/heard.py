"""Which clips a model met in training. Its checkpoint holds a mark of each, so that none passes as a test."""

import os
from collections.abc import Iterable

from lid.audio.decode import Source
from lid.core.chain import Chain
from lid.corpora.corpus import Corpus
from lid.support.digest import digest

FITTED = "fitted_on"  # keys of ``Chain.about``
CHOSEN = "chosen_on"  # dev, which picked the epochs and fitted the calibration
_NAME_DIGITS = 12  # released checkpoints hold this part of a mark alone
_SAMPLE_BYTES = 4096


def remember(chain: Chain, key: str, corpus: Corpus) -> None:
    """Add the corpus's clips to those under ``key``."""
    _add(chain, key, (_by_name(source) + _by_content(source) for source in corpus.sources()))


def inherit(chain: Chain, other: Chain) -> None:
    """For a chain that takes over some of another's weights."""
    for key in (FITTED, CHOSEN):
        _add(chain, key, other.about.get(key, "").split())


def heard_rows(chain: Chain, corpus: Corpus, keys: Iterable[str] = (FITTED, CHOSEN)) -> list[str]:
    """The ids of the rows that the chain met, also if their files have moved since."""
    marks = {mark for key in keys for mark in chain.about.get(key, "").split()}
    names = {mark[:_NAME_DIGITS] for mark in marks}

    def is_heard(source: Source) -> bool:
        if not os.path.isfile(source.path) or (name := _by_name(source)) not in names:
            return False
        return name in marks or name + _by_content(source) in marks

    return [row_id for row_id, source in zip(corpus["id"], corpus.sources()) if is_heard(source)]


def without(corpus: Corpus, ids: Iterable[str]) -> Corpus:
    """The other rows."""
    left_out = set(ids)
    return corpus.where(row_id not in left_out for row_id in corpus["id"])


def _add(chain: Chain, key: str, marks: Iterable[str]) -> None:
    chain.about[key] = " ".join(sorted({*chain.about.get(key, "").split(), *marks}))


def _by_name(source: Source) -> str:
    size = os.path.getsize(source.path)
    return digest(os.path.basename(source.path), size, source.start, source.channel)[:_NAME_DIGITS]


def _by_content(source: Source) -> str:
    """Numbered clips of one length share their names and sizes."""
    with open(source.path, "rb") as file:
        file.seek(os.path.getsize(source.path) // 2)
        return digest(file.read(_SAMPLE_BYTES).hex())[:6]
