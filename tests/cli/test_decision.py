"""``lid evaluate`` measures what ``lid identify`` prints."""

import json

import numpy as np
import pytest
import torch
from builders import ROOT
from scipy.stats import binomtest

import lid
from lid.cli.main import main
from lid.evaluation.bootstrap import intervals, share_bounds
from lid.evaluation.decisions import by_threshold
from lid.evaluation.metrics import Trials
from lid.evaluation.run import Run
from lid.evaluation.score_files import Scores


@pytest.mark.parametrize(
    "choices", [{}, {"min_probability": 0.97}, {"listen": 1}, {"listed": 2}, {"shares": 3}]
)
def test_the_decision_is_what_identify_gives(choices, model, corpus, manifest):
    loaded = lid.load(model)
    if "listed" in choices:
        choices = {"languages": loaded.languages[:2]}
    elif "shares" in choices:
        choices = {"prior": dict(zip(loaded.languages, [1.0, 1e-9, 5.0])), "force": True}
    quick = {"conditions": "none", "resamples": 0, "data.split": "all"}
    path = manifest().partition("=")[2]
    metrics = lid.evaluate(model, path, overrides=quick | choices)
    answers = [result.language for result in loaded.identify_many(corpus["path"], **choices)]
    right = np.mean([answer == language for answer, language in zip(answers, corpus["language"])])
    withheld = np.mean([answer is None for answer in answers])
    decision = metrics["decision"]
    assert [decision[name] for name in ("right", "withheld", "wrong")] == pytest.approx(
        [right, withheld, 1 - right - withheld]
    )
    plain = lid.evaluate(model, path, overrides=quick)
    assert metrics["cprimary"] == plain["cprimary"]
    assert bool(choices) == (decision["curve"] != plain["decision"]["curve"])


def test_an_unsure_answer_is_withheld_with_its_reason(model, corpus, capsys):
    loaded = lid.load(model)
    plain = loaded.identify(corpus["path"][0], listen=1)
    assert loaded.identify(corpus["path"][0], listen=1, min_probability=plain.probability) == plain
    assert main(["identify", f"--model={model}", "--listen=1", "--min-probability=1", corpus["path"][0]]) == 0
    assert capsys.readouterr().out.endswith("none: unsure\n")
    with pytest.raises(lid.LidError, match="from 0 to 1"):
        loaded.identify(corpus["path"][0], min_probability=95)


def test_a_threshold_is_named_only_where_the_clips_can_show_it():
    probabilities = np.linspace(1, 0.5, 200)
    found = by_threshold(probabilities, np.arange(200) < 100, 400)["min_probability_for"]
    kept = round(400 * found["0.95"]["coverage"])
    assert probabilities[kept - 1] == found["0.95"]["min_probability"]
    assert (
        binomtest(100, kept, 0.95, "greater").pvalue < 0.05 < binomtest(100, kept + 1, 0.95, "greater").pvalue
    )
    assert found["0.99"] is None
    assert by_threshold(np.zeros(0), np.zeros(0, bool), 5)["curve"] == []


def test_fifteen_right_answers_do_not_prove_a_perfect_system():
    labels = np.arange(15) % 3
    found = intervals(Trials(9.0 * np.eye(3)[labels], labels), [*map(str, range(15))], 50)
    assert found["accuracy"] == pytest.approx([0.025 ** (1 / 15), 1])
    assert found["cprimary"][1] > 0.2
    assert share_bounds(3, 10) == pytest.approx(tuple(binomtest(3, 10).proportion_ci()))


def test_a_cut_stands_beside_the_same_clips_whole():
    """The long clips are the easy ones, so their cuts beat the whole corpus and still lose to themselves."""
    ids = list("abcdef")
    whole = Scores(ids, ["x", "y"], np.eye(2)[[0, 1, 0, 1, 1, 0]])
    cut = Scores(ids[:4], ["x", "y"], np.eye(2)[[0, 1, 0, 0]])
    run = Run(
        "r", whole, {"segmentid": ids, "language": list("xyxyxy")}, conditions={"3s": cut, "telephone": whole}
    )
    run.measure(20)
    assert run.metrics["conditions"]["3s"]["accuracy"] > run.metrics["accuracy"]
    (matched,) = run.metrics["matched_durations"].values()
    assert (matched["whole"]["trials"], matched["whole"]["accuracy"]) == (4, 1)
    assert matched["cut_minus_whole"]["accuracy"]["difference"] == -0.25


def test_attention_is_drawn_for_the_clips_that_are_named(train, model, corpus, manifest, refused, tmp_path):
    test = corpus.split("test")
    given = [
        f"checkpoint={train('system=dnn-attention') / 'model.ckpt'}",
        manifest(),
        "conditions=none",
        "resamples=0",
    ]
    named = f"attention=['{test['id'][1]}','{test['path'][4]}']"
    assert main(["evaluate", *given, named, f"output_dir={tmp_path}"]) == 0
    assert (tmp_path / "report.html").read_text().count("Attention over a spectrogram") == 2
    assert "not among the evaluated clips" in refused("evaluate", *given, "attention=[absent]")
    assert "has no attention" in refused("evaluate", f"checkpoint={model}", manifest(), named)


def test_a_model_of_more_languages_is_fused_on_those_of_the_corpus(model, train, corpus, manifest):
    known = lid.load(model).languages
    fewer = corpus.where(language in known[1::2] for language in corpus["language"])
    fewer = fewer.with_columns(split=["train" if split == "train" else "dev" for split in fewer["split"]])
    folder = train(
        "system=fusion",
        f"system.members=['{model}']",
        "calibration.method=mean",
        "calibration.duration=none",
        manifest(fewer),
    )
    fused = lid.load(folder / "model.ckpt")
    assert fused.languages == known[1::2]
    own = lid.load(model).engine.chain
    audio = {"audio": lid.Batch.of_waveforms([torch.randn(16_000)], 16_000)}
    (raw,) = own.compute([own.roles["raw"]], audio)
    (chosen,) = fused.engine.chain.compute(["checkpoint-1/chosen"], audio)
    assert chosen.vectors.tolist() == raw.vectors[:, 1::2].tolist()


def test_a_ready_model_is_a_member(train, corpus, manifest, monkeypatch):
    monkeypatch.chdir(ROOT / "tests" / "fixtures")
    folder = train("system=fusion", "system.members=[ready-prior.ckpt,i-gaussian]")
    assert set(lid.load(folder / "model.ckpt").languages) == set(corpus["language"])
    assert json.loads((folder / "metrics.json").read_text())["trials"] == 10


def test_fuse_calibrates_the_scores_of_a_model_of_more_languages(tmp_path, capsys):
    random = np.random.default_rng(0)
    labels = np.arange(200) % 2
    ids = [f"s{number}" for number in range(200)]
    values = 20 * (np.eye(5)[labels] + random.normal(size=(200, 5)))
    Scores(ids, ["de", "en", "fr", "nl", "oos"], values).write(tmp_path / "scores.tsv")
    (tmp_path / "key.tsv").write_text(
        "segmentid\tlanguage\n"
        + "".join(f"{name}\t{['deu', 'English'][label]}\n" for name, label in zip(ids, labels))
    )
    files = [
        f"--dev={tmp_path / 'scores.tsv'}",
        f"--test={tmp_path / 'scores.tsv'}",
        f"--key={tmp_path / 'key.tsv'}",
    ]
    assert main(["fuse", *files, f"--output={tmp_path / 'out.tsv'}"]) == 0
    assert "left out 3 columns" in capsys.readouterr().err
    fused = Scores.read(tmp_path / "out.tsv")
    assert fused.languages == ["de", "en"]
    assert Trials(fused.values, labels).metrics()["cross_entropy"] < 0.8
