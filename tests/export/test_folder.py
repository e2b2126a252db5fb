"""Tracing a system takes half a minute, so the suite exports one. './run slow' exports every kind."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch
from builders import bursts

pytest.importorskip("onnxscript")
import onnx

import lid
from lid.audio.decode import Source
from lid.audio.waveform import read
from lid.cli.main import main
from lid.core import checkpoint
from lid.export import example
from lid.export import folder as exporting
from lid.support.errors import LidError

RATE = 16_000
ONE_EPOCH = "system.classifier.recipe.epochs=1"
OTHER_SYSTEMS = {
    "x-post": ("whisper", "system=x-post"),
    "finetune": ("whisper", "system=finetune", "frontend.layers=[1]", ONE_EPOCH),
    "ecapa": (None, "system=ecapa", ONE_EPOCH, "calibration=affine", "data.demo_clips=2"),
    "xls-r": ("xls-r", "system=auto", "frontend=hub"),
    "wavlm": ("wavlm", "system=finetune", "frontend=hub", "frontend.layers=[2]", ONE_EPOCH),
    "w2v-bert": ("w2v-bert", "system=encoder-probe", "frontend=hub"),
}


def exported(run, folder):
    assert main(["export", "--model", str(run / "model.ckpt"), "--output", str(folder)]) == 0
    return folder


def check_agrees(run, folder, waveforms):
    model = lid.load(run / "model.ckpt", precision="float32", device="cpu")
    portable = example.Recogniser(folder)
    for waveform in waveforms:
        expected = model.identify(waveform, RATE)
        answer, probability = portable.identify(waveform)
        assert answer == (expected.language or expected.reason)
        assert probability == pytest.approx(expected.probability, abs=5e-3)
        scores, seconds = portable.session.run(["scores", "speech_seconds"], {"samples": waveform})
        assert seconds == pytest.approx(expected.speech_seconds, abs=0.01)
        np.testing.assert_allclose(scores, [*expected.log_likelihoods.values()] or 0, atol=1e-2)


@pytest.fixture(scope="module")
def clips(corpus):
    return [read(Source(path), RATE) for path in corpus.split("test")["path"]]


@pytest.fixture(scope="module")
def run(train, whisper_folder):
    """As the ready models are, it cuts out what Silero does not call speech and can answer "none"."""
    cutting = ["speech=silero", "frontend.features.input=[audio,speech]"]
    system = ["system=auto", f"frontend.model={whisper_folder}", *cutting, "open_set=threshold"]
    return train(*system, "trainer.accelerator=cpu")


@pytest.fixture(scope="module")
def folder(run, tmp_path_factory):
    return exported(run, tmp_path_factory.mktemp("export"))


def test_it_agrees_with_lid_from_one_sample_to_several_pieces(run, folder, clips):
    paused = np.concatenate([clips[0], np.zeros(3 * RATE, np.float32), clips[1]])
    long = np.resize(np.concatenate(clips), 125 * RATE)
    quiet = 0.01 * clips[2] + 0.1
    check_agrees(
        run, folder, [*clips[:3], clips[0][:12_345], paused, long, quiet, clips[0][:1], 0 * clips[0]]
    )


def test_the_graph_is_valid_and_names_no_path(folder):
    onnx.checker.check_model(folder / "model.onnx")
    assert os.fsencode(lid.__path__[0]) not in (folder / "model.onnx").read_bytes()
    assert sorted(path.name for path in folder.iterdir()) == ["example.py", "model.json", "model.onnx"]


def test_the_example_runs_with_neither_torch_nor_lid(run, folder, clips, tmp_path):
    soundfile.write(tmp_path / "a.wav", clips[0], RATE)
    soundfile.write(tmp_path / "empty.wav", clips[0][:0], RATE)
    for name in ("torch", "lid"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    command = [sys.executable, folder / "example.py", tmp_path / "a.wav", tmp_path / "empty.wav"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    printed = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
    expected = lid.load(run / "model.ckpt").identify(tmp_path / "a.wav")
    answers = [line.split("\t")[1] for line in printed.splitlines()]
    assert answers == [expected.language or expected.reason, "no speech"]


def test_the_example_follows_the_priors(folder, clips):
    portable = example.Recogniser(folder)
    portable.about["unknown_prior"] = 1 - 1e-15
    assert portable.identify(clips[0]) == ("not a language that the model knows", None)
    portable.about["unknown_prior"] = None
    languages = portable.about["languages"]
    for wanted in languages[:2]:
        portable.about["prior"] = [float(name == wanted) for name in languages]
        assert portable.identify(clips[0]) == (wanted, 1.0)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32"])
def test_the_example_reads_wav_as_libsndfile_does(subtype, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.stack([bursts(0.1), bursts(0.1, seed=1)], 1), RATE, subtype)
    expected = soundfile.read(tmp_path / "a.wav")[0].mean(1)
    np.testing.assert_allclose(example.read_wav(str(tmp_path / "a.wav"), RATE), expected, atol=1e-6)


def test_the_example_refuses_what_it_cannot_read_and_goes_on(folder, tmp_path, capsys):
    soundfile.write(tmp_path / "slow.wav", bursts(0.2), 8000)
    soundfile.write(tmp_path / "cut.wav", bursts(0.2), RATE)
    (tmp_path / "cut.wav").write_bytes((tmp_path / "cut.wav").read_bytes()[:1001])
    (tmp_path / "text.wav").write_text("RI")
    paths = [str(tmp_path / f"{name}.wav") for name in ("slow", "text", "absent", "cut")]
    assert example.main(paths, folder) == 1
    printed = capsys.readouterr()
    causes = ["its rate is 8000 Hz", "it ends early", "No such file", "shorter than its header says"]
    assert all(cause in line for cause, line in zip(causes, printed.err.splitlines(), strict=True))
    assert printed.out == f"{paths[3]}\tno speech\n"


def test_a_graph_that_differs_is_refused_and_the_earlier_export_stays(run, folder, tmp_path, monkeypatch):
    earlier = shutil.copytree(folder, tmp_path / "earlier")
    monkeypatch.setattr(exporting, "to_onnx", lambda *_: exporting.ir.load(folder / "model.onnx"))
    chain = checkpoint.load(run / "model.ckpt")
    with torch.no_grad():
        chain.nodes["open_set"].stage.weights[-1] += 0.1
    (earlier / "model.onnx").write_text("earlier")
    with pytest.raises(LidError, match="differs from the model"):
        exporting.export(chain, earlier)
    assert (earlier / "model.onnx").read_text() == "earlier"
    assert len(list(earlier.iterdir())) == 3
    exporting.export(checkpoint.load(run / "model.ckpt"), earlier)
    assert json.loads((earlier / "model.json").read_text())["format_version"] == 1
    onnx.checker.check_model(earlier / "model.onnx")


def test_a_users_file_is_not_replaced(run, refused, tmp_path):
    (tmp_path / "example.py").write_text("mine")
    assert "not from lid export" in refused("export", "--model", run / "model.ckpt", "--output", tmp_path)
    assert (tmp_path / "example.py").read_text() == "mine"


def test_a_system_is_refused_with_the_stage_that_prevents_it(train, refused, tmp_path):
    model = train("system=i-gaussian") / "model.ckpt"
    assert "stage 'ivector'" in refused("export", "--model", model, "--output", tmp_path / "onnx")
    assert not (tmp_path / "onnx").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHER_SYSTEMS)
def test_other_systems(name, train, clips, whisper_folder, hub_folder, tmp_path):
    encoder, *overrides = OTHER_SYSTEMS[name]
    if encoder:
        overrides.append(f"frontend.model={whisper_folder if encoder == 'whisper' else hub_folder(encoder)}")
    run = train(*overrides)
    long = np.resize(np.concatenate(clips), 63 * RATE)
    check_agrees(run, exported(run, tmp_path), [clips[0], clips[1][:9001], clips[0][:1], long])
