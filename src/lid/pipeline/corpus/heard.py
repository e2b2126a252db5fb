"""Which clips a model met in training. Its checkpoint holds a mark of each, so that none passes as a test."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

from lid.audio.decode import Source
from lid.audio.packs.paths import packed
from lid.core.chain import Chain
from lid.corpora.corpus import Corpus
from lid.support.digest import digest

FITTED = "fitted_on"  # keys of ``Chain.about``
CHOSEN = "chosen_on"  # dev, which picked the epochs and fitted the calibration
_NAME_DIGITS = 12  # released checkpoints hold this part of a mark alone
MOST_MARKS = 5_000_000  # of a split, which keeps a checkpoint loadable
_SAMPLE_BYTES = 4096
_ROWS_AT_ONCE = 10_000


def remember(chain: Chain, key: str, corpus: Corpus) -> None:
    """Add the corpus's clips to those under ``key``."""
    _add(chain, key, islice(filter(None, map(_mark, _sources(corpus))), MOST_MARKS))


def inherit(chain: Chain, other: Chain) -> None:
    """For a chain that takes over some of another's weights."""
    for key in (FITTED, CHOSEN):
        _add(chain, key, other.about.get(key, "").split())


def heard_rows(chain: Chain, corpus: Corpus, keys: Iterable[str] = (FITTED, CHOSEN)) -> list[str]:
    """The ids of the rows that the chain met, also if their files have moved since."""
    marks = {mark for key in keys for mark in chain.about.get(key, "").split()}
    names = {mark[:_NAME_DIGITS] for mark in marks}

    def is_heard(source: Source) -> bool:
        name = _by_name(source)
        return name in names and (name in marks or _mark(source) in marks)

    return [row_id for row_id, source in zip(corpus["id"], _sources(corpus)) if is_heard(source)]


def without(corpus: Corpus, ids: Iterable[str]) -> Corpus:
    """The other rows."""
    left_out = set(ids)
    return corpus.where(row_id not in left_out for row_id in corpus["id"])


def _add(chain: Chain, key: str, marks: Iterable[str]) -> None:
    chain.about[key] = " ".join(sorted({*chain.about.get(key, "").split(), *marks}))


def _sources(corpus: Corpus) -> Iterator[Source]:
    for first in range(0, len(corpus), _ROWS_AT_ONCE):
        yield from corpus.take(range(first, min(first + _ROWS_AT_ONCE, len(corpus)))).sources()


def _mark(source: Source) -> str:
    """Numbered clips of one length share their names and sizes, so some content counts too.

    A member's pack tells it from others, and reading it might take all the pack.
    """
    name = _by_name(source)
    if not name or packed(source.path):
        return name
    with suppress(OSError), open(source.path, "rb") as file:
        file.seek(os.path.getsize(source.path) // 2)
        return name + digest(file.read(_SAMPLE_BYTES).hex())[:6]
    return ""


def _by_name(source: Source) -> str:
    """Empty for a file that is missing."""
    file, *member = packed(source.path) or [source.path]
    with suppress(OSError, ValueError):
        name = "/".join([os.path.basename(file), *member])
        return digest(name, os.path.getsize(file), source.start, source.channel)[:_NAME_DIGITS]
    return ""
