"""``lid extract``: export what a checkpoint computes on its way to the scores."""

import json
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Literal

import numpy as np
from omegaconf import DictConfig

from lid.audio.waveform import PIECE_SECONDS
from lid.cli.hydra_app import checked, job_folder, run_app
from lid.core import checkpoint
from lid.data.export import check_kaldi_ids, write_ark, write_npz
from lid.data.store import Store
from lid.data.view import View
from lid.evaluation.score_files import Scores
from lid.inference.recogniser import model_path
from lid.pipeline import ranks
from lid.pipeline.cache import Cache
from lid.pipeline.corpora import checked_rows, chosen_split, open_corpus
from lid.pipeline.extraction import Extractor
from lid.pipeline.hardware import Hardware
from lid.pipeline.planning import plain
from lid.pipeline.scoring import Scorer
from lid.pipeline.settings import Common
from lid.support.console import say
from lid.support.errors import LidError
from lid.support.files import require_writable, write_text
from lid.training.launch import launch

FORMAT_VERSION = 1
_EXPORTS = ("features", "embeddings", "segments", "scores", "attention")


class Settings(Common):
    checkpoint: str | None
    encoder: str | None
    what: Literal["features", "embeddings", "segments", "scores", "attention"]
    format: Literal["npz", "ark", "scp"]


def main(arguments: list[str]) -> None:
    run_app("extract", task, arguments)


def task(config: DictConfig) -> None:
    settings = checked(Settings, plain(config))
    if not settings.checkpoint:
        raise LidError("Give checkpoint=MODEL and data.manifest=CORPUS.")
    launch(_extract, settings.trainer, settings, job_folder())


def _extract(hardware: Hardware, settings: Settings, folder: Path) -> None:
    require_writable(folder)
    chain, what = (
        checkpoint.load(model_path(settings.checkpoint), settings.encoder).to(hardware.device),
        settings.what,
    )
    if what not in chain.roles:
        raise LidError(
            f"{settings.checkpoint} has no {what}. It has: "
            f"{', '.join(n for n in _EXPORTS if n in chain.roles)}."
        )
    extractor = Extractor(Cache(settings.cache_dir), hardware.device)
    corpus = chosen_split(
        open_corpus(settings.data, extractor.cache, labelled=False), settings.data.split, "all"
    )
    if settings.format != "npz":
        check_kaldi_ids(corpus["id"])
    corpus, problems = checked_rows(corpus, extractor, folder, settings.data.max_unusable, "are left out")
    corpus = corpus.where(not problem for problem in problems)
    if not len(corpus):
        raise LidError(f"No row of {corpus.name} is usable; see {folder / 'unusable.tsv'}.")
    ids, spec = corpus["id"], chain.spec(chain.roles[what])
    # Split by split, as training met them, so that its cached features serve.
    views = [View(name or "the corpus", corpus.split(name)) for name in dict.fromkeys(corpus["split"])]
    stores = [extractor.store(chain, chain.roles[what], [view]) for view in views] if spec.rate else []
    vectors = None if spec.rate else _vectors(Scorer(chain, extractor), what, views, ids)

    def write() -> None:
        suffix, writer = (".npz", write_npz) if settings.format == "npz" else (".ark", write_ark)
        if vectors is None:
            sequences = _sequences(stores, views, times=False)
            writer(
                folder / f"{what}{suffix}",
                ((name, rows[:, 0] if what == "attention" else rows) for name, rows in sequences),
            )
            writer(folder / f"{what}_times{suffix}", _sequences(stores, views, times=True))
        else:
            writer(folder / f"{what}{suffix}", zip(ids, vectors.astype(np.float32)))
            if what == "scores":
                Scores(ids, list(chain.languages), vectors).write(folder / "scores.tsv")
        about = {
            "format_version": FORMAT_VERSION,
            "dim": spec.dim,
            "steps_per_second": spec.rate,
            "languages": chain.languages,
        }
        write_text(folder / f"{what}.json", json.dumps(about) + "\n")
        say(f"Wrote the {what} of {len(ids)} rows to {folder / (what + suffix)}")

    ranks.on_first(write)


def _vectors(scorer: Scorer, what: str, views: list[View], ids: list[str]) -> np.ndarray:
    found = {name: row for view in views for name, row in zip(view.corpus["id"], scorer.vectors(what, view))}
    return np.stack([found[name] for name in ids])


def _sequences(stores: list[Store], views: list[View], times: bool) -> Iterator[tuple[str, np.ndarray]]:
    """Each row's pieces joined. Times count from the start of the file, not of the row."""
    for store, view in zip(stores, views):
        for row, items in groupby(range(len(store)), key=lambda item: int(store.index["row"][item])):
            parts = [
                store.item(item)[1] + view.sources[row].start + PIECE_SECONDS * store.index["piece"][item]
                if times
                else store.item(item)[0]
                for item in items
            ]
            yield view.corpus["id"][row], np.concatenate(parts).astype(np.float32)
