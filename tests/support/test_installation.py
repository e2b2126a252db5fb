"""What lid assumes of the packages beside it."""

import errno
import inspect
import os
import subprocess
import sys
import types

import pytest
import torch
from builders import ROOT, TINY

from lid.numerics.spectra import mel_filters
from lid.support import devices
from lid.support.errors import LidError
from lid.support.files import draft_folder, writing

WITHOUT_TORCHAUDIO = """
import sys, torch, lid
from lid.cli.main import main
from lid.stages.frontends.resample import Resample
from lid.support import packages

folder, *tiny = sys.argv[1:]
assert lid.load("ready-prior.ckpt", encoder="whisper").identify("clip.flac").log_likelihoods
assert main(["train", "data.demo_clips=1", "test=false", f"output_dir={folder}", *tiny]) == 0
assert packages.transformers("frontend=hub").Wav2Vec2ForCTC
resample = Resample(lid.Context((lid.Spec(1, 16000),)), sample_rate=8000)
try:
    resample(lid.Batch.of_waveforms([torch.ones(99)], 16000))
except lid.LidError as error:
    print(error)
"""


@pytest.mark.slow
def test_lid_runs_where_torchaudio_cannot_be_imported_and_says_what_needs_it(tmp_path):
    (tmp_path / "torchaudio").mkdir()
    (tmp_path / "torchaudio" / "__init__.py").write_text("raise OSError('libcudart.so.13: cannot open')")
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_TORCHAUDIO, str(tmp_path / "run"), *TINY],
        cwd=ROOT / "tests" / "fixtures",
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "needs torchaudio" in done.stdout
    assert "same index as torch" in done.stdout


@pytest.mark.parametrize(("size", "bands", "low", "slaney"), [(512, 60, 40, False), (400, 128, 0, True)])
@pytest.mark.filterwarnings("ignore:At least one mel")
def test_the_mel_filters_are_torchaudios(size, bands, low, slaney):
    from torchaudio.functional import melscale_fbanks

    scale = ("slaney", "slaney") if slaney else (None, "htk")
    expected = melscale_fbanks(size // 2 + 1, low, 7600, bands, 16_000, *scale)
    found = mel_filters(size, bands, 16_000, low, 7600, slaney, devices.CPU)
    torch.testing.assert_close(found, expected, atol=2e-5 * float(expected.max()), rtol=0)


def test_only_a_full_disk_is_called_one(tmp_path):
    with pytest.raises(LidError, match="Free some space"), writing(tmp_path):
        raise OSError(errno.ENOSPC, "No space left on device")
    with pytest.raises(LidError, match="permissions"), writing(tmp_path):
        raise OSError(errno.EACCES, "Permission denied")
    with pytest.raises(OSError, match="libcudart"), writing(tmp_path):
        raise OSError("libcudart.so.13: cannot open shared object file")


def test_cudnns_switch_is_found_where_a_module_hides_it(monkeypatch):
    """As torch 2.9 and 2.10 leave it, once an LSTM has been moved to a card."""
    switch = types.SimpleNamespace(fp32_precision="tf32")
    monkeypatch.setattr(type(torch.backends.cudnn), "rnn", switch, raising=False)
    monkeypatch.setitem(vars(torch.backends.cudnn), "rnn", types.ModuleType("rnn"))
    assert devices._precision_switches(torch.device("cuda"))[-1] is switch


def test_lightning_still_calls_the_private_method_that_the_trainer_replaces():
    from pytorch_lightning.loops import _TrainingEpochLoop

    assert "self._broadcast_sigterm_tensor()" in inspect.getsource(_TrainingEpochLoop.advance)


def test_a_killed_draft_is_removed_and_a_live_one_is_not(tmp_path):
    (tmp_path / ".draft-killed").mkdir()
    (tmp_path / ".draft-killed" / "model.onnx").touch()
    with draft_folder(tmp_path, ".draft-") as first, draft_folder(tmp_path, ".draft-") as second:
        assert set(tmp_path.iterdir()) == {first, second}
    assert not list(tmp_path.iterdir())
