from hypothesis import given
from hypothesis import strategies as st

from lid.data.corpus import Corpus
from lid.data.splits import with_splits
from lid.data.view import View
from lid.pipeline.divisions import for_training
from lid.pipeline.settings import DataSettings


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
