"""Runs on a real Slurm, each on a private cluster of its own, against the same run with no cluster."""

import os
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
from builders import ROOT, TINY

from lid.cli.main import main
from lid.evaluation.score_files import Scores
from lid.pipeline.cache.entries import Cache
from lid.pipeline.config.settings import DataSettings
from lid.pipeline.corpus.opening import open_corpus

SCRIPT = Path(__file__).with_name("private_slurm.py")
OBSTACLE = runpy.run_path(str(SCRIPT))["obstacle"]()
pytestmark = [pytest.mark.slow, pytest.mark.skipif(bool(OBSTACLE), reason=OBSTACLE)]

EXAMPLE = shlex.quote(str(ROOT / "examples" / "train.sbatch"))
SYSTEM = [*TINY, "frontend=mfcc", "trainer.accelerator=cpu"]
# Long enough to interrupt, though not to be saved by the usual clock.
SLOW = ["system=x-post", "scale.recipe.epochs=12", "scale.recipe.patience=12", "trainer.save_seconds=0"]
# Slurm keeps a requeued job back for two minutes, unless it is told otherwise.
HELPERS = """
logged() { until grep -rqs --include='*.out' --include='*.err' "$1" .; do sleep 0.1; done; }
restart() {
    until squeue --noheader --states=PENDING | grep -q .; do sleep 0.2; done
    sleep 3
    scontrol update JobId=1 StartTime=now
}
"""


@pytest.fixture
def slurm(tmp_path):
    """Runs a shell script in the test's folder, with a cluster up."""

    def run(script):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [sys.executable, SCRIPT, "timeout", "1500", "bash", "-c", HELPERS + script]
        environment = os.environ | {"PATH": path, "OMP_NUM_THREADS": "1"}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        logs = [file.read_text() for kind in ("out", "err") for file in tmp_path.rglob(f"*.{kind}")]
        return done.returncode, "".join([done.stdout, done.stderr, *logs])

    return run


@pytest.fixture(scope="module")
def corpus():
    """Large enough for each of two ranks to have shards and batches of its own."""
    return open_corpus(DataSettings(manifest=None, demo_clips=3), Cache(None))


@pytest.fixture
def arguments(manifest, tmp_path):
    """Quoted for the shell. The cache is empty, so that the cluster does all of the work."""
    return lambda *more: shlex.join([*SYSTEM, manifest(), f"cache_dir={tmp_path / 'cache'}", *more])


@pytest.fixture
def assert_as_plain(manifest, tmp_path):
    def check(folder, *overrides, tolerance):
        plain = tmp_path / "plain"
        places = [f"output_dir={plain}", f"cache_dir={plain}"]
        assert main(["train", *SYSTEM, manifest(), *overrides, *places]) == 0
        found, expected = (Scores.read(run / "scores.tsv") for run in (tmp_path / folder, plain))
        assert found.ids == expected.ids
        assert np.ptp(expected.values) > 100 * tolerance
        print(f"Largest difference: {np.abs(found.values - expected.values).max():.1e}")
        np.testing.assert_allclose(found.values, expected.values, atol=tolerance, rtol=0)

    return check


@pytest.mark.parametrize("tasks", ["--ntasks-per-node=2", "--nodes=2"])
def test_two_tasks_of_the_example_give_the_plain_result(slurm, arguments, assert_as_plain, tasks):
    status, log = slurm(f"sbatch --wait {tasks} {EXAMPLE} {arguments()}")
    assert status == 0, log
    assert log.count("Saved") == 1
    assert_as_plain("runs/1", tolerance=2e-3)


def test_torchrun_within_srun_gives_the_plain_result(slurm, arguments, assert_as_plain):
    torchrun = "srun --ntasks=1 torchrun --nproc-per-node=2 -m lid train"
    status, log = slurm(f"{torchrun} trainer=ddp {arguments('output_dir=run')}")
    assert status == 0, log
    assert_as_plain("run", tolerance=2e-3)


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ("srun -n 2 lid train", "srun --nodes=1 --ntasks=1 --ntasks-per-node=1, or set trainer.devices=2"),
        ("srun -n 1 lid train trainer=ddp", "srun --nodes=1 --ntasks=2 --ntasks-per-node=2"),
    ],
)
def test_the_wrong_tasks_get_one_message_with_the_right_flags(slurm, command, remedy):
    status, log = slurm(command)
    assert status == 1
    assert log.count("Error: ") == log.count(remedy) == 1, log
    assert "Traceback" not in log


def test_a_requeued_job_carries_on_to_the_plain_result(slurm, arguments, assert_as_plain):
    status, log = slurm(f"""
        sbatch --wait {EXAMPLE} {arguments(*SLOW)} &
        logged "epoch 2:"
        scancel --batch --signal=USR1 1  # as the time limit does
        restart
        wait $!
    """)
    assert status == 0, log
    assert "resuming after epoch" in log
    assert_as_plain("runs/1", *SLOW, tolerance=0)


def test_a_submitit_sweep_gives_the_plain_results(slurm, arguments, assert_as_plain, tmp_path):
    sweep = [
        "cluster=slurm",
        "hydra/launcher=submitit_slurm",
        "system=i-cosine,i-gaussian",
        "output_dir=sweep",
    ]
    status, log = slurm(f"lid train -m {arguments(*sweep)}")
    assert status == 0, log
    assert len((tmp_path / "sweep" / "summary.tsv").read_text().splitlines()) == 3
    assert_as_plain("sweep/0-i-cosine", "system=i-cosine", tolerance=1e-4)
    assert_as_plain("sweep/1-i-gaussian", "system=i-gaussian", tolerance=1e-4)


def test_submitit_requeues_two_tasks_to_the_result_of_unbroken_ones(slurm, arguments, tmp_path):
    sweep = ["cluster=slurm", "hydra/launcher=submitit_slurm", "trainer=ddp", "output_dir=sweep"]
    unbroken = arguments(*SLOW, "trainer=ddp", "output_dir=whole", "cache_dir=whole")
    status, log = slurm(f"""
        lid train -m {arguments(*SLOW, *sweep)} &
        logged "epoch 2:"
        scancel --signal=USR2 1  # as the time limit does
        restart
        wait $! && sbatch --wait --ntasks=2 --wrap {shlex.quote(f"lid train {unbroken}")}
    """)
    assert status == 0, log
    assert "resuming after epoch" in log
    requeued, whole = (Scores.read(tmp_path / run / "scores.tsv") for run in ("sweep/0-x-post", "whole"))
    np.testing.assert_array_equal(requeued.values, whole.values)


def test_an_array_of_three_shards_labels_as_a_plain_run_does(slurm, manifest, tmp_path):
    model = ROOT / "tests" / "fixtures" / "ivector.ckpt"
    label = ["identify", "--model", str(model), "--manifest", manifest().partition("=")[2], "--output"]
    status, log = slurm(
        f"sbatch --wait --array=0-2 --wrap {shlex.quote(shlex.join(['lid', *label, 'array']))}"
    )
    assert status == 0, log
    assert main([*label, str(tmp_path / "plain")]) == 0
    array, plain = (pandas.read_table(tmp_path / run / "results.tsv") for run in ("array", "plain"))
    assert plain["identified"].nunique() > 1
    print(f"Largest difference: {(array['probability'] - plain['probability']).abs().max():.1e}")
    pandas.testing.assert_frame_equal(array, plain, atol=1e-3)
    assert len(list(tmp_path.glob("slurm-*.out"))) == 3
