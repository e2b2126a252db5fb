"""Dividing a corpus by speaker, and checking that a division can be trained on."""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from typing import TypeVar

from lid.corpora.corpus import SPLITS, Corpus
from lid.support.console import warn
from lid.support.errors import LidError, some
from lid.support.languages import OUT_OF_SET

GROUP = "\0group"  # a column for ``Corpus.groups``, under a name that no table can have
_SPEAKERS_TO_FIT = 2  # of each language outside a fold: one for train and one for dev
Label = TypeVar("Label", bound=Hashable)


def with_groups(corpus: Corpus) -> Corpus:
    """Note each row's group, so that any part of the corpus is grouped as the whole is."""
    return corpus if GROUP in corpus else corpus.with_columns(**{GROUP: corpus.groups()})


def with_splits(corpus: Corpus, seed: int, dev: float, test: float) -> Corpus:
    """Keep a given split, taking dev out of train if it has none; otherwise make one."""
    if "split" not in corpus:
        warn_without_speakers(corpus)
        return corpus.with_columns(split=_assign(corpus, seed, {"dev": dev, "test": test}))
    if "dev" not in corpus["split"]:
        corpus = _with_dev(corpus, seed, dev)
    for column, noun in (("speaker", "speakers"), ("path", "recordings")):
        sides = Counter(name for name, _ in set(zip(corpus[column], corpus["split"])) if name)
        if shared := sorted(name for name, count in sides.items() if count > 1):
            warn(
                f"{len(shared)} {noun} are in more than one split ({some(shared, 3)}). "
                "Results may be too good."
            )
    return corpus


def warn_without_speakers(corpus: Corpus) -> None:
    """For a corpus that is about to be divided: one voice may then land on both sides."""
    if "speaker" not in corpus:
        unit = "stretches of one recording" if corpus.split_by_segment else "recording"
        warn(f"{corpus.name} names no speakers, so it is split by {unit}. Results may be too good.")


def in_folds(corpus: Corpus, count: int, seed: int, dev: float, untrained: Collection[str]) -> list[Corpus]:
    """The corpus ``count`` times, each with other speakers as its test and with a dev of its own.

    Languages in ``untrained`` are no classes: outside the test they are all in dev.
    """
    corpus = with_groups(corpus)
    fold_of_row = deal(corpus[GROUP], corpus["language"], count, seed)
    rest = ["dev" if language in untrained else "train" for language in corpus["language"]]
    folds = []
    for number in range(count):
        splits = ["test" if fold == number else split for fold, split in zip(fold_of_row, rest)]
        folds.append(_with_dev(corpus.with_columns(split=splits), seed, dev))
    return folds


def deal(groups: Sequence[str], labels: Sequence[Label], count: int, seed: int) -> list[int]:
    """Each row's fold, from 0. Groups stay whole, and each label's groups are spread evenly."""
    clips = _clips_by_group(groups, labels)
    fold_of: dict[str, int] = {}
    sizes = [0] * count
    for label in _rare_first(clips):
        own = clips[label]
        order = sorted(own)
        random.Random(f"folds {seed} {label}").shuffle(order)
        # Those that another label has placed are counted first; small groups then even out the large.
        order.sort(key=lambda group: (group not in fold_of, -own[group]))
        own_groups = [0] * count
        own_clips = [0] * count
        for group in order:
            emptiest = min(zip(own_groups, own_clips, sizes, range(count)))[-1]
            fold = fold_of.setdefault(group, emptiest)
            own_groups[fold] += 1
            own_clips[fold] += own[group]
            sizes[fold] += own[group]
    return [fold_of[group] for group in groups]


def check_folds(corpus: Corpus, count: int) -> None:
    """Refuse ``count`` folds unless each gets a speaker of every language and leaves enough to fit on."""
    clips = _clips_by_group(with_groups(corpus)[GROUP], corpus["language"])
    if not clips:
        raise LidError(f"{corpus.name} has no train or dev rows to divide into folds.")
    rarest = _rare_first(clips)[0]
    speakers = len(clips[rarest])
    noun = "speaker" if "speaker" in corpus else "recording"
    cause = f"data.folds={count} is refused: {rarest} has only {speakers} {noun}{'s' * (speakers > 1)}"
    if speakers <= _SPEAKERS_TO_FIT:
        raise LidError(
            f"{cause} in {corpus.name}, and folds need {_SPEAKERS_TO_FIT + 1}. Add some, or remove {rarest}."
        )
    if count > speakers:
        raise LidError(f"{cause} in {corpus.name}. The most that would work is data.folds={speakers}.")
    if speakers - math.ceil(speakers / count) < _SPEAKERS_TO_FIT:
        raise LidError(
            f"{cause} in {corpus.name}, so one would be left to fit on. Use data.folds={speakers}."
        )


def _clips_by_group(groups: Sequence[str], labels: Sequence[Label]) -> dict[Label, Counter[str]]:
    clips: dict[Label, Counter[str]] = defaultdict(Counter)
    for group, label in zip(groups, labels):
        clips[label][group] += 1
    return clips


def _rare_first(clips: dict[Label, Counter[str]]) -> list[Label]:
    """Rare languages choose first, since a speaker may have several."""
    return sorted(clips, key=lambda label: (len(clips[label]), str(label)))


def _with_dev(corpus: Corpus, seed: int, share: float) -> Corpus:
    drawn = iter(_assign(corpus.split("train"), seed, {"dev": share}))
    return corpus.with_columns(
        split=[next(drawn) if split == "train" else split for split in corpus["split"]]
    )


def _assign(corpus: Corpus, seed: int, shares: dict[str, float]) -> list[str]:
    """Whole speakers go to the held-out splits until each language has its share there."""
    groups = with_groups(corpus)[GROUP]
    clips = _clips_by_group(groups, corpus["language"])
    assigned: dict[str, str] = {}
    for language in _rare_first(clips):
        speakers = clips[language]
        free = sorted(group for group in speakers if group not in assigned)
        random.Random(f"{seed} {language}").shuffle(free)
        if free and not any(assigned.get(group) == "train" for group in speakers):
            largest = max(free, key=speakers.__getitem__)
            assigned[largest] = "train"
            free.remove(largest)
        for position, (split, share) in enumerate(shares.items()):
            held = sum(count for group, count in speakers.items() if assigned.get(group) == split)
            wanted = share * speakers.total()
            # Once this split has a speaker, one is kept back for each split that is still to come.
            later_splits = sum(later > 0 for later in list(shares.values())[position + 1 :])
            while held < wanted and len(free) > (later_splits if held else 0):
                speaker = free.pop()
                assigned[speaker] = split
                held += speakers[speaker]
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
    unseen = sorted((present["dev"] | present["test"]) - trained)
    if unseen and not open_set:
        raise LidError(
            f"{corpus.name}: {some(unseen)} in dev or test but absent from train. "
            "Add training clips, remove the rows, or pass open_set=threshold."
        )
    lacking = sorted(trained - present["dev"])
    if lacking and (full_dev or not present["dev"]):
        raise LidError(
            f"{corpus.name}: {some(lacking)} absent from dev, where scores are calibrated. "
            "Each language needs dev clips from a speaker who is not in train."
        )
    return tuple(sorted(trained, key=lambda name: (name == OUT_OF_SET, name)))


def clusters_of(corpus: Corpus) -> dict[str, str]:
    """Each language's cluster, where it has one. Refuses a language that is in two."""
    clusters: dict[str, str] = {}
    for language, cluster in sorted(set(zip(corpus["language"], corpus["cluster"]))):
        if not cluster or language == OUT_OF_SET:
            continue
        first = clusters.setdefault(language, cluster)
        if first != cluster:
            raise LidError(f"{corpus.name}: {language} is in clusters {first} and {cluster}. Keep one.")
    return clusters
