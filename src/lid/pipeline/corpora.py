"""From the ``data`` settings to a corpus."""

import os
from collections import Counter
from pathlib import Path

from lid.core.stage import OUT_OF_SET
from lid.data import demo
from lid.data.corpus import Corpus
from lid.data.manifest import read_corpus
from lid.pipeline import ranks
from lid.pipeline.cache import Cache
from lid.pipeline.extraction import Extractor
from lid.pipeline.material import measured, report_unusable
from lid.pipeline.settings import DataSettings
from lid.support.console import say
from lid.support.digest import digest
from lid.support.errors import LidError, some, suggest


def open_corpus(data: DataSettings, cache: Cache, labelled: bool = True) -> Corpus:
    if data.manifest is not None:
        return read_corpus(data.manifest, labelled, cache.root / "commands" if data.allow_commands else None)
    say(
        "No data.manifest: using the demo corpus. "
        "It is synthetic speech, so its figures say nothing about real accuracy."
    )
    entry = cache.path("corpora", digest(demo.VERSION, data.demo_clips))
    with cache.locked(entry):
        if not cache.holds(entry):
            with cache.building(entry, "demo corpus") as draft:
                demo.generate(draft, data.demo_clips)
    return Corpus("demo corpus (synthetic)", read_corpus(entry / "manifest.tsv").columns)


def chosen_split(corpus: Corpus, split: str, default: str) -> Corpus:
    split = default if split == "auto" and "split" in corpus else split
    chosen = corpus if split in ("auto", "all") else corpus.split(split)
    if not len(chosen):
        raise LidError(
            f"{corpus.name} has no '{split}' rows. Choose others with data.split=dev, train or all."
        )
    return chosen


def checked_rows(
    corpus: Corpus, extractor: Extractor, folder: Path, limit: float, fate: str
) -> tuple[Corpus, list[str]]:
    """The corpus with its durations, and each row's problem. Stops if too many rows have one."""
    missing = ["" if os.path.exists(path) else f"{path}: no such file" for path in corpus["path"]]
    if ranks.on_first(lambda: sum(map(bool, missing)) > limit * len(corpus)):
        report_unusable(corpus, missing, folder / "unusable.tsv", limit, fate)
    corpus, problems = measured(corpus, extractor, "the audio")
    report_unusable(corpus, problems, folder / "unusable.tsv", limit, fate)
    return corpus, problems


def for_training(corpus: Corpus, data: DataSettings) -> Corpus:
    """Applies the out-of-set labels and the caps to a corpus that has its splits."""
    known = set(corpus["language"])
    if unknown := sorted({*data.out_of_set, *data.held_out} - known):
        raise LidError(f"{corpus.name} has no language {some(unknown)}. {suggest(unknown[0], sorted(known))}")
    groups = list(zip(corpus["split"], corpus["language"], corpus["source"]))
    sources = Counter(group[:2] for group in set(groups))
    seen: Counter[tuple[str, str, str]] = Counter()
    caps, keep = {"train": data.max_train_clips, "dev": data.max_dev_clips}, []
    for group in groups:
        cap = caps.get(group[0])
        wanted = cap is None or seen[group] < cap / sources[group[:2]]
        keep.append(wanted and (group[0] == "test" or group[1] not in data.held_out))
        seen[group] += 1
    corpus = corpus.where(keep)
    other = {*data.out_of_set, OUT_OF_SET.upper(), OUT_OF_SET.title()}
    corpus = corpus.with_columns(
        language=[OUT_OF_SET if name in other else name for name in corpus["language"]]
    )
    if data.max_train_seconds:
        ends = corpus.cut([0.0] * len(corpus), [data.max_train_seconds] * len(corpus))["end"]
        corpus = corpus.with_columns(
            end=[
                new if split == "train" else old
                for new, old, split in zip(ends, corpus["end"], corpus["split"])
            ]
        )
    return corpus
