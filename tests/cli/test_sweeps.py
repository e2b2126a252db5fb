"""From a sweep to a table: seeds, curves, warm starts and search."""

import csv
import json
import shutil
from collections import defaultdict

import numpy as np
import pytest
import torch
from builders import TINY

import lid
from lid.cli.main import main
from lid.evaluation.metrics import Trials
from lid.evaluation.seeds import seeded_difference
from lid.pipeline.cache.entries import Cache
from lid.training.step import TrainStep
from lid.training.tracking import Tracker

QUICK = ["data.demo_clips=1", *TINY, "resamples=0"]


def read(path):
    return json.loads(path.read_text())


@pytest.fixture(scope="module")
def sweep(tmp_path_factory, whisper_folder):
    folder = tmp_path_factory.mktemp("sweep")
    swept = ["system=x-post,i-lda-dnn", "seed=0,1", f"frontend.model={whisper_folder}"]
    assert main(["train", "-m", *swept, *QUICK, f"output_dir={folder}"]) == 0
    return folder


def test_a_sweep_over_systems_takes_their_front_ends_settings(sweep, whisper_folder):
    chain = lid.load(sweep / "3-i-lda-dnn" / "model.ckpt").engine.chain
    assert chain.nodes["features"].settings["model"] == str(whisper_folder)


def test_a_slip_in_a_sweep_is_still_refused(refused):
    assert "frontend.modle" in refused("train", "-m", "system=x-post,hgru", "frontend.modle=a")


def test_a_setting_of_another_front_end_is_refused_outside_a_sweep(refused):
    assert "would change nothing" in refused("train", "system=i-gaussian", "+frontend.model=a")


def test_the_seeds_of_a_sweep_become_one_row(sweep, tmp_path):
    tables = [f"--table={tmp_path / name}" for name in ("t.csv", "t.md", "t.TEX")]
    assert main(["compare", str(sweep), f"--output={tmp_path / 'c.html'}", "--resamples=50", *tables]) == 0
    costs = [read(folder / "metrics.json")["cprimary"] for folder in sorted(sweep.glob("*-*"))]
    first, second = csv.DictReader((tmp_path / "t.csv").read_text().splitlines())
    assert (first["system"], second["system"], second["seeds"]) == ("x-post", "i-lda-dnn", "2")
    assert float(first["cprimary"]) == pytest.approx(np.mean(costs[:2]), abs=1e-5)
    assert float(second["cprimary_deviation"]) == pytest.approx(np.std(costs[2:], ddof=1), abs=1e-5)
    difference = np.mean(costs[2:]) - np.mean(costs[:2])
    assert float(second["cprimary_difference"]) == pytest.approx(difference, abs=1e-5)
    assert len((tmp_path / "t.md").read_text().splitlines()) == 4
    assert r"\% $\pm$ " in (tmp_path / "t.TEX").read_text()
    assert 'id="systems"' in (tmp_path / "c.html").read_text()


def test_runs_with_other_settings_stay_apart_and_their_names_stay_text(sweep, tmp_path):
    for name, extra in (("a", "x=1"), ("b", r"x=|\input{b}_%")):
        shutil.copytree(sweep / "0-x-post", tmp_path / "runs" / name)
        facts = read(tmp_path / "runs" / name / "training.json")
        facts["overrides"] += [extra, f"seed={ord(name)}"]
        (tmp_path / "runs" / name / "training.json").write_text(json.dumps(facts))
    tables = [f"--table={tmp_path / name}" for name in ("t.md", "t.tex")]
    assert (
        main(["compare", str(tmp_path / "runs"), f"--output={tmp_path / 'c.html'}", "--resamples=5", *tables])
        == 0
    )
    assert r"x-post x=\|\\input{b}\_% | 1 |" in (tmp_path / "t.md").read_text()
    assert r"x=\textbar{}\textbackslash{}input\{b\}\_\% & 1" in (tmp_path / "t.tex").read_text()


def test_the_interval_covers_the_luck_of_the_seed():
    """Two systems that are equal on average, while each seed has a skill of its own."""
    random = np.random.default_rng(0)
    labels = np.arange(300) % 2
    speakers = [str(number) for number in range(300)]

    def seeds():
        skills = random.uniform(0.3, 2.5, 3)
        return [Trials(skill * np.eye(2)[labels] + random.normal(size=(300, 2)), labels) for skill in skills]

    found = [seeded_difference(seeds(), seeds(), speakers, 10)["accuracy"]["differs"] for _ in range(60)]
    assert np.mean(found) <= 0.1  # resampling speakers alone says so two times in three
    sure = [Trials(5 * np.eye(2)[labels] + random.normal(size=(300, 2)), labels) for _ in range(3)]
    weak = [Trials(np.eye(2)[labels] + random.normal(size=(300, 2)), labels) for _ in range(3)]
    assert seeded_difference(weak, sure, speakers, 50)["accuracy"]["differs"]


def test_the_report_shows_the_curve_and_the_kept_epoch(sweep):
    stage = read(sweep / "0-x-post" / "training.json")["stages"][1]
    losses = [record["dev_loss"] for record in stage["history"]]
    assert stage["kept_epoch"] == 1 + np.argmin(losses)
    assert "Learning curve of xvector" in (sweep / "0-x-post" / "report.html").read_text()


def test_wandb_sums_a_stage_up_by_its_kept_epoch_and_gets_tables(sweep, tmp_path):
    from lid.evaluation.run import Run

    settings = {"name": "wandb", "offline": True, "project": "p", "entity": None, "group": None}
    tracker = Tracker(settings, tmp_path, "run", None, {}, Cache(tmp_path))
    history = [{"epoch": 1, "dev_loss": 0.5}, {"epoch": 2, "dev_loss": 0.9}]
    for record in history:
        tracker.log("net", record)
    tracker.kept("net", history[0])
    tracker.results("test", Run.load(sweep / "0-x-post"))
    assert tracker.logger.experiment.summary["net/dev_loss"] == 0.5
    tracker.close(True)
    tables = {
        path.name.split("_0")[0].rsplit("_", 2)[0]: read(path) for path in tmp_path.rglob("*.table.json")
    }
    assert {"confusion_matrix", "by_language", "by_duration"} <= tables.keys()
    assert sum(row[1] for row in tables["by_language"]["data"]) == 10


def test_a_sweep_of_evaluations_gets_a_summary(model, manifest, tmp_path):
    arguments = [f"checkpoint={model}", manifest(), "conditions=none", "resamples=0", "min_probability=0,1"]
    assert main(["evaluate", "-m", *arguments, f"output_dir={tmp_path / 'out'}"]) == 0
    lax, strict = csv.DictReader((tmp_path / "out" / "summary.tsv").read_text().splitlines(), delimiter="\t")
    assert (lax["overrides"], float(lax["withheld"])) == ("min_probability=0", 0)
    assert float(strict["withheld"]) > 0
    assert lax["test accuracy"] == strict["test accuracy"]


def weights(folder, stage):
    return lid.load(folder / "model.ckpt").engine.chain.nodes[stage].stage.state_dict()


def test_a_warm_start_takes_all_but_the_heads_for_other_languages(
    sweep, train, corpus, manifest, whisper_folder
):
    earlier = sweep / "0-x-post"
    fewer = corpus.where(language != corpus["language"][0] for language in corpus["language"])
    frozen = [
        "system=x-post",
        f"frontend.model={whisper_folder}",
        "scale.recipe.learning_rate=1e-9",
        "seed=5",
    ]
    warm = train(*frozen, manifest(fewer), f"init={earlier / 'model.ckpt'}")
    layer = "extractor.segment.weight"
    torch.testing.assert_close(weights(warm, "xvector")[layer], weights(earlier, "xvector")[layer])
    projection, network, calibration = read(warm / "training.json")["stages"]
    torch.testing.assert_close(weights(warm, projection["stage"]), weights(earlier, projection["stage"]))
    assert "new for these languages: heads" in network["notes"]["warm_start"]
    assert "warm_start" not in calibration["notes"]
    cold = train(*frozen, manifest(fewer))
    assert not torch.allclose(weights(cold, "xvector")[layer], weights(earlier, "xvector")[layer], atol=1e-3)


def test_a_network_that_knew_the_languages_goes_on_at_a_tenth_of_the_rate(train, monkeypatch):
    rates = defaultdict(list)
    call = TrainStep.__call__
    monkeypatch.setattr(
        TrainStep, "__call__", lambda step, batch, rate: rates[step].append(rate) or call(step, batch, rate)
    )
    network = ["system=x-post", "frontend=mfcc", "scale.recipe.learning_rate=0.005", "test=false"]
    fewer = train(*network, "data.held_out=[de]")
    every = train(*network, f"init={fewer / 'model.ckpt'}")
    train(*network, "data.held_out=[de]", f"init={every / 'model.ckpt'}")
    assert [*map(max, rates.values())] == pytest.approx([0.005, 0.005, 0.0005])


def test_em_goes_on_from_a_warm_start(train):
    first = train()
    cold, warm = (
        read(run / "training.json")["stages"][0] for run in (first, train(f"init={first / 'model.ckpt'}"))
    )
    assert warm["history"][0]["objective"] > cold["history"][-1]["objective"]


def test_a_warm_start_says_what_it_cannot_take(train, refused, capsys):
    init = f"init={train() / 'model.ckpt'}"
    assert "no network or EM stage" in refused("train", *QUICK, "system=x-post", init)
    train("scale.ivector.rank=7", init)
    assert "Stage 'ivector' does not start from" in capsys.readouterr().err


def test_optuna_is_given_a_dev_figure_and_no_test_is_scored(tmp_path):
    search = ["search=optuna", "search.trials=3", "metric=accuracy", "scale.ivector.rank=range(2,12)"]
    settings = [setting for setting in QUICK if not setting.startswith("scale.ivector.rank")]
    assert main(["train", "-m", *settings, *search, f"output_dir={tmp_path}"]) == 0
    dev = [read(path)["dev"]["accuracy"] for path in tmp_path.glob("*/training.json")]
    assert len(dev) == 3
    assert f"best_value: {max(dev)}" in (tmp_path / "optimization_results.yaml").read_text()
    assert not list(tmp_path.glob("*/metrics.json"))
