import json
import os
import shutil

import pytest
import torch
from builders import ROOT, TINY
from hypothesis import settings
from tones import PITCHES, Pitch, planted_model

from lid.audio.feed.batching import BatchPolicy
from lid.cli.main import main
from lid.corpora.tables import write_table
from lid.pipeline.cache.entries import Cache
from lid.pipeline.config.settings import DataSettings
from lid.pipeline.corpus.opening import open_corpus

# Set before the hub's client is imported: a test that reaches for a real model fails, cached or not.
os.environ |= {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(ROOT / "tests" / "no-models")}

# HYPOTHESIS_PROFILE=fuzz turns the property tests into a fuzz run.
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.register_profile("fuzz", max_examples=1500, deadline=None, database=None)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("LID_SLOW"):
        pytest.skip("takes minutes; run './run slow', or set LID_SLOW=1")


@pytest.fixture(scope="session", autouse=True)
def _environment(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LID_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("WANDB_MODE", "offline")
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        yield


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def corpus(_environment):
    """The demo corpus at its smallest: 35 train, 10 dev and 10 test clips."""
    return open_corpus(DataSettings(manifest=None, demo_clips=1), Cache(None))


@pytest.fixture
def manifest(corpus, tmp_path):
    """Writes the demo corpus, or a changed one, as a manifest and gives the override that names it."""

    def write(changed=corpus):
        write_table(tmp_path / "corpus.tsv", list(changed.columns), zip(*changed.columns.values()))
        return f"data.manifest={tmp_path / 'corpus.tsv'}"

    return write


@pytest.fixture(scope="session")
def train(tmp_path_factory, _environment):
    """Trains at tiny sizes, once for each list of overrides, and gives the run's folder."""
    folders = {}

    def run(*overrides):
        if overrides not in folders:
            folder = tmp_path_factory.mktemp("run")
            assert main(["train", "data.demo_clips=1", *TINY, *overrides, f"output_dir={folder}"]) == 0
            folders[overrides] = folder
        return folders[overrides]

    return run


@pytest.fixture(scope="session")
def model(train):
    """An i-vector checkpoint that knows the demo's languages well."""
    return (
        train("data.demo_clips=3", "scale.ubm={components:32,passes:3}", "scale.ivector.rank=30")
        / "model.ckpt"
    )


@pytest.fixture
def refused(capsys, tmp_path):
    """Runs a command that must fail with a short message, and gives that message."""

    def run(command, *arguments):
        hydra = [f"output_dir={tmp_path / 'out'}"] if command in ("train", "evaluate", "extract") else []
        capsys.readouterr()
        assert main([command, *hydra, *map(str, arguments)]) == 1
        error = capsys.readouterr().err
        assert "Traceback" not in error
        message = error[error.index("Error: ") :]
        assert message.count("\n") <= 2
        return message

    return run


@pytest.fixture(scope="session")
def whisper_folder():
    return ROOT / "tests" / "fixtures" / "whisper"


@pytest.fixture(scope="session")
def writing_whisper(whisper_folder, tmp_path_factory):
    """The same Whisper with a vocabulary: token 18 ends a transcript, and those before it are letters."""
    folder = shutil.copytree(whisper_folder, tmp_path_factory.mktemp("writing") / "whisper")
    generation = json.loads((folder / "generation_config.json").read_text())
    generation |= {"eos_token_id": 18, "task_to_id": {"transcribe": 9}, "no_timestamps_token_id": 10}
    generation |= {"suppress_tokens": [1, 9], "begin_suppress_tokens": [18]}
    (folder / "generation_config.json").write_text(json.dumps(generation))
    (folder / "vocab.json").write_text(
        json.dumps({letter: at for at, letter in enumerate("Ġetaoinshrdlucmfwy")})
    )
    return folder


@pytest.fixture
def planted(monkeypatch):
    return planted_model(monkeypatch, Pitch, tuple(PITCHES))


@pytest.fixture
def gpu_batches(monkeypatch):
    """A function after whose call a CPU is given the batches of a GPU."""
    return lambda: monkeypatch.setattr(
        "lid.core.batching.batch_policy", lambda device: BatchPolicy.for_gpu(80 << 30)
    )
