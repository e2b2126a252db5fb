from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lid.corpora.corpus import Corpus
from lid.corpora.splits import check_folds, in_folds, with_splits
from lid.data.view import View
from lid.pipeline.config.settings import DataSettings
from lid.pipeline.corpus.divisions import Divisions, for_training
from lid.support.errors import LidError


def corpus_of(rows, **more):
    ids = [str(number) for number in range(len(rows))]
    return Corpus(
        "corpus",
        {"id": ids, "path": ids, "language": [r[0] for r in rows], "speaker": [r[1] for r in rows], **more},
    )


@given(st.lists(st.integers(1, 9), min_size=3, max_size=12), st.integers(0, 9))
def test_splits_are_seeded_disjoint_and_hold_every_language(clips, seed):
    corpus = corpus_of(
        [
            (language, f"{language}{speaker}")
            for language in "ab"
            for speaker, count in enumerate(clips)
            for _ in range(count)
        ]
    )
    splits = with_splits(corpus, seed, 0.15, 0.15)["split"]
    assert splits == with_splits(corpus, seed, 0.15, 0.15)["split"]
    assert len(set(zip(corpus["speaker"], splits))) == 2 * len(clips)
    assert len(set(zip(corpus["language"], splits))) == 6


@given(
    st.lists(st.lists(st.integers(1, 40), min_size=1, max_size=8), min_size=2, max_size=4), st.integers(2, 6)
)
def test_folds_are_refused_or_each_has_every_language_in_every_split(clips, count):
    corpus = corpus_of(
        [
            (str(language), f"{language} {speaker}")
            for language, speakers in enumerate(clips)
            for speaker, size in enumerate(speakers)
            for _ in range(size)
        ]
    )
    folds = in_folds(corpus, count, 0, 0.15, ())
    works = all(len(set(zip(fold["language"], fold["split"]))) == 3 * len(clips) for fold in folds)
    if not works:
        with pytest.raises(LidError, match=f"{min(map(len, clips))} speaker"):
            check_folds(corpus, count)
        return
    check_folds(corpus, count)
    assert Counter(row for fold in folds for row in fold.split("test")["id"]) == Counter(corpus["id"])
    for fold in folds:
        assert len(set(zip(fold["speaker"], fold["split"]))) == sum(map(len, clips))


def test_a_speaker_of_two_languages_stays_in_one_fold():
    corpus = corpus_of([(language, str(speaker)) for speaker in range(6) for language in "ab"])
    for fold in in_folds(corpus, 3, 0, 0.15, ()):
        assert len(set(zip(fold["speaker"], fold["split"]))) == 6
        assert len(fold.split("test")) == 4


def test_folds_without_speakers_are_warned_of_once(capsys):
    corpus = corpus_of([(language, "") for language in "ab" * 6])
    assert len(Divisions.of(corpus, DataSettings(manifest=None, folds=3)).folds) == 3
    assert capsys.readouterr().err.count("too good") == 1


def test_a_held_out_language_is_tested_in_the_folds_but_never_fitted():
    corpus = corpus_of([(language, f"{language}{n}") for language in "ab" for n in range(4)] + [("c", "c")])
    folds = Divisions.of(corpus, DataSettings(manifest=None, folds=2, held_out=["c"])).folds
    assert [split for fold in folds for split in fold.where(n == "c" for n in fold["language"])["split"]] == [
        "test"
    ]


def test_segments_of_one_recording_are_divided(capsys):
    rows = [(language, "") for language in "ab" * 12]
    corpus = corpus_of(rows, path=["long.wav"] * 24, start=[str(n) for n in range(24)])
    model = Divisions.of(corpus, DataSettings(manifest=None)).model
    assert len(set(zip(model["language"], model["split"]))) == 6
    assert "stretches of one recording" in capsys.readouterr().err


def test_a_speaker_on_both_sides_is_warned_of(capsys):
    with_splits(
        corpus_of([("a", "ann"), ("a", "ann"), ("a", "bo")], split=["train", "test", "dev"]), 0, 0.1, 0.1
    )
    assert "1 speakers are in more than one split (ann)" in capsys.readouterr().err


def test_removing_a_row_leaves_the_other_shards_as_they_were():
    corpus = corpus_of([("a", "")] * 2000)
    before, after = (set(View("", part).shard_keys) for part in (corpus, corpus.take(range(1, 2000))))
    assert len(before) > 5
    assert len(after - before) == 1


def test_a_cap_on_clips_is_shared_among_a_languages_sources():
    rows = [("de", "a", "train")] * 5 + [("de", "b", "train")] * 5 + [("nl", "a", "train")] * 5
    language, source, split = map(list, zip(*rows, *[("nl", "a", "test")] * 5))
    names = [str(number) for number in range(len(split))]
    corpus = Corpus("c", {"id": names, "path": names, "language": language, "source": source, "split": split})
    kept = for_training(corpus, DataSettings(manifest=None, max_train_clips=4))
    assert [*map(int, kept["id"])] == [0, 1, 5, 6, 10, 11, 12, 13, 15, 16, 17, 18, 19]
