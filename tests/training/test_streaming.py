"""Training from the audio, and long runs."""

import csv
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch
from builders import TINY, bursts
from packing import pack, write_parquet
from waits import RecordedGraphs

from lid.audio.decode import Source
from lid.audio.feed.batching import BatchPolicy
from lid.audio.feed.crops import Crop
from lid.audio.feed.pool import Feed
from lid.cli.main import main
from lid.core.stage import Recipe, Spec
from lid.corpora.manifest import read_corpus
from lid.data import streamed
from lid.data.crops import JoinedDraw
from lid.pipeline.hardware import Hardware
from lid.support.devices import CPU
from lid.training import checking, replay, resuming, streaming

X_POST = ["system=x-post", "frontend=fbank", "scale.recipe.batch_size=4", "speech_only=false"]
IN_STEPS = ["scale.recipe.epochs=null", "scale.recipe.steps=12"]


@pytest.fixture
def run(tmp_path, manifest):
    """Gives the network's weights."""
    demo = manifest()

    def train(*overrides, folder="run", cache="cache"):
        places = [f"output_dir={tmp_path / folder}", f"cache_dir={tmp_path / cache}"]
        assert main(["train", demo, *TINY, *X_POST, *places, *overrides]) == 0
        stages = torch.load(tmp_path / folder / "model.ckpt")["stages"]
        return torch.cat(
            [
                value.flatten()
                for stage in stages
                if stage["name"] == "xvector"
                for value in stage["weights"].values()
            ]
        )

    return train


def stored_kinds(cache, dim=None):
    entries = [
        path.parents[1]
        for path in cache.glob("**/main/layout.json")
        if dim in (None, json.loads(path.read_text())["dim"])
    ]
    return {json.loads((entry / "seal.json").read_text())["label"] for entry in entries} - {"calibration"}


def test_tars_and_parquet_give_the_scores_of_loose_files(train, corpus, manifest, tmp_path):
    locations = [
        manifest(),
        *(f"data.manifest={pack(corpus, tmp_path / kind, kind, 16)}" for kind in ("tar", "parquet")),
    ]
    loose, *packed = ((train(location) / "scores.tsv").read_text() for location in locations)
    assert packed == [loose, loose]


def test_frames_are_stored_once_or_when_streamed_not_at_all(run, tmp_path, capsys):
    run()
    assert stored_kinds(tmp_path / "cache") == {"energy_detector", "speech_frames", "xvector"}
    assert "hours, whose features take up to" in capsys.readouterr().err
    run("data.stream=true", "augment=synthetic", cache="streamed")
    assert stored_kinds(tmp_path / "streamed") == {"energy_detector", "xvector"}
    assert (tmp_path / "run" / "report.html").exists()


@pytest.mark.slow
def test_an_encoders_frames_are_stored_once_and_can_be_streamed(run, tmp_path, whisper_folder):
    whisper = ["frontend=whisper", f"frontend.model={whisper_folder}", "frontend.dim=4", "test=false"]
    run(*whisper)
    assert stored_kinds(tmp_path / "cache", dim=16) == {"whisper"}
    run(*whisper, "data.stream=true", cache="streamed")
    assert stored_kinds(tmp_path / "streamed") == {"energy_detector", "xvector"}


def test_it_streams_by_itself_where_the_disk_is_short_and_keeps_to_that(run, monkeypatch, capsys, refused):
    for free in (1e6, 1e12):
        monkeypatch.setattr(
            streaming.shutil, "disk_usage", lambda path, free=free: SimpleNamespace(free=free)
        )
        run("test=false")
        assert "train from the audio" in capsys.readouterr().err
    assert "i-gaussian has none" in refused("train", "data.demo_clips=1", "data.stream=true")


def test_rows_outside_the_sample_are_not_decoded_first_and_are_listed_if_unreadable(
    run, corpus, manifest, tmp_path, monkeypatch
):
    monkeypatch.setattr(checking, "_SAMPLE_ROWS", {"train": 5, "dev": 5})
    monkeypatch.setattr(checking, "_SAMPLE_ROWS_A_LANGUAGE", 1)
    checked, sample = [], checking.checked_rows
    monkeypatch.setattr(
        checking, "checked_rows", lambda rows, **more: checked.append(rows) or sample(rows, **more)
    )
    run("data.stream=true", "test=false")
    assert [(rows["split"][0], len(rows)) for rows in checked] == [("train", 5), ("dev", 5), ("dev", 10)]
    broken = [name for name in corpus.split("train")["id"] if name not in checked[0]["id"]][:3]
    (tmp_path / "broken.wav").write_text("no audio")
    manifest(
        corpus.with_columns(
            path=[
                str(tmp_path / "broken.wav") if name in broken else path
                for name, path in zip(corpus["id"], corpus["path"])
            ]
        )
    )
    run("data.stream=true", "test=false")
    assert {
        line.split("\t")[0] for line in (tmp_path / "run" / "unusable.tsv").read_text().splitlines()[1:]
    } == {*broken}


def test_the_front_end_and_its_distortions_replay_as_they_run(run, monkeypatch, tmp_path, capsys):
    (tmp_path / "musan").mkdir()
    for name in ("noise.wav", "music.wav"):
        soundfile.write(tmp_path / "musan" / name, bursts(5), 16_000)
    settings = [
        "data.stream=true",
        "augment=full",
        "augment.codecs=[g711]",
        f"augment.noise_dir={tmp_path / 'musan'}",
    ]
    settings += [*IN_STEPS, "scale.recipe.crop_seconds=[2,2]", "frontend=mfcc-sdc", "test=false"]
    eager = run(*settings, "trainer.precision=32-true")
    monkeypatch.setattr(replay, "CudaGraphs", RecordedGraphs)
    monkeypatch.setattr(Hardware, "of", classmethod(lambda cls, *_: cls(CPU, graphs=True)))
    before = RecordedGraphs.replays
    replayed = run(*settings, cache="graphs")
    assert "without CUDA graphs" not in capsys.readouterr().err and RecordedGraphs.replays - before >= 18
    torch.testing.assert_close(replayed, eager)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["stored", "streamed", "parquet"])
def test_a_run_that_is_resumed_within_an_epoch_is_an_unbroken_one(
    source, run, corpus, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("lid.data.datamodule._STEPS_A_RUN", 5)
    monkeypatch.setattr(streamed, "_ROUND_CROPS", 24)
    if source == "parquet":
        monkeypatch.setattr(streamed, "_HELD_SAMPLES", 0)
    settings = [*IN_STEPS, "trainer.save_seconds=0", "test=false", f"data.stream={source != 'stored'}"]
    settings += {
        "streamed": ["augment=synthetic"],
        "parquet": [f"data.manifest={pack(corpus, tmp_path / 'p', 'parquet', 8)}"],
    }.get(source, [])
    unbroken = run(*settings, folder="whole", cache="whole-cache")
    with monkeypatch.context() as patch:
        atomic = resuming.atomic
        patch.setattr(resuming, "atomic", lambda path: pytest.exit("") if path.exists() else atomic(path))
        with pytest.raises(pytest.exit.Exception):
            run(*settings)
    assert torch.equal(run(*settings), unbroken)
    assert "resuming after epoch 0 and 5 steps" in capsys.readouterr().err
    curves = []
    for folder in ("run", "whole"):
        with (tmp_path / folder / "logs" / "metrics.csv").open() as file:
            names = ("step", "xvector/by_step/loss", "xvector/by_step/learning_rate")
            curves.append(
                [
                    [row[name] for name in names]
                    for row in csv.DictReader(file)
                    if row["xvector/by_step/examples_a_second"]
                ]
            )
    assert curves[0] == curves[1] and [row[0] for row in curves[0]] == ["5", "10", "12"]


def test_raising_the_steps_goes_on_in_the_same_folder_only(run, tmp_path, capsys):
    def steps(folder):
        (stage,) = (
            one
            for one in json.loads((tmp_path / folder / "training.json").read_text())["stages"]
            if one["history"]
        )
        return [record["steps"] for record in stage["history"]]

    common = ["scale.recipe.epochs=null", "test=false"]
    run(*common, "scale.recipe.steps=8")
    longer = run(*common, "scale.recipe.steps=20")
    assert steps("run") == [8, 20] and "going on from the 8 steps" in capsys.readouterr().err
    assert torch.equal(run(*common, "scale.recipe.steps=20"), longer)
    assert "xvector: reused" in capsys.readouterr().err
    run(*common, "scale.recipe.steps=20", folder="other")
    assert steps("other") == [20]


@pytest.mark.slow
def test_a_broken_run_continues_its_wandb_run_and_a_finished_one_does_not(run, tmp_path, monkeypatch):
    def ids():
        return {folder.name.rpartition("-")[2] for folder in tmp_path.glob("*/wandb/offline-run-*")}

    with monkeypatch.context() as patch, pytest.raises(pytest.exit.Exception):
        patch.setattr(resuming, "atomic", lambda path: pytest.exit(""))
        run("logger=wandb", "test=false", "trainer.save_seconds=0", folder="a")
    run("logger=wandb", "test=false", "trainer.save_seconds=0", folder="b")
    assert len(ids()) == 1
    run("logger=wandb", "test=false", "trainer.save_seconds=0", folder="c")
    assert len(ids()) == 2


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.sph"])
def test_a_crop_lies_within_its_row_and_a_short_row_is_repeated(name, tmp_path):
    times = np.arange(80_000) / 16_000
    soundfile.write(
        tmp_path / name,
        0.5 * np.sin(2 * np.pi * 200 * (1 + times // 1) * times),
        16_000,
        format="NIST" if "sph" in name else None,
    )

    def pitches(place, seconds, *limits):
        crop = Crop(Source(str(tmp_path / name), *limits), place, seconds * 16_000).read(16_000)
        return np.abs(np.fft.rfft(crop.reshape(seconds, -1))).argmax(1).tolist()

    assert [pitches(place, 1) for place in (0, 0.5, 1)] == [[200], [600], [1000]]
    assert [pitches(place, 1, 1, 3) for place in (0, 1)] == [[400], [600]]
    assert pitches(0.7, 3, 1, 3) == [400, 600, 400]


def test_rows_that_come_by_the_block_keep_their_chances(tmp_path, monkeypatch):
    monkeypatch.setattr(streamed, "_ROUND_BLOCKS", 2)
    languages = ["de"] * 9 + ["fr", "de", "fr"]
    corpus = read_corpus(write_parquet(tmp_path / "a.parquet", [(None, b"")] * 12, 3, label=languages))
    sample = SimpleNamespace(
        specs=[Spec(1, 100)],
        device=CPU,
        policy=BatchPolicy(),
        batches=None,
        classes=("de", "fr"),
        steps=[500],
    )
    data = streamed.StreamedData(corpus, sample, Feed(0), 100, None, {}, 1.0, 1.0)
    monkeypatch.setattr(streamed, "_ROUND_CROPS", 16)
    batches = list(data.batches_of([JoinedDraw(16, 100, seed) for seed in range(300)], Recipe(joined=1), 0))
    shares = np.bincount(torch.cat([batch.items for batch in batches]), minlength=12) / 4800
    np.testing.assert_allclose(shares, [0.25 if name == "fr" else 0.05 for name in languages], rtol=0.3)
    assert max(len(set((batch.items // 3).tolist())) for batch in batches) == 2


def test_held_rows_are_drawn_by_the_root_of_their_length(tmp_path):
    for seconds in (1, 9):
        soundfile.write(tmp_path / f"{seconds}.wav", bursts(seconds), 16_000)
    (tmp_path / "rows.csv").write_text("path,language\n1.wav,de\n9.wav,de\n")
    sample = SimpleNamespace(
        specs=[Spec(1, 100)], device=CPU, policy=BatchPolicy(), batches=None, classes=("de",), steps=[500]
    )
    data = streamed.StreamedData(
        read_corpus(tmp_path / "rows.csv"), sample, Feed(0), 8000, None, {}, 1.0, 1.0
    )
    batches = data.batches_of([JoinedDraw(16, 100, seed) for seed in range(50)], Recipe(joined=1), 0)
    assert torch.cat([batch.items for batch in batches]).float().mean() == pytest.approx(0.75, abs=0.05)


def test_a_small_model_learns_from_a_labelling_folder(train, model, corpus, tmp_path):
    for name, path in zip(corpus["id"], corpus["path"]):
        shutil.copy(path, tmp_path / f"{name}.wav")
    (tmp_path / "files.txt").write_text("".join(f"{name}.wav\n" for name in corpus["id"]))
    assert (
        main(
            [
                "identify",
                "--model",
                str(model),
                "--manifest",
                str(tmp_path / "files.txt"),
                "--output",
                str(tmp_path / "labels"),
            ]
        )
        == 0
    )
    folder = train(f"data.manifest={tmp_path / 'labels'}", "data.min_probability=0", "data.min_clips=5")
    assert set(torch.load(folder / "model.ckpt")["languages"]) == set(corpus["language"])
