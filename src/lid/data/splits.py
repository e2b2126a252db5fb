"""Dividing a corpus by speaker, and checking that a division can be trained on."""

import random
from collections import Counter, defaultdict

from lid.core.stage import OUT_OF_SET
from lid.data.corpus import SPLITS, Corpus
from lid.support.console import warn
from lid.support.errors import LidError, some


def with_splits(corpus: Corpus, seed: int, dev: float, test: float) -> Corpus:
    """Keep a given split, taking dev out of train if it has none; otherwise make one."""
    if "split" not in corpus:
        if "speaker" not in corpus:
            warn(f"{corpus.name} names no speakers, so it is split by recording. Results may be too good.")
        return corpus.with_columns(split=_assign(corpus, seed, {"dev": dev, "test": test}))
    if "dev" not in corpus["split"]:
        drawn = iter(_assign(corpus.split("train"), seed, {"dev": dev}))
        corpus = corpus.with_columns(
            split=[next(drawn) if split == "train" else split for split in corpus["split"]]
        )
    for column, noun in (("speaker", "speakers"), ("path", "recordings")):
        sides = Counter(name for name, _ in set(zip(corpus[column], corpus["split"])) if name)
        if shared := sorted(name for name, count in sides.items() if count > 1):
            warn(
                f"{len(shared)} {noun} are in more than one split ({some(shared, 3)}). "
                "Results may be too good."
            )
    return corpus


def _assign(corpus: Corpus, seed: int, shares: dict[str, float]) -> list[str]:
    """Whole speakers go to the held-out splits until each language has its share there."""
    groups = corpus.groups()
    clips: dict[str, Counter[str]] = defaultdict(Counter)
    for group, language in zip(groups, corpus["language"]):
        clips[language][group] += 1
    assigned: dict[str, str] = {}
    # Rare languages choose first, since a speaker may have several.
    for language in sorted(clips, key=lambda name: (len(clips[name]), name)):
        speakers = clips[language]
        free = sorted(group for group in speakers if group not in assigned)
        random.Random(f"{seed} {language}").shuffle(free)
        if free and not any(assigned.get(group) == "train" for group in speakers):
            largest = max(free, key=speakers.__getitem__)
            assigned[largest] = "train"
            free.remove(largest)
        for position, (split, share) in enumerate(shares.items()):
            held = sum(count for group, count in speakers.items() if assigned.get(group) == split)
            reserve = sum(later > 0 for later in list(shares.values())[position + 1 :])
            wanted = share * speakers.total()
            while held < wanted and len(free) > (reserve if held else 0):
                assigned[free[-1]] = split
                held += speakers[free.pop()]
        assigned.update(dict.fromkeys(free, "train"))
    return [assigned[group] for group in groups]


def training_languages(corpus: Corpus, open_set: bool, full_dev: bool) -> tuple[str, ...]:
    """The classes in order, ``oos`` last. Refuses a corpus that cannot give a calibrated model."""
    present: dict[str, set[str]] = {split: set() for split in SPLITS}
    for language, split in set(zip(corpus["language"], corpus["split"])):
        present[split].add(language)
    trained = present["train"]
    if len(trained - {OUT_OF_SET}) < 2:
        raise LidError(
            f"{corpus.name}: train has only one language or none ({some(trained)}). Give at least two."
        )
    if not open_set and (unseen := sorted((present["dev"] | present["test"]) - trained)):
        raise LidError(
            f"{corpus.name}: {some(unseen)} in dev or test but absent from train. "
            "Add training clips, remove the rows, or pass open_set=threshold."
        )
    if (lacking := sorted(trained - present["dev"])) and (full_dev or not present["dev"]):
        raise LidError(
            f"{corpus.name}: {some(lacking)} absent from dev, where scores are calibrated. "
            "Each language needs dev clips from a speaker who is not in train."
        )
    return tuple(sorted(trained, key=lambda name: (name == OUT_OF_SET, name)))


def clusters_of(corpus: Corpus) -> dict[str, str]:
    clusters: dict[str, str] = {}
    for language, cluster in sorted(set(zip(corpus["language"], corpus["cluster"]))):
        if cluster and language != OUT_OF_SET and clusters.setdefault(language, cluster) != cluster:
            raise LidError(
                f"{corpus.name}: {language} is in clusters {clusters[language]} and {cluster}. Keep one."
            )
    return clusters
