import json
import os
import shutil
import subprocess
import sys

import kaldiio
import numpy as np
import pytest
import torch
import wandb
from builders import TINY, TINY_PHONES

import lid
from lid.cli.main import main
from lid.corpora.tables import read_table
from lid.stages.networks.classifier import Classifier


def fitted_anew(folder):
    return [
        stage["stage"]
        for stage in json.loads((folder / "training.json").read_text())["stages"]
        if not stage["reused"]
    ]


def train_in(folder, *overrides):
    assert main(["train", *TINY, "data.demo_clips=1", "test=false", *overrides, f"output_dir={folder}"]) == 0
    return fitted_anew(folder)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["sytem=hgru"], "'sytem' is not a setting"),
        (["system=hrgu"], "Did you mean hgru"),
        (["system.ubm.components=0"], "components=0 is refused"),
        (["+system.ubm.compnents=4"], "Did you mean components"),
        (["system.wccn.input=classifier"], "loop"),
        (["trainer.precision=8"], "trainer.precision"),
        (["data.manifest=no such (file), ü.tsv"], "no such (file), ü.tsv: no such file"),
        (["phones=checkpoint", "system=prsvm"], "phones.checkpoint"),
        (["system=whisper-lid", "frontend=mfcc"], "needs frontend=whisper"),
        (["augment=full", "data.demo_clips=1"], "augment.noise_dir"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_mistakes_in_the_command(arguments, cause, refused):
    assert cause in refused("train", *arguments)


@pytest.mark.parametrize(
    ("keep", "cause"),
    [
        (lambda language, split: language == "de", "only one language"),
        (
            lambda language, split: (language, split) != ("de", "train"),
            "de in dev or test but absent from train",
        ),
        (lambda language, split: (language, split) != ("de", "dev"), "de absent from dev"),
    ],
)
def test_mistakes_in_the_corpus(keep, cause, corpus, manifest, refused):
    assert cause in refused("train", manifest(corpus.where(map(keep, corpus["language"], corpus["split"]))))


def test_a_language_that_only_an_unused_test_has_is_no_mistake(manifest, tmp_path):
    train_in(tmp_path, manifest(), "data.held_out=[de]")
    assert "de" not in lid.load(tmp_path / "model.ckpt").languages


def test_no_transcripts_names_the_ways_to_bring_a_recogniser(corpus, manifest, refused):
    message = refused("train", "system=prsvm", manifest(corpus.with_columns(text=[""] * len(corpus))))
    assert all(f"phones={way}" in message for way in ("checkpoint", "hub", "archive"))


def test_a_recogniser_serves_a_corpus_with_no_transcripts(train, corpus, manifest, tmp_path):
    source = train("system=pllr", *TINY_PHONES) / "model.ckpt"
    bare = manifest(corpus.with_columns(text=[""] * len(corpus)))
    assert "phones" not in train_in(
        tmp_path, "system=prsvm", "frontend=mfcc", bare, "phones=checkpoint", f"phones.checkpoint={source}"
    )
    assert lid.load(tmp_path / "model.ckpt").identify(corpus["path"][0]).language


def test_posteriors_from_an_archive(corpus, tmp_path):
    languages, random = sorted(set(corpus["language"])), np.random.default_rng(0)
    rows = zip(corpus["id"], corpus["language"])
    kaldiio.save_ark(
        str(tmp_path / "p.ark"),
        {name: random.dirichlet(0.1 + np.eye(5)[languages.index(language)], 200) for name, language in rows},
    )
    train_in(tmp_path, "system=prsvm", "phones=archive", f"phones.path={tmp_path / 'p.ark'}")
    assert lid.load(tmp_path / "model.ckpt").identify(corpus["path"][-1]).language == corpus["language"][-1]


def test_a_pretrained_ctc_model(corpus, tmp_path):
    from transformers import Wav2Vec2Config, Wav2Vec2ForCTC

    sizes = {
        "hidden_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "intermediate_size": 16,
        "conv_dim": [4] * 7,
    }
    Wav2Vec2ForCTC(Wav2Vec2Config(vocab_size=6, **sizes)).save_pretrained(tmp_path / "ctc")
    train_in(tmp_path, "system=senone-acoustic", "phones=hub", f"phones.model={tmp_path / 'ctc'}")
    assert lid.load(tmp_path / "model.ckpt").identify(corpus["path"][0]).language


def test_unusable_rows_are_skipped_and_listed_unless_they_are_many(corpus, manifest, refused, tmp_path):
    (tmp_path / "empty.wav").touch()
    paths = [str(tmp_path / "empty.wav"), str(tmp_path / "gone.wav"), *corpus["path"][2:]]
    train_in(tmp_path, manifest(corpus.with_columns(path=paths)))
    listed = read_table(tmp_path / "unusable.tsv", {}, ["id", "reason"]).columns
    assert listed["id"] == corpus["id"][:2]
    assert "empty" in listed["reason"][0]
    assert "30 of 55 rows" in refused(
        "train", manifest(corpus.with_columns(path=[f"{n}.wav" for n in range(30)] + paths[30:]))
    )


def test_the_cache_serves_only_what_is_unchanged(corpus, manifest, tmp_path):
    shutil.copy(corpus["path"][0], tmp_path / "a.flac")
    corpus = corpus.with_columns(path=[str(tmp_path / "a.flac"), *corpus["path"][1:]])
    cache, everything = (
        f"cache_dir={tmp_path / 'cache'}",
        ["ubm", "ivector", "wccn", "classifier", "calibration"],
    )
    assert train_in(tmp_path, cache, manifest(corpus)) == everything
    assert train_in(tmp_path, cache, manifest(corpus)) == []
    assert train_in(tmp_path, cache, manifest(corpus), "system=i-logreg") == ["classifier", "calibration"]
    assert train_in(tmp_path, cache, manifest(corpus), "system.ivector.rank=5") == everything[1:]
    assert "classifier" in train_in(
        tmp_path, cache, manifest(corpus.with_columns(language=["en", *corpus["language"][1:]]))
    )
    shutil.copy(corpus["path"][1], tmp_path / "a.flac")
    assert train_in(tmp_path, cache, manifest(corpus)) == everything


def test_test_rows_shape_nothing(corpus, manifest, tmp_path):
    train_in(tmp_path, manifest(corpus), "test=true")
    assert train_in(tmp_path, manifest(corpus.where(split != "test" for split in corpus["split"]))) == []


def test_a_damaged_cache_is_rebuilt_and_can_be_pruned(manifest, tmp_path, capsys):
    cache, runs = tmp_path / "cache", []
    for _ in range(2):
        train_in(tmp_path, f"cache_dir={cache}", manifest())
        runs.append([stage["weights"] for stage in torch.load(tmp_path / "model.ckpt")["stages"]])
        for path in [*cache.rglob("values.bin"), *cache.rglob("weights.pt")]:
            path.write_bytes(path.read_bytes()[::-1])
    torch.testing.assert_close(*runs, atol=0, rtol=0)
    assert "damaged" in capsys.readouterr().err
    assert main(["cache", "prune", "--older-than", "1", "--dir", str(cache)]) == 0
    assert "stages: ubm" in capsys.readouterr().out
    assert main(["cache", "prune", "--max-gb", "0", "--dir", str(cache)]) == 0
    assert not list(cache.rglob("*.bin"))


def test_a_nan_loss_names_the_stage_and_keeps_what_was_there(model, refused, tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    shutil.copy(model, tmp_path / "out")
    loss, calls = Classifier.loss, []

    def failing(self, examples):
        found = loss(self, examples)
        calls.extend([1] * self.training)
        found.value = found.value * (np.nan if len(calls) > 2 else 1)
        return found

    monkeypatch.setattr(Classifier, "loss", failing)
    run = ["system=x-post", "seed=77", "scale.recipe.batch_size=32"]
    assert "Stage 'xvector'" in refused("train", *TINY, "data.demo_clips=1", *run)
    assert (tmp_path / "out" / "model.ckpt").read_bytes() == model.read_bytes()
    monkeypatch.undo()
    assert "xvector" in train_in(tmp_path, *run)


def test_a_member_checkpoint_is_fused_unless_it_has_seen_dev(train, corpus, manifest, refused, tmp_path):
    member = train("system=i-gaussian", *TINY_PHONES) / "model.ckpt"
    members = ["system=fusion", f"system.members=['{member}','i-cosine']"]
    assert "ubm" not in train_in(tmp_path, *members)
    swapped = [{"train": "dev", "dev": "train"}.get(split, split) for split in corpus["split"]]
    assert "was fitted on 35 clips" in refused(
        "train", *members, manifest(corpus.with_columns(split=swapped))
    )
    renamed = corpus.with_columns(language=[name.replace("de", "pl") for name in corpus["language"]])
    assert "it lacks pl" in refused("train", *members, manifest(renamed))


@pytest.mark.slow
def test_a_multirun_has_a_folder_and_a_wandb_run_for_each_job_and_one_table(tmp_path, capsys):
    assert (
        main(
            [
                "train",
                "-m",
                *TINY,
                "data.demo_clips=1",
                "system=i-cosine,x-post",
                "logger=wandb",
                f"output_dir={tmp_path}",
            ]
        )
        == 0
    )
    assert read_table(tmp_path / "summary.tsv", {}, ["job"]).columns["overrides"] == [
        "system=i-cosine",
        "system=x-post",
    ]
    for job, curve in (("0-i-cosine", b"ubm/objective"), ("1-x-post", b"xvector/dev_loss")):
        (log,) = (tmp_path / job / "wandb").glob("offline-run-*/*.wandb")
        assert all(
            word in log.read_bytes()
            for word in (curve, b"test/cprimary", b"test/confusion", tmp_path.name.encode())
        )


def test_wandb_with_no_login_says_what_to_do(refused, monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("NETRC", str(tmp_path / "none"))
    wandb.teardown()  # it keeps the settings that it first found
    assert "wandb login" in refused("train", "logger=wandb", "data.demo_clips=1")


@pytest.mark.slow
def test_a_login_to_a_self_hosted_wandb_is_found(tmp_path):
    """``wandb login --host`` keeps the address in W&B's settings, and not in the environment."""
    (tmp_path / "settings").write_text("[default]\nbase_url = http://127.0.0.1:9\n")
    (tmp_path / "netrc").write_text(f"machine 127.0.0.1:9\n  login user\n  password local-{'a' * 40}\n")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("WANDB_")}
    environment |= {"WANDB_CONFIG_DIR": str(tmp_path), "NETRC": str(tmp_path / "netrc")}
    # W&B's greeting would ask the absent server for the user's name, and the exit can then wait for ever.
    environment |= {"WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}
    check = "from lid.training.tracking import _has_wandb_key; assert _has_wandb_key()"
    subprocess.run([sys.executable, "-c", check], env=environment, cwd=tmp_path, check=True, timeout=120)


def test_csv_and_tensorboard_logs(model, tmp_path):
    assert "ivector/objective" in (model.parent / "logs" / "metrics.csv").read_text()
    train_in(tmp_path, "logger=tensorboard")
    assert b"ubm/objective" in next((tmp_path / "logs").glob("events.*")).read_bytes()
