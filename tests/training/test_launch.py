"""Tasks as launchers describe them, ranks that fail, and a command that is told to stop."""

import signal
import subprocess
import sys

import pytest
import torch
from builders import TINY

from lid.cli.main import main
from lid.pipeline.config.settings import TrainerSettings
from lid.pipeline.hardware import Hardware
from lid.support.errors import LidError
from lid.support.tasks import current_task
from lid.training import launch

posix = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")


def srun(per_node="2", tasks="2", nodes="gpu3", **more):
    step = {"NUM_TASKS": tasks, "TASKS_PER_NODE": per_node, "NODELIST": nodes, "ID": "0"}
    own = {"SLURM_PROCID": "1", "SLURM_LOCALID": "1", "SLURM_JOB_ID": "123456"}
    return {f"SLURM_STEP_{name}": value for name, value in step.items()} | own | more


TORCHRUN = {"RANK": "5", "LOCAL_RANK": "1", "WORLD_SIZE": "8", "LOCAL_WORLD_SIZE": "4"}
MASTER = {"MASTER_ADDR": "head", "MASTER_PORT": "29500"}


@pytest.mark.parametrize(
    ("nodes", "first"),
    [("gpu[07-09,12],big3", "gpu07"), ("a,b", "a"), ("r[1-2]n[03-04]", "r1n03"), ("big3,gpu[1-2]", "big3")],
)
def test_tasks_meet_on_the_first_node(nodes, first):
    task = current_task(1, srun("2(x2),1", "5", nodes))
    assert (task.address, task.per_node) == (first, (2, 2, 1))


def test_tasks_of_one_node_meet_on_loopback_and_each_step_has_its_own_port():
    steps = [{}, {"SLURM_STEP_ID": "1"}, {"SLURM_JOB_ID": "123457"}]
    tasks = [current_task(1, srun(**step)) for step in steps]
    assert {task.address for task in tasks} == {"127.0.0.1"}
    assert len({task.port for task in tasks}) == 3
    assert current_task(1, srun(**MASTER)).port == 29500


@pytest.mark.parametrize(
    "environment",
    [
        {},
        {"SLURM_NTASKS": "4", "SLURM_PROCID": "0"},
        srun("1", "1", SLURM_PTY_PORT="4000"),
        {"LOCAL_RANK": "0", "WORLD_SIZE": "1"},
    ],
    ids=["plain", "batch script", "srun --pty", "stray variables"],
)
def test_a_process_that_is_alone(environment):
    assert current_task(1, environment) is None


@pytest.mark.parametrize(
    ("environment", "devices", "nodes", "remedy"),
    [
        (srun("2(x2)", "4"), 2, 2, ""),
        (srun("3,1", "4"), 2, 2, "Use srun --nodes=2 --ntasks=4 --ntasks-per-node=2."),
        (srun("4", "4"), 2, 2, "trainer.devices=4 trainer.num_nodes=1."),
        (srun("1", "1") | TORCHRUN | MASTER, 4, 2, ""),
        (TORCHRUN | MASTER, 1, 1, "--nproc-per-node=1, or set trainer.devices=4 trainer.num_nodes=2."),
        ({"NODE_RANK": "1"} | MASTER, 4, 2, ""),
    ],
)
def test_tasks_must_match_the_settings(environment, devices, nodes, remedy):
    message = current_task(nodes, environment).mismatch(devices, nodes)
    assert message.endswith(remedy) if remedy else not message


@pytest.mark.parametrize(("environment", "cause"), [(TORCHRUN, "MASTER_ADDR is not set"), (srun("x"), "'x'")])
def test_an_unusable_environment_is_a_message(environment, cause):
    with pytest.raises(LidError, match=cause):
        current_task(1, environment)


def test_several_nodes_with_no_launcher_are_refused_at_once(refused):
    assert "srun --nodes=2 --ntasks-per-node=1" in refused("train", "trainer.num_nodes=2")


@pytest.mark.parametrize(
    ("cards", "environment", "expected"),
    [
        (2, {}, [0, 1]),
        (4, srun(), [1]),
        (1, srun(), [0]),
        (2, {"NODE_RANK": "1"} | MASTER, [0, 1]),
        (1, {}, None),
    ],
)
def test_each_rank_gets_a_card_of_its_own(monkeypatch, cards, environment, expected):
    trainer = TrainerSettings(devices=2, num_nodes=2 if "NODE_RANK" in environment else 1)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: cards)
    monkeypatch.setattr(launch, "pick_device", lambda name: torch.device("cuda", 0))
    monkeypatch.setattr(Hardware, "of", lambda trainer, device, cores: Hardware(device))
    task = current_task(trainer.num_nodes, environment)
    if expected is None:
        with pytest.raises(LidError, match="GPUs here number 1"):
            launch._own_ranks(task, trainer)
    else:
        assert [rank.hardware.device.index for rank in launch._own_ranks(task, trainer)] == expected


TWO_RANKS = """
import multiprocessing, os, signal, sys, time
import torch
from lid.pipeline import ranks
from lid.pipeline.config.settings import TrainerSettings
from lid.training.launch import launch

def work(hardware, fate):
    if ranks.rank() == 0 and fate == "raises":
        time.sleep(600)  # as deaf as a rank that is stuck in NCCL
    elif ranks.rank() == 0:
        ranks.sum_in_place(torch.ones(1))  # which fails too, once its peer is gone
    elif fate == "raises":
        raise ZeroDivisionError("the first real error")
    else:
        os.kill(os.getpid(), signal.SIGKILL)

if __name__ == "__main__":
    trainer = TrainerSettings(accelerator="cpu", devices=2, num_nodes=1, precision="32-true", workers=0)
    for fate in ("raises", "is killed"):
        try:
            launch(work, trainer, fate)
        except Exception as error:
            print(f"\\f{type(error).__name__}: {error}; left: {multiprocessing.active_children()}", end="\\f")
"""


@pytest.mark.slow
@posix
def test_the_first_failure_of_any_rank_is_reported_and_no_rank_is_left(tmp_path):
    (tmp_path / "ranks.py").write_text(TWO_RANKS)
    done = subprocess.run(
        [sys.executable, tmp_path / "ranks.py"], capture_output=True, text=True, timeout=400
    )
    raised, killed = done.stdout.split("\f")[1::2]  # torch 2.9 prints lines of its own between them
    assert raised.startswith("RankError: Rank 1 failed:\nTraceback")
    assert raised.endswith("ZeroDivisionError: the first real error; left: []")
    assert killed.startswith("LidError: Rank 1 was ended by signal 9")
    assert killed.endswith("left: []")
    assert "Traceback" not in done.stderr


@pytest.mark.slow
@posix
def test_sigterm_fails_the_command_and_the_same_command_ends_as_an_unbroken_one(manifest, tmp_path, capsys):
    recipe = [
        "trainer.accelerator=cpu",
        "trainer.save_seconds=0",
        "scale.recipe.epochs=15",
        "scale.recipe.patience=15",
    ]
    arguments = ["train", *TINY, manifest(), "system=x-post", "frontend=mfcc", "test=false", *recipe]
    broken, whole = ([f"{key}={tmp_path / name}" for key in ("cache_dir", "output_dir")] for name in "ab")
    threads = f"import torch; torch.set_num_threads({torch.get_num_threads()})"
    command = [sys.executable, "-c", f"{threads}; import runpy; runpy.run_module('lid', run_name='__main__')"]
    with subprocess.Popen([*command, *arguments, *broken], stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "epoch 2:" in line)
        process.send_signal(signal.SIGTERM)
        assert "Stopped by SIGTERM" in process.stderr.read()
        assert process.wait() == 143
    assert not (tmp_path / "a" / "model.ckpt").exists()
    assert main([*arguments, *broken]) == 0
    assert "resuming after epoch" in capsys.readouterr().err
    assert main([*arguments, *whole]) == 0
    resumed, unbroken = (torch.load(tmp_path / name / "model.ckpt")["stages"] for name in "ab")
    for one, other in zip(resumed, unbroken, strict=True):
        torch.testing.assert_close(one["weights"], other["weights"], atol=0, rtol=0)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
