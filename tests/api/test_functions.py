"""``lid.train``, ``lid.evaluate`` and ``lid.extract``, as a notebook calls them."""

import json
import logging
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import hydra
import numpy as np
import pandas
import pytest
import torch
from builders import TINY
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

import lid
from lid.api.arguments import override_list
from lid.training.modules import GradientModule

DEMO = ["data.demo_clips=1", *TINY]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return lid.train(output_dir=tmp_path_factory.mktemp("api") / "a run, [ü] ${x}", overrides=DEMO)


def rows_of(corpus):
    return [dict(zip(corpus.columns, cells)) for cells in zip(*corpus.columns.values())]


def test_the_function_and_the_command_give_the_same_scores(train, manifest, tmp_path):
    own_cache = f"cache_dir={tmp_path / 'cache'}"  # so that each fits its own stages
    folder = train("system=i-dnn", "frontend=mfcc", manifest())
    run = lid.train(
        tmp_path / "corpus.tsv", "i-dnn", output_dir=tmp_path, overrides=[*TINY, "frontend=mfcc", own_cache]
    )
    assert (run.folder / "scores.tsv").read_text() == (folder / "scores.tsv").read_text()
    assert run.metrics == json.loads((folder / "metrics.json").read_text())


def test_a_run_has_its_model_and_figures(run, corpus):
    assert run.folder.name == "a run, [ü] ${x}"
    assert run.model.identify(corpus["path"][0]).language in run.model.languages
    assert run.metrics["trials"] == len(corpus.split("test"))
    assert run.dev_metrics["trials"] == len(corpus.split("dev"))


def test_rows_in_memory_are_a_corpus(run, corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [row | {"path": Path(os.path.relpath(row["path"]))} for row in rows_of(corpus)]
    frame = pandas.DataFrame(rows).assign(channel=[0, *[None] * (len(rows) - 1)])
    for data in (rows, frame):
        again = lid.train(data, overrides=TINY)
        assert again.folder.parent == tmp_path / "runs"
        assert again.metrics["cross_entropy"] == pytest.approx(run.metrics["cross_entropy"], abs=1e-4)


def test_evaluate_and_extract_leave_no_files_unless_asked(run, corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    rows = rows_of(corpus)
    metrics = lid.evaluate(run.model, rows, overrides={"resamples": 0, "conditions": {"durations": []}})
    assert metrics["cross_entropy"] == pytest.approx(run.metrics["cross_entropy"], abs=1e-4)
    scores = lid.extract(run.model, [{"path": row["path"], "id": row["id"]} for row in rows[:3]], "scores")
    assert list(scores) == corpus["id"][:3]
    expected = run.model.identify(rows[0]["path"]).log_likelihoods
    np.testing.assert_allclose(scores[rows[0]["id"]], list(expected.values()), atol=2e-3)
    assert list(tmp_path.iterdir()) == []

    kept = lid.extract(run.folder / "model.ckpt", rows[:3], output_dir="x", overrides={"format": "ark"})
    assert (tmp_path / "x" / "embeddings.scp").exists()
    np.testing.assert_array_equal(kept[rows[0]["id"]], lid.extract(run.model, rows[:3])[rows[0]["id"]])


def test_a_corpus_may_spell_a_language_otherwise_than_the_model(run, corpus):
    rows = [row | {"language": row["language"].replace("de", "German")} for row in rows_of(corpus)]
    metrics = lid.evaluate(run.model, rows, overrides=["resamples=0", "conditions=none"])
    assert metrics["trials"] == run.metrics["trials"]
    assert metrics["cross_entropy"] == pytest.approx(run.metrics["cross_entropy"], abs=1e-4)


def test_score_files_are_evaluated(run):
    files = {"scores": run.folder / "scores.tsv", "key": run.folder / "key.tsv", "resamples": 0}
    assert lid.evaluate(overrides=files)["accuracy"] == run.metrics["accuracy"]


def process_state():
    return {
        "folder": os.getcwd(),
        "environment": dict(os.environ),
        "logging": (list(logging.root.handlers), logging.getLogger("pytorch_lightning").level),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "threads": (threading.active_count(), torch.get_num_threads()),
        "random": (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()),
        "flags": (torch.backends.cudnn.benchmark, torch.get_default_dtype(), torch.is_grad_enabled()),
        "precision": torch.get_float32_matmul_precision(),
        "hydra": (
            GlobalHydra.instance().hydra,
            hydra.version.getbase(),
            OmegaConf.create({"a": "${now:x}"}).a,
        ),
    }


def test_the_process_is_left_as_found(tmp_path, monkeypatch, request):
    (tmp_path / "mine.yaml").write_text("answer: 42")
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    logging.getLogger("pytorch_lightning").setLevel(logging.INFO)
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.float64)
    overrides = [*DEMO, "seed=11", "system.members=[i-dnn]", "calibration=scale"]
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.2"), torch.no_grad():
        OmegaConf.register_new_resolver("now", lambda _: "the caller's", replace=True)
        before = process_state()
        lid.train(system="fusion", output_dir=tmp_path, overrides=overrides)
        assert process_state() == before
        assert hydra.compose("mine").answer == 42


def test_an_interrupt_does_not_end_the_process(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(GradientModule, "training_step", interrupt)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        lid.train(system="i-dnn", output_dir=tmp_path, overrides=[*DEMO, "scale.dnn_hidden=[3]"])
    assert signal.getsignal(signal.SIGINT) == handler


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"system": "x-pots"}, "Did you mean x-post"),
        ({"overrides": ["sead=1"]}, "'sead' is not a setting"),
        ({"overrides": ["--help"]}, "Check the overrides"),
        ({"overrides": ["seed=1,2"]}, "seed=1,2"),
        ({"overrides": "seed=1"}, "Give a list"),
        ({"overrides": {"seed": "one"}}, "seed='one' is refused"),
        ({"overrides": {"seed": object()}}, "cannot be a setting"),
        ({"overrides": ["phones=archive"]}, "phones.path needs a value"),
        ({"system": "lstm", "overrides": ["system=hgru"]}, "both as an argument and in overrides"),
        ({"data": "nowhere.tsv"}, "no such file"),
        ({"data": ""}, "Give a path"),
        ({"data": []}, "no rows"),
        ({"data": 3}, "of type int"),
        ({"data": ["a.wav"]}, r"data\[0\] is of type str"),
        ({"data": [{"path": "a.wav"}]}, "language"),
        ({"data": [{"audio": np.zeros(9), "language": "de"}]}, "must name audio files"),
        ({"config_dir": "nowhere"}, "no such folder"),
    ],
)
def test_a_mistake_is_a_lid_error(arguments, cause, tmp_path):
    with pytest.raises(lid.LidError, match=cause):
        lid.train(output_dir=tmp_path, **arguments)


def test_a_model_must_be_one(run):
    with pytest.raises(lid.LidError, match="Give a path"):
        lid.evaluate(run)
    with pytest.raises(lid.LidError, match="has no attention"):
        lid.extract(run.model, what="attention")


scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()


@given(st.recursive(scalars, st.lists, max_leaves=5))
def test_a_mappings_values_reach_hydra_unchanged(value):
    (override,) = override_list({"a": {"b": value}})
    parsed = OverridesParser.create().parse_override(override)
    assert (parsed.key_or_group, parsed.value()) == ("a.b", value)


def test_importing_lid_imports_neither_torch_nor_hydra():
    code = "import lid, sys; assert 'train' in dir(lid); assert not {'torch', 'hydra'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
