"""No figure rests on clips that trained the model, and no setting is overruled in silence."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
from builders import ROOT, TINY, bursts, shared

import lid
from lid.cli.main import main
from lid.core.chain import Chain
from lid.corpora.corpus import Corpus
from lid.corpora.layouts import folder_rows
from lid.evaluation.run import run_folders
from lid.pipeline.config.building import build_plan
from lid.pipeline.config.composing import compose
from lid.pipeline.corpus.heard import FITTED, heard_rows, remember


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


def unsplit(corpus):
    return Corpus(corpus.name, {name: cells for name, cells in corpus.columns.items() if name != "split"})


def test_a_model_is_evaluated_only_on_clips_that_it_has_not_met(train, corpus, manifest, tmp_path, refused):
    run = train()
    model = f"checkpoint={run / 'model.ckpt'}"
    evaluate = ["evaluate", model, manifest(unsplit(corpus)), "resamples=0", f"output_dir={tmp_path}"]
    assert main(evaluate) == 0
    found = metrics_of(tmp_path)
    assert (found["trials"], found["cprimary"]) == (10, metrics_of(run)["cprimary"])
    assert "45 of the 55 clips" in found["warnings"][0]
    assert main([*evaluate, "data.split=all"]) == 0
    assert metrics_of(tmp_path)["trials"] == 55
    assert "better than those on new speech" in (tmp_path / "report.html").read_text()
    assert "data.split=all" in refused("evaluate", model, manifest(unsplit(corpus.split("dev"))))


def test_a_fusion_is_not_tested_on_what_its_member_was_fitted_on(train, corpus, manifest):
    speaker = corpus.split("test")["speaker"][0]
    splits = ["train" if own == speaker else split for own, split in zip(corpus["speaker"], corpus["split"])]
    member = train(manifest(corpus.with_columns(split=splits)), "test=false") / "model.ckpt"
    found = metrics_of(train("system=fusion", f"system.members=['{member}']"))
    assert found["trials"] == splits.count("test") < 10
    assert "left out" in found["warnings"][0]


def test_numbered_clips_of_one_length_are_told_apart(tmp_path):
    for seed, language in enumerate(("de", "fr")):
        (tmp_path / language).mkdir()
        soundfile.write(tmp_path / language / "1.wav", bursts(1, seed=seed), 16_000)
    both = Corpus(
        "both", {"id": ["de", "fr"], "path": [str(tmp_path / name / "1.wav") for name in ("de", "fr")]}
    )
    chain = Chain(16_000, ())
    remember(chain, FITTED, both.where([True, False]))
    assert heard_rows(chain, both) == ["de"]


@pytest.mark.slow
def test_an_earlier_sweeps_jobs_are_not_averaged_in(tmp_path, capsys):
    for seeds in ("0,1,2", "0,1"):
        assert (
            main(["train", "-m", "data.demo_clips=1", *TINY, f"seed={seeds}", f"output_dir={tmp_path}"]) == 0
        )
    assert [folder.name[0] for folder in run_folders(tmp_path)] == ["0", "1"]
    assert "2-i-gaussian, which are from an earlier sweep" in capsys.readouterr().err


def test_a_trained_model_names_no_language_for_music(train):
    music = soundfile.read(next(shared("noise").glob("*/music*")), frames=160_000)
    checked, unchecked = (lid.load(train(*more) / "model.ckpt") for more in ([], ["speech_only=false"]))
    assert unchecked.identify(*music).language
    assert checked.identify(*music).reason == "no speech"
    speech = ROOT / "tests" / "fixtures" / "clip.flac"
    assert checked.identify(speech) == unchecked.identify(speech)


def test_a_corpus_that_silero_cannot_hear_does_without_it(train, corpus, manifest, tmp_path, capsys):
    paths = [str(tmp_path / f"{row}.wav") for row in range(len(corpus))]
    for seed, path in enumerate(paths):
        soundfile.write(path, bursts(2, seed=seed), 16_000)
    model = lid.load(train(manifest(corpus.with_columns(path=paths)), "test=false") / "model.ckpt")
    assert "Silero finds no speech" in capsys.readouterr().err
    assert model.identify(paths[0]).language


def recipes(*overrides):
    plan = build_plan(compose("train", overrides), overrides, is_demo=False)
    return [step.settings["recipe"] for step in plan.all_steps() if "recipe" in step.settings]


@pytest.mark.parametrize("scale", ["small", "paper"])
@pytest.mark.parametrize("system", ["x-post", "i-blstm", "ecapa", "finetune"])
def test_a_network_follows_the_scales_recipe(system, scale):
    given = ["scale.recipe.batch_size=7", "scale.recipe.steps=70", "scale.recipe.epochs=null"]
    (recipe,) = recipes(f"system={system}", f"scale={scale}", *given)
    assert (recipe["batch_size"], recipe["steps"]) == (7, 70)


def test_settings_that_would_be_overruled_are_refused(refused):
    assert "epochs=3 and steps=70" in refused("train", "system=finetune", "scale.recipe.steps=70")
    assert "takes a path" in refused("train", "cache_dir=false")
    assert "Leave out the +" in refused("train", "+data.split_seed=2")


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "by_file"), [("disabled", False), ("offline", True)])
def test_wandbs_own_mode_is_followed(mode, by_file, tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "WANDB_MODE"}
    environment |= {"WANDB_CONFIG_DIR": str(tmp_path)} | ({} if by_file else {"WANDB_MODE": mode})
    (tmp_path / "settings").write_text("[default]\n" + f"mode = {mode}\n" * by_file)
    settings = {"name": "wandb", "offline": False, "project": "p", "entity": None, "group": None}
    tracker = f"Tracker({settings}, Path('.'), 'a', None, {{}}, Cache('.'))"
    code = f"from lid.training.tracking import *; {tracker}.close(True)"
    subprocess.run([sys.executable, "-c", code], env=environment, cwd=tmp_path, check=True, timeout=120)
    assert len([*tmp_path.glob("wandb/*run-*")]) == (mode == "offline")


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        ("cv/de/wav/a mls/fr/wav/b ted/de/wav/c", {"language": "de", "source": "cv", "speaker": ""}),
        (
            "radio/German/train/ann/a web/French/test/bob/b",
            {"language": "German", "speaker": "radio/German/ann"},
        ),
        ("de/wav/a fr/wav/b", {"language": "de", "speaker": ""}),
        ("de/ann/a fr/bob/b", {"language": "de", "speaker": "de/ann"}),
        ("de/ab/a fr/it/b", {"language": "de", "speaker": "de/ab"}),
        ("north/s1/a south/s2/b", {"language": "north"}),
    ],
)
def test_the_level_of_folders_that_names_languages_is_found(paths, expected):
    assert folder_rows([*map(Path, paths.split())])[0].items() >= expected.items()


def test_two_levels_of_languages_are_refused():
    with pytest.raises(lid.LidError, match="Rename one level"):
        folder_rows([*map(Path, ["en/de/a", "en/fr/b", "es/de/c"])])
