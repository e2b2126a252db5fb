"""Runs in processes of their own: several ranks, parallel jobs, kills and a full disk."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from builders import ROOT, TINY

from lid.cli.main import main
from lid.evaluation.score_files import Scores
from lid.pipeline.cache.entries import Cache
from lid.pipeline.config.settings import DataSettings
from lid.pipeline.corpus.opening import open_corpus

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")

RESUMABLE = ["trainer.accelerator=cpu", "trainer.save_seconds=0"]  # only a CPU repeats itself to the last bit
# Runs train, first in forked children that each die by SIGKILL at the given call of a function.
KILLER = """
import json, os, pkgutil, signal, sys
import lid.cli.train, torch
from lid.cli.main import main
torch.set_num_threads(1)
for target, name, call in json.loads(sys.argv[1]):
    if os.fork():
        assert os.waitstatus_to_exitcode(os.wait()[1]) == -signal.SIGKILL, name
        continue
    owner, calls = pkgutil.resolve_name(target), []
    original = getattr(owner, name)
    def deadly(*args, **kwargs):
        result = original(*args, **kwargs)
        calls.append(1)
        if len(calls) == call:
            os.kill(os.getpid(), signal.SIGKILL)
        return result
    setattr(owner, name, deadly)
    break
sys.exit(main(sys.argv[2:]))
"""


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options
    )


def weights(folder):
    return {stage["name"]: stage["weights"] for stage in torch.load(folder / "model.ckpt")["stages"]}


def places(folder):
    return f"cache_dir={folder / 'cache'}", f"output_dir={folder}"


@pytest.mark.slow
def test_a_killed_run_with_muon_and_distorted_crops_ends_as_an_unbroken_one(manifest, tmp_path):
    system = ["system=x-post", "frontend=fbank", "scale.recipe={epochs:null,steps:100,batch_size:4}"]
    arguments = ["train", *TINY, manifest(), "test=false", *RESUMABLE, *system]
    kills = [("lid.training.step:TrainStep", "update", 60)]
    broken = python("-c", KILLER, json.dumps(kills), *arguments, *places(tmp_path / "broken"))
    assert "xvector: resuming after epoch 1" in broken.stderr
    assert main([*arguments, *places(tmp_path / "whole")]) == 0
    torch.testing.assert_close(weights(tmp_path / "broken"), weights(tmp_path / "whole"), atol=0, rtol=0)


@pytest.mark.slow
def test_a_run_killed_at_every_step_ends_as_an_unbroken_one(manifest, tmp_path):
    system = ["system=i-blstm", "frontend=mfcc", "scale.recipe={epochs:3,batch_size:32}"]
    arguments = ["train", *TINY, manifest(), "test=false", *RESUMABLE, *system]
    kills = [
        ("lid.data.store:ShardWriter", "add", 4),
        ("lid.stages.ivector.total_variability:TotalVariability", "update", 2),
        ("lid.training.step:TrainStep", "update", 4),
        (
            "lid.core.checkpoint",
            "save_tensors",
            3,
        ),  # after blstm's and calibration's weights comes model.ckpt
    ]
    broken = python("-c", KILLER, json.dumps(kills), *arguments, *places(tmp_path / "broken"))
    assert broken.returncode == 0, broken.stderr
    assert "ivector: resuming after epoch 1" in broken.stderr
    assert "blstm: resuming after epoch 1" in broken.stderr
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        assert main([*arguments, *places(tmp_path / "whole")]) == 0
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(weights(tmp_path / "broken"), weights(tmp_path / "whole"), atol=0, rtol=0)


@pytest.mark.slow
def test_two_ranks_give_the_single_process_result(manifest, tmp_path):
    # Three clips a voice make an odd number of batches and of shards.
    data = manifest(open_corpus(DataSettings(manifest=None, demo_clips=3), Cache(None)))
    fusion = ["system=fusion", "system.members=[i-gaussian,x-post]", "frontend=mfcc", "calibration=scale"]
    arguments = [*TINY, data, *fusion, "trainer.accelerator=cpu"]
    done = python(ROOT / "train.py", *arguments, "trainer=ddp", *places(tmp_path / "two"))
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Saved") == 1
    assert main(["train", *arguments, "test=false", *places(tmp_path / "one")]) == 0
    one, two = weights(tmp_path / "one"), weights(tmp_path / "two")
    for name in ("i-gaussian-1/ubm", "i-gaussian-1/ivector"):
        torch.testing.assert_close(one[name], two[name], atol=2e-3, rtol=2e-3)
    model = f"checkpoint={tmp_path / 'two' / 'model.ckpt'}"
    assert main(["extract", model, data, "data.split=test", "what=scores", f"output_dir={tmp_path}"]) == 0
    divided, whole = Scores.read(tmp_path / "two" / "scores.tsv"), Scores.read(tmp_path / "scores.tsv")
    assert divided.ids == whole.ids
    np.testing.assert_allclose(divided.values, whole.values, atol=2e-3)


def test_a_lock_that_another_job_holds_is_not_an_error(tmp_path):
    cache, entry = Cache(tmp_path), tmp_path / "entry"
    with cache.locked(entry) as first, Cache(tmp_path).locked(entry, wait=False) as second:
        assert (first, second) == (True, False)
    with cache.locked(entry, wait=False) as later:
        assert later


def test_every_process_speaks_the_same_demo():
    code = "from lid.support.espeak import speak; print(speak('hush', 'en', 'f2', 170, 50)[0].tolist())"
    first = python("-c", code).stdout
    time.sleep(1)  # eSpeak's own seed is the clock's second
    assert len(first) > 1000
    assert python("-c", code).stdout == first


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_parallel_jobs_fit_a_shared_stage_once(launcher, manifest, tmp_path):
    sweep = ["-m", f"hydra/launcher={launcher}", "system=i-cosine,i-logreg", "test=false"]
    done = python(ROOT / "train.py", *sweep, *TINY, manifest(), *places(tmp_path))
    assert done.returncode == 0, done.stderr
    stages = [
        stage for path in tmp_path.glob("*/training.json") for stage in json.loads(path.read_text())["stages"]
    ]
    assert sorted(stage["reused"] for stage in stages if stage["stage"] == "ubm") == [False, True]
    assert len((tmp_path / "summary.tsv").read_text().splitlines()) == 3


def test_a_full_disk_is_a_message_and_leaves_the_earlier_model(train, refused, tmp_path):
    import resource

    (tmp_path / "out").mkdir()
    earlier = (train("test=false") / "model.ckpt").read_bytes()
    (tmp_path / "out" / "model.ckpt").write_bytes(earlier)
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) // 2, limits[1]))
    try:
        message = refused("train", *TINY, "data.demo_clips=1", "test=false")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert "Cannot write" in message
    assert (tmp_path / "out" / "model.ckpt").read_bytes() == earlier
    assert not list((tmp_path / "out").glob(".*"))


def test_a_folder_that_cannot_be_written(refused, tmp_path):
    (tmp_path / "file").touch()
    assert "Cannot write" in refused("train", f"cache_dir={tmp_path / 'file' / 'cache'}")
    assert "Not a directory" in refused("train", f"output_dir={tmp_path / 'file' / 'run'}")


def test_identify_imports_neither_lightning_nor_hydra():
    fixtures = ROOT / "tests" / "fixtures"
    code = "import sys; from lid.cli.main import main; main(sys.argv[1:]); print(*sys.modules)"
    modules = set(
        python(
            "-c", code, "identify", "--model", fixtures / "neural.ckpt", fixtures / "clip.flac"
        ).stdout.split()
    )
    assert "lid.stages.networks.hgru" in modules
    assert not modules & {"pytorch_lightning", "hydra", "sklearn", "transformers", "matplotlib"}
