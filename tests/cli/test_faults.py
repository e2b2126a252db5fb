"""Ordinary inputs that once gave a wrong answer in silence, or a traceback."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch
from builders import ROOT, bursts, shared
from safetensors.torch import load_file, save_file

import lid
from lid.cli.answers import rttm_ids
from lid.cli.main import main
from lid.core import checkpoint
from lid.core.registry import stage_class
from lid.corpora.manifest import read_corpus
from lid.corpora.tables import write_table
from lid.doctor.random_models import write_whisper
from lid.engines.pytorch import TorchEngine
from lid.evaluation.score_files import Scores, read_clusters
from lid.recognise.prior import log_prior
from lid.stages.whisper import prepared
from lid.support.published import is_hub_name

FIXTURES = ROOT / "tests" / "fixtures"
CLIP = FIXTURES / "clip.flac"


@pytest.mark.parametrize("name", ["codes", "deu", "names"])
def test_a_clusters_table_gives_one_figure_however_it_spells_the_languages(name):
    tables = shared("faults", "tables")
    files = {"scores": next(tables.glob("*scores*")), "key": next(tables.glob("*key*"))}
    metrics = lid.evaluate(overrides=files | {"clusters": tables / f"clusters_{name}.csv", "resamples": 0})
    assert metrics["cavg_within_clusters"] == pytest.approx(0.1425, abs=5e-5)


def test_labels_of_a_clusters_table_that_match_nothing_are_reported(tmp_path, capsys):
    path = tmp_path / "clusters.csv"
    path.write_text("language,cluster\nGerman,g\nnld,g\nKlingon,k\n")
    assert read_clusters(path, ["de", "nl", "fr"]) == {"de": "g", "nl": "g", "Klingon": "k"}
    said = capsys.readouterr().err
    assert "Klingon match no scored language" in said
    assert "no cluster for fr" in said
    with pytest.raises(lid.LidError, match="none of its languages"):
        read_clusters(path, ["es", "fr"])
    path.write_text("language,cluster\nde,g\ndeu,other\n")
    with pytest.raises(lid.LidError, match="line 3"):
        read_clusters(path, ["de", "fr"])


def test_score_files_are_matched_by_language_too():
    scores = Scores(["a"], ["French", "deu"], np.array([[1.0, 2.0]]))
    assert scores.columns(["de", "fr"], "dev").values.tolist() == [[2.0, 1.0]]


def prior_of(tmp_path, rows):
    (tmp_path / "prior.csv").write_text("language,share\n" + rows.replace(" ", "\n"))
    return np.exp(log_prior(tmp_path / "prior.csv", ["en", "es", "ca"], np.zeros(3)))


@pytest.mark.parametrize(
    "rows", ["en,70% es,25% ca,5% Total,100%", "TOTAL:,200 en,140 es,50 ca,10", "en,.7 es,.25 ca,.05 ,1"]
)
def test_a_prior_may_have_a_row_of_totals(tmp_path, rows):
    assert prior_of(tmp_path, rows) == pytest.approx(np.array([70, 25, 5]) / 70)


@pytest.mark.parametrize(
    ("rows", "cause"), [("en,70% es,25% ca,5", "line 4.*one unit"), ("en,7 ,2", "line 3")]
)
def test_a_doubtful_prior_is_refused_with_its_line(tmp_path, rows, cause):
    with pytest.raises(lid.LidError, match=cause):
        prior_of(tmp_path, rows)


def test_rttm_tells_namesakes_apart_and_reads_them_back(model, corpus, tmp_path, capsys):
    paths = [
        tmp_path / name for name in ("call.flac", "a/call.flac", "b/call.flac", "b/a/call.flac", "b/x.flac")
    ]
    for path, source in zip(paths, corpus["path"]):
        path.parent.mkdir(exist_ok=True)
        shutil.copy(source, path)
    capsys.readouterr()
    assert main(["identify", "--model", str(model), "--format", "rttm", *map(str, paths)]) == 0
    lines = capsys.readouterr().out
    names = [line.split()[1] for line in lines.splitlines()]
    meant = dict(zip(["call", "a/call", "b/call", "b/a/call", "x"], map(str, paths)))
    assert set(names) == set(meant)
    (tmp_path / "spans.rttm").write_text(lines)
    assert read_corpus(tmp_path / "spans.rttm")["path"] == [meant[name] for name in names]


def test_rttm_ids_keep_a_suffix_where_only_that_differs():
    assert rttm_ids(["a.wav", "a.mp3", "./a.wav"]) == {"a.wav": "a.wav", "a.mp3": "a.mp3", "./a.wav": "a.wav"}
    with pytest.raises(lid.LidError, match="one name in RTTM"):
        rttm_ids(["a b.wav", "a_b.wav"])


def test_an_rttm_never_gives_two_recordings_spans_to_one(tmp_path):
    soundfile.write(tmp_path / "call.wav", bursts(), 16_000)
    lines = [f"SPEAKER {name}/call 1 0 1 <NA> <NA> de <NA> <NA>\n" for name in "ab"]
    (tmp_path / "spans.rttm").write_text("".join(lines))
    with pytest.raises(lid.LidError, match="both stand for"):
        read_corpus(tmp_path / "spans.rttm")


@pytest.mark.parametrize(
    "convert",
    [
        lambda samples: samples.tolist(),
        lambda samples: samples.astype(np.int32),
        lambda samples: samples.astype(np.int32) << 16,
        lambda samples: torch.from_numpy(samples).long(),
        lambda samples: torch.from_numpy(samples / 32768).bfloat16(),
    ],
)
def test_a_stream_takes_the_numbers_that_identify_takes(model, convert):
    recogniser = lid.load(model)
    samples, rate = soundfile.read(CLIP, dtype="int16")

    def followed(values):
        stream = recogniser.stream(rate)
        stream.feed(values)
        return stream.finish()

    found, expected = followed(convert(samples)), followed(samples)
    assert found.language == expected.language == recogniser.identify(convert(samples), rate).language
    assert found.speech_seconds == pytest.approx(expected.speech_seconds, abs=0.05)


def replace_weights(folder):
    weights = load_file(folder / "model.safetensors")
    save_file({name: -tensor for name, tensor in weights.items()}, folder / "new.safetensors")
    (folder / "new.safetensors").replace(folder / "model.safetensors")


def test_weights_that_are_replaced_in_their_folder_are_read_anew_and_a_checkpoint_says_so(tmp_path, capsys):
    folder = shutil.copytree(FIXTURES / "whisper", tmp_path / "whisper")
    checkpoint.save(checkpoint.load(FIXTURES / "encoder.ckpt", folder), tmp_path / "model.ckpt")
    before = lid.load(tmp_path / "model.ckpt").identify(CLIP).log_likelihoods
    assert not capsys.readouterr().err
    replace_weights(folder)
    after = lid.load(tmp_path / "model.ckpt").identify(CLIP).log_likelihoods
    assert "not the file that it was trained with" in capsys.readouterr().err
    copy = shutil.copytree(folder, tmp_path / "copy")
    assert before != after == lid.load(tmp_path / "model.ckpt", encoder=copy).identify(CLIP).log_likelihoods


def test_a_stage_that_has_changed_since_a_checkpoint_is_named(model, monkeypatch, capsys):
    for path in (model, *FIXTURES.glob("*.ckpt")):
        checkpoint.load(path, FIXTURES / "whisper")
    assert "version" not in capsys.readouterr().err
    monkeypatch.setattr(stage_class("wccn"), "version", 2)
    for path in (model, FIXTURES / "ivector.ckpt"):
        checkpoint.load(path)
        assert "version 1 of wccn, now 2" in capsys.readouterr().err


def test_the_checksum_of_prepared_weights_covers_their_type():
    ones = torch.ones(4, dtype=torch.int8)
    assert prepared._checksum({"a": ones}) != prepared._checksum({"a": ones.view(torch.uint8)})


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize("arguments", [["--version"], ["identify", "--model", "ivector.ckpt", "clip.flac"]])
def test_output_to_a_full_disk_gets_one_line(arguments):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "lid", *arguments]
        done = subprocess.run(command, cwd=FIXTURES, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("Error: No space left")
    assert done.stderr.count("\n") == 1


@pytest.mark.parametrize("name", ["encoder", "ready", "ready-prior", "pooled"])
def test_an_encoder_of_another_shape_is_refused(name, refused, tmp_path):
    write_whisper(tmp_path)
    shutil.copy(FIXTURES / "whisper" / "generation_config.json", tmp_path)
    message = refused("identify", "--model", FIXTURES / f"{name}.ckpt", "--encoder", tmp_path, CLIP)
    assert "does not fit" in message


def test_a_scorers_own_meaning_of_prior_is_left_alone(model):
    chain = checkpoint.load(model)
    chain.nodes["calibration"].settings["prior"] = "flat"
    assert TorchEngine(chain).describe().unknown_prior == 0.2


def test_a_sample_rate_that_is_text_is_refused(model):
    recogniser = lid.load(model)
    for call in (lambda: recogniser.identify(bursts(), "16000"), lambda: recogniser.stream("16000")):
        with pytest.raises(lid.LidError, match="not a number"):
            call()


def test_other_kinds_of_whisper_are_recognised(refused, tmp_path):
    assert is_hub_name("distil-whisper/distil-large-v3")
    (tmp_path / "config.json").write_text(json.dumps({"lang_ids": [1], "suppress_ids": []}))
    (tmp_path / "model.bin").touch()
    assert "CTranslate2" in refused("identify", "--model", tmp_path, CLIP)
    assert "CTranslate2" in refused(
        "identify", "--model", FIXTURES / "ready.ckpt", "--encoder", tmp_path, CLIP
    )


def test_scores_are_read_back_whatever_their_labels_hold(tmp_path):
    labels = ["Swiss\nGerman", 'a "b"\n\nc', "de"]
    Scores(["x", "y"], labels, np.arange(6.0).reshape(2, 3)).write(tmp_path / "scores.tsv")
    found = Scores.read(tmp_path / "scores.tsv")
    assert (found.languages, found.values[1].tolist()) == (labels, [3, 4, 5])


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_not_utf8_is_read_back_from_a_table(tmp_path):
    path = os.path.join(tmp_path, os.fsdecode(b"caf\xe9.flac"))
    shutil.copy(CLIP, path)
    write_table(tmp_path / "results.tsv", ["path", "language"], [[path, "de\n"]])
    corpus = read_corpus(tmp_path / "results.tsv")
    assert (corpus["path"], corpus["language"]) == ([path], ["de"])
