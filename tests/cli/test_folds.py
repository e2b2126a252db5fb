import json
from collections import Counter

import numpy as np
import pytest
import torch
from builders import TINY

from lid.cli.main import main
from lid.core import checkpoint
from lid.corpora.tables import read_table, write_table
from lid.evaluation.run import Run
from lid.pipeline.corpus.heard import FITTED, heard_rows
from lid.stages.whisper.encoder import Whisper


@pytest.fixture(scope="module")
def probe(whisper_folder):
    return ["system=encoder-probe", f"frontend.model={whisper_folder}", "resamples=0"]


@pytest.fixture(scope="module")
def unsplit(corpus):
    """Three languages, with no split column."""
    three = corpus.where(language in ("de", "en", "es") for language in corpus["language"])
    return type(three)(three.name, {name: cells for name, cells in three.columns.items() if name != "split"})


def run_in(folder, corpus, *overrides):
    write_table(folder / "corpus.tsv", list(corpus.columns), zip(*corpus.columns.values()))
    arguments = [f"data.manifest={folder / 'corpus.tsv'}", f"output_dir={folder}", *overrides]
    assert main(["train", *TINY, *arguments]) == 0
    return Run.load(folder)


@pytest.fixture(scope="module")
def crossed(unsplit, probe, tmp_path_factory):
    """A cross-validated run with one cut copy of each clip, and the clips that the encoder met in it."""
    folder = tmp_path_factory.mktemp("folds")
    encoded = Counter()
    forward = Whisper.forward

    def counting(self, audio):
        encoded.update(row_id for row_id, _ in audio.origins)
        return forward(self, audio)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Whisper, "forward", counting)
        run = run_in(folder, unsplit, *probe, *COPY, "data.folds=3", f"cache_dir={folder / 'cache'}")
    return run, encoded


COPY = ["augment.copies=1", "augment.cut_seconds=[0.5,1]"]


def test_every_clip_is_scored_once_and_speakers_stay_in_one_fold(crossed, unsplit):
    run, _ = crossed
    assert run.scores.ids == unsplit["id"]
    assert run.metrics["folds"] == 3
    assert len(set(zip(run.key["speaker"], run.key["fold"]))) == len(set(unsplit["speaker"]))
    assert len(set(zip(run.key["language"], run.key["fold"]))) == 9


def test_a_clip_and_its_copy_are_each_encoded_once(crossed, unsplit):
    _, encoded = crossed
    assert encoded.keys() == set(unsplit["id"])
    assert max(encoded.values()) == 2


def test_a_fold_scores_as_a_plain_run_that_never_saw_its_test(crossed, unsplit, probe, tmp_path):
    run, _ = crossed
    splits = ["test" if fold == "2" else "train" for fold in run.key["fold"]]
    plain = run_in(tmp_path, unsplit.with_columns(split=splits), *probe, *COPY)
    np.testing.assert_allclose(run.scores.rows(plain.scores.ids, "").values, plain.scores.values, atol=1e-3)


def test_suspects_rank_every_clip_and_head_the_report(crossed):
    run, _ = crossed
    table = read_table(run.folder / "suspects.tsv", {}, ["id", "language", "proposed"])
    assert sorted(table.columns["id"]) == sorted(run.scores.ids)
    assert table.numbers("p_language") == sorted(table.numbers("p_language"))
    doubtful = (run.folder / "report.html").read_text().partition("Doubtful labels")[2]
    assert table.columns["id"][0] in doubtful


@pytest.mark.slow
def test_a_given_test_stays_out_of_the_folds(corpus, probe, tmp_path):
    (tmp_path / "empty.wav").touch()
    broken = corpus["split"].index("train")
    paths = [
        str(tmp_path / "empty.wav") if row == broken else path for row, path in enumerate(corpus["path"])
    ]
    corpus = corpus.with_columns(path=paths)
    run = run_in(tmp_path, corpus, *probe, "data.folds=2", "conditions.durations=[1]")
    assert run.scores.ids == corpus.where(split != "test" for split in corpus["split"])["id"]
    assert not run.scores.rows([corpus["id"][broken]], "").values.any()
    assert set(run.conditions["1s"].ids) == set(run.scores.ids) - {corpus["id"][broken]}
    assert Run.load(tmp_path / "test").scores.ids == corpus.split("test")["id"]
    assert not heard_rows(checkpoint.load(tmp_path / "model.ckpt"), corpus.split("test"))
    weights = torch.load(tmp_path / "model.ckpt")["stages"]
    run_in(tmp_path, corpus, *probe)
    torch.testing.assert_close(
        weights[-1]["weights"], torch.load(tmp_path / "model.ckpt")["stages"][-1]["weights"]
    )
    assert not (tmp_path / "suspects.tsv").exists()
    assert not (tmp_path / "test" / "metrics.json").exists()
    assert "folds" not in json.loads((tmp_path / "metrics.json").read_text())


def test_too_many_folds_name_the_class_and_the_most_that_work(unsplit, manifest, refused):
    kept = sorted({s for s, language in zip(unsplit["speaker"], unsplit["language"]) if language == "es"})[:4]
    few = unsplit.where(
        language != "es" or speaker in kept
        for speaker, language in zip(unsplit["speaker"], unsplit["language"])
    )
    message = refused("train", manifest(few), "data.folds=5")
    assert "es has only 4 speakers" in message
    assert "data.folds=4" in message
    assert "data.folds" in refused("train", "data.folds=1")


def test_a_member_that_has_heard_the_folds_is_refused(crossed, unsplit, manifest, refused):
    members = f"system.members=['{crossed[0].folder / 'model.ckpt'}']"
    assert "folds would test" in refused("train", manifest(unsplit), "system=fusion", members, "data.folds=3")


def test_auto_fits_on_dev_too_and_reports_its_choice(unsplit, whisper_folder, tmp_path):
    auto = ["system=auto", f"frontend.model={whisper_folder}", "system.search.back_ends=[lda]"]
    run = run_in(tmp_path, unsplit, *auto, "data.folds=2")
    assert heard_rows(checkpoint.load(tmp_path / "model.ckpt"), unsplit, [FITTED]) == unsplit["id"]
    selection = run.metrics["selection"]
    assert [len(found) for found in selection["layers"].values()] == [2, 2]
    assert len(selection["others"]) == 3
    assert "Accuracy by layer" in (tmp_path / "report.html").read_text()
    dev = json.loads((tmp_path / "training.json").read_text())["dev"]
    assert (dev["trials"], dev["accuracy"]) == (len(unsplit), pytest.approx(selection["accuracy"]))


@pytest.mark.slow
def test_auto_leaves_dev_to_a_stage_that_needs_it(corpus, whisper_folder, tmp_path):
    auto = ["system=auto", f"frontend.model={whisper_folder}", "system.search.back_ends=[lda]"]
    run_in(tmp_path, corpus, *auto, "open_set=threshold")
    assert (
        heard_rows(checkpoint.load(tmp_path / "model.ckpt"), corpus, [FITTED]) == corpus.split("train")["id"]
    )


@pytest.mark.parametrize(("chosen", "told"), [([], True), (["system=i-gaussian"], False)])
def test_the_default_system_on_real_data_points_to_auto(chosen, told, unsplit, manifest, tmp_path, capsys):
    gone = unsplit.with_columns(path=[f"{name}.wav" for name in unsplit["id"]])  # stops before any fitting
    main(["train", manifest(gone), *chosen, f"output_dir={tmp_path}"])
    assert ("system=auto" in capsys.readouterr().err) == told
