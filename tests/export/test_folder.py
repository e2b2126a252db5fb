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
from builders import ROOT, bursts

pytest.importorskip("onnxscript")
import onnx

import lid
from lid.audio.decode import Source
from lid.audio.waveform import read
from lid.cli.main import main
from lid.core import checkpoint
from lid.engines.exports import export_files
from lid.export import example
from lid.export import folder as exporting
from lid.support.errors import LidError

RATE = 16_000
ONE_EPOCH = "system.classifier.recipe.epochs=1"
OTHER_SYSTEMS = {
    "x-post": ("whisper", "system=x-post"),
    "x-post on filter banks": (None, "system=x-post", "frontend=fbank"),
    "finetune": ("whisper", "system=finetune", "frontend.layers=[1]", ONE_EPOCH),
    "ecapa": (None, "system=ecapa", ONE_EPOCH, "calibration=affine", "data.demo_clips=2"),
    "xls-r": ("xls-r", "system=auto", "frontend=hub"),
    "wavlm": ("wavlm", "system=finetune", "frontend=hub", "frontend.layers=[2]", ONE_EPOCH),
    "w2v-bert": ("w2v-bert", "system=encoder-probe", "frontend=hub"),
}


def exported(run, folder, precision="float32"):
    assert (
        main(
            ["export", "--model", str(run / "model.ckpt"), "--output", str(folder), "--precision", precision]
        )
        == 0
    )
    return folder


def assert_same(found, expected):
    assert (found.language, found.reason, found.timeline) == (
        expected.language,
        expected.reason,
        expected.timeline,
    )
    assert (found.words_checked, found.second_opinion) == (expected.words_checked, expected.second_opinion)
    assert found.heard_seconds == pytest.approx(expected.heard_seconds, abs=0.01)
    assert found.probabilities == pytest.approx(expected.probabilities, abs=5e-3)


def check_agrees(run, folder, waveforms):
    model = lid.load(run / "model.ckpt", precision="float32", device="cpu")
    portable = example.Recogniser(folder)
    flat = lid.load(folder)
    for waveform in waveforms:
        expected = model.identify(waveform, RATE)
        assert_same(flat.identify(waveform, RATE), expected)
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
    for path in folder.iterdir():
        assert not any(os.fsencode(own) in path.read_bytes() for own in (lid.__path__[0], folder.parent))
    assert {path.name for path in folder.iterdir()} == {*export_files(folder)}
    assert not any(
        node.op_type == "Loop" for path in folder.glob("graph-*") for node in onnx.load(path).graph.node
    )


def test_an_export_takes_every_choice_of_a_checkpoint(run, folder, clips):
    model, flat = lid.load(run / "model.ckpt", precision="float32", device="cpu"), lid.load(folder)
    long = np.concatenate(clips)
    for choices in (
        {"timeline": True},
        {"listen": 12},
        {"listen": "auto"},
        {"languages": model.languages[:2]},
    ):
        assert_same(*(one.identify(long, RATE, **choices) for one in (flat, model)))
    streams = [one.stream(RATE) for one in (flat, model)]
    for block in np.array_split(clips[0], 4):
        assert_same(*(stream.feed(block) for stream in streams))
    np.testing.assert_allclose(flat.embed(clips[0], RATE), model.embed(clips[0], RATE), atol=1e-3)


def test_identifying_and_labelling_import_no_torch(folder, corpus, tmp_path):
    (tmp_path / "files.txt").write_text("\n".join(corpus["path"][:2]))
    commands = [
        [corpus["path"][0], "--timeline"],
        ["--manifest", str(tmp_path / "files.txt"), "--output", str(tmp_path / "out")],
    ]
    program = "import sys, lid.cli.serve, lid.service.server; from lid.cli.main import main\n"
    program += "".join(
        f"assert main({['identify', '--model', str(folder), *words]}) == 0\n" for words in commands
    )
    subprocess.run([sys.executable, "-c", program + "assert 'torch' not in sys.modules"], check=True)


def test_an_edited_prior_counts_and_a_damaged_folder_is_named(folder, clips, refused, corpus, tmp_path):
    edited = shutil.copytree(folder, tmp_path / "edited")
    about = json.loads((edited / "model.json").read_text())
    (edited / "model.json").write_text(json.dumps(about | {"prior": [0, 1, 0, 0, 0]}))
    assert lid.load(edited).identify(clips[0], RATE, force=True).language == about["languages"][1]
    os.truncate(edited / "model.onnx.data", 5000)
    assert "Copy the whole folder again" in refused("identify", "--model", edited, corpus["path"][0])
    (edited / "model.json").write_text(json.dumps(about | {"prior": [1]}))
    assert "a share for each language" in refused("identify", "--model", edited, corpus["path"][0])
    assert "is an export" in refused("evaluate", f"checkpoint={folder}")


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
    monkeypatch.setattr(
        exporting,
        "_write",
        lambda engine, draft, precision: shutil.copytree(folder, draft, dirs_exist_ok=True),
    )
    chain = checkpoint.load(run / "model.ckpt")
    with torch.no_grad():
        chain.nodes["open_set"].stage.weights[-1] += 0.1
    (earlier / "model.onnx").write_text("earlier")
    (earlier / "mine.txt").touch()
    files = sorted(earlier.iterdir())
    with pytest.raises(LidError, match="differs from the model"):
        exporting.export(chain, earlier, "float32")
    assert (earlier / "model.onnx").read_text() == "earlier"
    exporting.export(checkpoint.load(run / "model.ckpt"), earlier, "float32")
    assert sorted(earlier.iterdir()) == files
    onnx.checker.check_model(earlier / "model.onnx")


def test_a_folder_of_the_first_format_still_runs():
    fixtures = ROOT / "tests" / "fixtures"
    old, clip = fixtures / "releases" / "9fa449e" / "onnx", fixtures / "clip.flac"
    result = lid.load(old).identify(clip)
    assert example.Recogniser(old).identify(read(Source(str(clip)), RATE)) == (
        result.language,
        pytest.approx(result.probability, abs=1e-4),
    )
    assert_same(result, lid.load(old.parent / "onnx.ckpt").identify(clip))
    with pytest.raises(LidError, match="Export it again"):
        lid.load(old).identify(clip, timeline=True)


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


@pytest.mark.slow
def test_the_word_check_and_the_second_opinion(writing_whisper, clips, tmp_path):
    chain = checkpoint.load(ROOT / "tests" / "fixtures" / "ready-large.ckpt", writing_whisper)
    checkpoint.save(chain, tmp_path / "model.ckpt")
    model, flat = (
        lid.load(tmp_path / "model.ckpt", device="cpu"),
        lid.load(exported(tmp_path, tmp_path / "onnx")),
    )
    for clip in (*clips[:3], np.concatenate(clips)):
        found = flat.identify(clip, RATE)
        assert found.second_opinion and found.words_checked == (found.speech_seconds >= 2)
        assert_same(found, model.identify(clip, RATE))


@pytest.mark.skipif(not os.environ.get("CI"), reason="fetches packages; set CI=1")
def test_the_runtime_installs_outside_the_checkout_and_identifies(folder, corpus, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    programs = tmp_path / "venv" / "bin"
    subprocess.run([programs / "python", "-m", "pip", "install", "-q", ROOT / "runtime"], check=True)
    assert not list(tmp_path.glob("venv/lib/*/site-packages/torch*"))

    def run(*words):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return subprocess.run(
            [programs / "lid", *words], cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    clip = corpus["path"][0]
    answer = json.loads(run("identify", "--json", "--force", "--model", folder, clip).stdout)
    assert answer["language"] == lid.load(folder).identify(clip, force=True).language
    assert run("serve", "--help").returncode == 0
    for words in (["train"], ["identify", clip]):
        refusal = run(*words)
        assert (
            refusal.returncode == 1
            and "pip install ." in refusal.stderr
            and "Traceback" not in refusal.stderr
        )
