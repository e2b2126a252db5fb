import numpy as np
import pytest

from lid.core.chain import Chain
from lid.corpora.corpus import Corpus
from lid.corpora.tables import read_table
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.extractor import Extractor, Survey
from lid.pipeline.cache.homes import Homes
from lid.pipeline.config.settings import DataSettings
from lid.pipeline.corpus.divisions import for_training
from lid.pipeline.corpus.opening import checked_rows, open_corpus
from lid.pipeline.corpus.reports import RowLists
from lid.pipeline.hardware import Hardware
from lid.support.devices import CPU
from lid.support.errors import LidError


@pytest.fixture
def two(tmp_path):
    """Settings that name two manifests whose ids clash."""
    (tmp_path / "a.csv").write_text("path,language,split\n1.wav,de,train\n2.wav,de,train\n3.wav,fr,test\n")
    (tmp_path / "b.csv").write_text("path,language,speaker\nb/1.wav,deu,ann\nb/9.wav,FR,bo\n")
    return DataSettings(manifest=str(tmp_path / "a.csv"), also=[str(tmp_path / "b.csv")])


NOTHING_BESIDE = (Chain(8000, ()), lambda split: [])


def test_further_manifests_are_joined(two):
    corpus = open_corpus(two, Cache(None))
    assert corpus["id"] == ["1", "2", "3", "2-1", "2-9"]
    assert corpus["language"] == ["de", "de", "fr", "de", "fr"]
    assert corpus["split"] == ["train", "train", "test", "train", "train"]
    assert corpus["speaker"] == ["", "", "", "ann", "bo"]
    assert "deu" in open_corpus(two.model_copy(update={"merge_labels": False}), Cache(None))["language"]


def test_caps_spare_the_further_manifests(two):
    capped = two.model_copy(update={"max_train_clips": 1})
    assert for_training(open_corpus(capped, Cache(None)), capped)["id"] == ["1", "3", "2-1", "2-9"]


@pytest.mark.parametrize(("manifest", "cause"), [("b.csv", "already listed"), (None, "not set")])
def test_mistakes_in_joining(two, tmp_path, manifest, cause):
    with pytest.raises(LidError, match=cause):
        open_corpus(two.model_copy(update={"manifest": manifest and str(tmp_path / manifest)}), Cache(None))


def test_rows_read_with_a_warning_are_listed_and_used(tmp_path, capsys):
    class Surveyed:
        homes = Homes()

        def survey(self, *arguments):
            return Survey(np.ones(2), np.ones(2), ["", ""], ["", "0.4 s is lost"])

    corpus = Corpus("c", {"id": ["a", "b"], "path": [__file__] * 2})
    assert checked_rows(corpus, Surveyed(), *NOTHING_BESIDE, RowLists(tmp_path), 0, "")[1] == ["", ""]
    assert read_table(tmp_path / "warnings.tsv", {}, ["id", "reason"]).columns["id"] == ["b"]
    assert "0.4 s is lost" in capsys.readouterr().err


def test_a_clip_shorter_than_the_cap_on_seconds_gets_no_warning(corpus, tmp_path):
    extractor = Extractor(Cache(None), Hardware(CPU))
    rows = corpus.split("train").take([0])
    capped = for_training(rows, DataSettings(manifest=None, max_train_seconds=100))
    checked_rows(capped, extractor, *NOTHING_BESIDE, RowLists(tmp_path), 0, "")
    assert not (tmp_path / "warnings.tsv").exists()
    checked_rows(rows.with_columns(end=["100"]), extractor, *NOTHING_BESIDE, RowLists(tmp_path), 0, "")
    assert "ends at" in (tmp_path / "warnings.tsv").read_text()
