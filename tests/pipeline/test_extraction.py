import os

import numpy as np
import pytest
import soundfile
import torch
from builders import bursts

from lid.audio.augment import Augmentation
from lid.data.corpus import Corpus
from lid.data.view import View
from lid.pipeline import extraction, feeding
from lid.pipeline.cache import Cache
from lid.support.errors import LidError
from lid.support.files import write_text


def test_a_long_row_is_streamed_with_the_same_result_and_a_late_fault_costs_the_row(tmp_path, monkeypatch):
    wave = bursts(250, 8000)
    soundfile.write(tmp_path / "long.wav", wave, 8000, "FLOAT")
    soundfile.write(tmp_path / "bad.wav", np.append(wave, np.nan), 8000, "FLOAT")
    names = ["long", "bad"]
    view = View("all", Corpus("c", {"id": names, "path": [str(tmp_path / f"{name}.wav") for name in names]}))
    held = extraction.Extractor(Cache(tmp_path / "a"), torch.device("cpu")).survey(view)
    monkeypatch.setattr(feeding, "_HELD_PIECES", 1)
    monkeypatch.setattr(feeding, "_POOL_SECONDS", 100)
    streamed = extraction.Extractor(Cache(tmp_path / "b"), torch.device("cpu")).survey(view)
    np.testing.assert_allclose(streamed.speech_seconds, held.speech_seconds)
    assert streamed.seconds.tolist() == [250, 0]
    assert streamed.speech_seconds[0] > 100
    assert streamed.speech_seconds[1] == 0
    assert "NaN" in streamed.errors[1]


def test_unreadable_noise_is_refused_before_any_work(tmp_path):
    (tmp_path / "rain.wav").write_text("not audio")
    with pytest.raises(LidError, match=r"rain\.wav"):
        Augmentation(copies=1, kinds=("noise",), noise_dir=str(tmp_path)).check()


def test_a_killed_writers_temporary_file_is_cleared_but_not_a_live_ones(tmp_path):
    abandoned, live = tmp_path / ".a[1].txt.00000000.tmp", tmp_path / ".a[1].txt.11111111.tmp"
    abandoned.touch()
    live.touch()
    os.utime(abandoned, (0, 0))
    write_text(tmp_path / "a[1].txt", "text")
    assert (abandoned.exists(), live.exists()) == (False, True)
