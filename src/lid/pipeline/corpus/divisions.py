"""Which rows a training job fits on and which it scores: for its model, and for each of its folds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from lid.corpora.corpus import Corpus
from lid.corpora.labels import respelled
from lid.corpora.splits import check_folds, in_folds, warn_without_speakers, with_groups, with_splits
from lid.pipeline.config.settings import DataSettings
from lid.pipeline.corpus.durations import durations, with_durations
from lid.pipeline.corpus.opening import SHORTENED, UNCAPPED
from lid.support.errors import LidError, some, suggest
from lid.support.languages import OUT_OF_SET


@dataclass(frozen=True)
class Divisions:
    """``model`` and each of ``folds`` have a ``split`` column, and take their rows from ``listed``.

    ``listed`` has that column only where the manifest does, or there are no folds.
    ``problems`` says by id why a row is unusable, once the audio has been ``checked``.
    """

    listed: Corpus
    model: Corpus
    folds: list[Corpus] = field(default_factory=list)
    problems: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, corpus: Corpus, data: DataSettings) -> Divisions:
        """Needs no audio. A test that the manifest gives stays out of the folds."""
        data = _with_corpus_labels(data, corpus)
        corpus = with_groups(corpus)
        test_fraction = 0.0 if data.folds else data.test_fraction
        divided = with_splits(corpus, data.split_seed, data.dev_fraction, test_fraction)
        model = for_training(divided, data)
        if not data.folds:
            return cls(model, model)
        if "split" in corpus:
            warn_without_speakers(corpus)
        pool = _with_out_of_set(divided.where(split != "test" for split in divided["split"]), data)
        untrained = set(pool["language"]) - set(model.split("train")["language"])
        check_folds(pool.where(language not in untrained for language in pool["language"]), data.folds)
        folds = in_folds(pool, data.folds, data.split_seed, data.dev_fraction, untrained)
        named = [replace(fold, name=f"{corpus.name}, fold {n}") for n, fold in enumerate(folds, start=1)]
        listed = divided if "split" in corpus else corpus
        return cls(listed, model, [for_training(fold, data) for fold in named])

    def without_test(self) -> Divisions:
        """The model's test is then not even read."""
        listed = self.listed.where(split != "test" for split in self.listed["split"])
        model = self.model.where(split != "test" for split in self.model["split"])
        return replace(self, listed=listed, model=model)

    def checked(self, check: Callable[[Corpus], tuple[Corpus, list[str]]], data: DataSettings) -> Divisions:
        """``check`` gives each row its duration and its problem. Unusable rows remain only in a test."""
        listed, found = check(self.listed)
        problems = {row_id: problem for row_id, problem in zip(listed["id"], found) if problem}
        seconds_of = dict(zip(listed["id"], durations(listed)))

        def usable(corpus: Corpus) -> Corpus:
            corpus = corpus.where(
                split == "test" or row_id not in problems
                for row_id, split in zip(corpus["id"], corpus["split"])
            )
            seconds = np.array([seconds_of[row_id] for row_id in corpus["id"]], dtype=float)
            if data.max_train_seconds:
                in_train = np.array(corpus["split"]) == "train"
                seconds[in_train] = seconds[in_train].clip(max=data.max_train_seconds)
            return with_durations(corpus, seconds)

        return Divisions(listed, usable(self.model), [*map(usable, self.folds)], problems)


def for_training(corpus: Corpus, data: DataSettings) -> Corpus:
    """Applies the held-out languages, the caps and the out-of-set labels to a corpus that has its splits."""
    corpus = corpus.where(
        split == "test" or language not in data.held_out
        for split, language in zip(corpus["split"], corpus["language"])
    )
    corpus = _with_out_of_set(_capped(corpus, data), data)
    if not data.max_train_seconds:
        return corpus
    shortened = corpus.cut([0.0] * len(corpus), [data.max_train_seconds] * len(corpus))
    ends = zip(corpus["split"], shortened["end"], corpus["end"])
    kept = [short if split == "train" else whole for split, short, whole in ends]
    marks = ["yes" if end != whole else "" for end, whole in zip(kept, corpus["end"])]
    return corpus.with_columns(end=kept, **{SHORTENED: marks})


def _capped(corpus: Corpus, data: DataSettings) -> Corpus:
    """The first clips of each language, its cap being shared evenly among its sources.

    Rows of ``data.also`` are all kept, and use up nothing of the cap.
    """
    caps = {"train": data.max_train_clips, "dev": data.max_dev_clips}
    rows = list(zip(corpus["split"], corpus["language"], corpus["source"], corpus[UNCAPPED]))
    sources = Counter((split, language) for split, language, _, uncapped in set(rows) if not uncapped)
    seen: Counter[tuple[str, ...]] = Counter()
    keep = []
    for row in rows:
        split, language, _, uncapped = row
        cap = None if uncapped else caps.get(split)
        keep.append(cap is None or seen[row] < cap / sources[split, language])
        seen[row] += 1
    return corpus.where(keep)


def _with_out_of_set(corpus: Corpus, data: DataSettings) -> Corpus:
    other = {*data.out_of_set, OUT_OF_SET.upper(), OUT_OF_SET.title()}
    return corpus.with_columns(
        language=[OUT_OF_SET if name in other else name for name in corpus["language"]]
    )


def _with_corpus_labels(data: DataSettings, corpus: Corpus) -> DataSettings:
    """The languages that the settings name, spelled as the corpus spells them."""
    known = sorted(set(corpus["language"]))
    named = {key: respelled(getattr(data, key), known, f"data.{key}") for key in ("out_of_set", "held_out")}
    if unknown := sorted({*named["out_of_set"], *named["held_out"]} - set(known)):
        raise LidError(f"{corpus.name} has no language {some(unknown)}. {suggest(unknown[0], known)}")
    return data.model_copy(update={key: tuple(labels) for key, labels in named.items()})
