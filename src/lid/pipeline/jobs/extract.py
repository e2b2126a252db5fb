"""Exporting what a checkpoint computes on its way to the scores."""

import json
from collections.abc import Iterator
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import Literal, get_args

import numpy as np

from lid.audio.waveform import PIECE_SECONDS
from lid.core.chain import Chain
from lid.corpora.corpus import Corpus
from lid.data.export import Arrays, check_kaldi_ids, write_arrays
from lid.data.store import Store
from lid.data.view import View
from lid.engines.chains import load_chain
from lid.evaluation.score_files import Scores
from lid.pipeline import ranks
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.config.settings import Common
from lid.pipeline.corpus.opening import checked_rows, chosen_split, open_corpus
from lid.pipeline.corpus.reports import RowLists
from lid.pipeline.hardware import Hardware
from lid.pipeline.jobs.scoring import Scorer
from lid.support.console import say
from lid.support.errors import LidError
from lid.support.files import write_text

FORMAT_VERSION = 1
Export = Literal["features", "embeddings", "segments", "scores", "attention"]


class Settings(Common):
    """The keys of ``conf/extract.yaml``."""

    checkpoint: str | None
    encoder: str | None
    what: Export
    format: Literal["npz", "ark", "scp"]


def export(hardware: Hardware, settings: Settings, folder: Path, scratch: bool) -> None:
    """Write ``WHAT.npz`` or ``WHAT.ark``, and ``WHAT.json``. A ``scratch`` folder is not announced."""
    what = settings.what
    chain = load_chain(settings.checkpoint, settings.encoder).to(hardware.device)
    if what not in chain.roles:
        offered = ", ".join(name for name in get_args(Export) if name in chain.roles)
        raise LidError(f"The model ({chain.about.get('name', 'unnamed')}) has no {what}. It has: {offered}.")
    path = folder / f"{what}.{'npz' if settings.format == 'npz' else 'ark'}"
    spec = chain.spec(chain.roles[what])
    with closing(Extractor(Cache(settings.cache_dir), hardware)) as extractor:
        outputs = [chain.roles[what]] if spec.rate else Scorer(chain, extractor).references(what)
        corpus = _usable_rows(settings, extractor, chain, outputs, folder)
        views = [View(name or "the corpus", corpus.split(name)) for name in dict.fromkeys(corpus["split"])]
        if spec.rate:
            _export_sequences(chain, what, extractor, views, path)
        else:
            _export_vectors(chain, what, extractor, views, corpus["id"], path)
    about = {
        "format_version": FORMAT_VERSION,
        "dim": spec.dim,
        "steps_per_second": spec.rate,
        "languages": chain.languages,
    }
    ranks.on_first(lambda: write_text(folder / f"{what}.json", json.dumps(about) + "\n"))
    if not scratch:
        say(f"Wrote the {what} of {len(corpus)} rows to {path}")


def _usable_rows(
    settings: Settings, extractor: Extractor, chain: Chain, outputs: list[str], folder: Path
) -> Corpus:
    whole = open_corpus(settings.data, extractor.cache, labelled=False)
    corpus = chosen_split(whole, settings.data.split, "all")
    if settings.format != "npz":
        check_kaldi_ids(corpus["id"])
    corpus, problems = checked_rows(
        corpus,
        extractor,
        chain,
        lambda split: outputs,
        RowLists(folder),
        settings.data.max_unusable,
        "are left out",
    )
    usable = corpus.where(not problem for problem in problems)
    if not len(usable):
        raise LidError(f"No row of {corpus.name} is usable; see {folder / 'unusable.tsv'}.")
    return usable


def _export_vectors(
    chain: Chain, what: str, extractor: Extractor, views: list[View], ids: list[str], path: Path
) -> None:
    scorer = Scorer(chain, extractor)
    by_id: dict[str, np.ndarray] = {}
    for view in views:
        by_id.update(zip(view.corpus["id"], scorer.vectors(what, view)))
    vectors = np.stack([by_id[name] for name in ids])

    def write() -> None:
        write_arrays(path, zip(ids, vectors.astype(np.float32)))
        if what == "scores":
            Scores(ids, list(chain.languages), vectors).write(path.with_name("scores.tsv"))

    ranks.on_first(write)


def _export_sequences(chain: Chain, what: str, extractor: Extractor, views: list[View], path: Path) -> None:
    stores = [extractor.store(chain, chain.roles[what], [view]) for view in views]

    def values() -> Arrays:
        for store, view in zip(stores, views):
            for row, items in _items_by_row(store):
                steps = np.concatenate([store.item(item)[0] for item in items]).astype(np.float32)
                yield view.corpus["id"][row], steps[:, 0] if what == "attention" else steps

    def times() -> Arrays:
        """Counted from the start of the file, not of the row or of its piece."""
        for store, view in zip(stores, views):
            for row, items in _items_by_row(store):
                start = view.sources[row].start
                pieces = [store.item(i)[1] + start + PIECE_SECONDS * store.index["piece"][i] for i in items]
                yield view.corpus["id"][row], np.concatenate(pieces).astype(np.float32)

    def write() -> None:
        write_arrays(path, values())
        write_arrays(path.with_stem(f"{what}_times"), times())

    ranks.on_first(write)


def _items_by_row(store: Store) -> Iterator[tuple[int, Iterator[int]]]:
    """A long row is stored as several items, one for each piece."""
    return groupby(range(len(store)), key=lambda item: int(store.index["row"][item]))
