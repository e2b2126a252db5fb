import json
import os
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from builders import bursts

from lid.audio.augment import Augmentation
from lid.core.chain import AUDIO, Chain
from lid.data import view as views
from lid.data.corpus import Corpus
from lid.data.view import View
from lid.pipeline.cache import extractor as extraction
from lid.pipeline.cache import loader
from lid.pipeline.cache.entries import Cache
from lid.support.devices import CPU
from lid.support.errors import LidError
from lid.support.files import write_text


def test_a_long_row_is_streamed_with_the_same_result_and_a_late_fault_costs_the_row(tmp_path, monkeypatch):
    wave = bursts(250, 8000)
    soundfile.write(tmp_path / "long.wav", wave, 8000, "FLOAT")
    soundfile.write(tmp_path / "bad.wav", np.append(wave, np.nan), 8000, "FLOAT")
    names = ["long", "bad"]
    view = View("all", Corpus("c", {"id": names, "path": [str(tmp_path / f"{name}.wav") for name in names]}))
    held = extraction.Extractor(Cache(tmp_path / "a"), torch.device("cpu")).survey(view)
    monkeypatch.setattr(loader, "_HELD_PIECES", 1)
    monkeypatch.setattr(loader, "_POOL_SECONDS", 100)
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


@pytest.fixture
def view(tmp_path, monkeypatch):
    """Twelve short rows of unequal length, in several shards."""
    monkeypatch.setattr(views, "SHARD_ROWS", 3)
    paths = [str(tmp_path / f"{row}.wav") for row in range(12)]
    for row, path in enumerate(paths):
        soundfile.write(path, bursts(0.5 + row / 10, seed=row), 16_000)
    view = View("all", Corpus("c", {"id": [f"row{row}" for row in range(12)], "path": paths}))
    assert len(view.shards) > 2
    return view


def cepstra(view, folder, before=lambda audio: None):
    """Each row's cepstra. ``before`` sees each batch before the stage does."""
    chain = Chain(16_000, ())
    name = chain.add("cepstra", chain.build("cepstra", "cepstra", {}, [AUDIO]))
    chain.nodes[name].stage.register_forward_pre_hook(lambda stage, inputs: before(*inputs))
    store = extraction.Extractor(Cache(folder), CPU).store(chain, name, [view])
    assert store.index["row"].tolist() == list(range(12))
    return np.concatenate([store.item(number)[0] for number in range(12)])


def test_a_batch_that_does_not_fit_is_halved_with_the_same_result(view, tmp_path):
    refused = []

    def room_for_one(audio):
        if len(audio) > 1:
            refused.append(len(audio))
            raise torch.OutOfMemoryError

    halved = cepstra(view, tmp_path / "a", room_for_one)
    assert max(refused) > 2
    np.testing.assert_allclose(halved, cepstra(view, tmp_path / "b"), atol=1e-3)


def test_later_shards_are_decoded_while_the_stage_is_busy_with_the_first(view, tmp_path, monkeypatch):
    last_row_read = threading.Event()
    waveforms = View.waveforms

    def noting(self, row, *arguments):
        if row == 11:
            last_row_read.set()
        return waveforms(self, row, *arguments)

    def busy(audio):
        assert last_row_read.wait(60)

    monkeypatch.setattr(View, "waveforms", noting)
    cepstra(view, tmp_path, busy)


@pytest.mark.parametrize("held", [0, 1])
def test_a_shard_that_another_job_holds_is_left_until_last(view, tmp_path, held):
    expected = cepstra(view, tmp_path / "a")
    chain = Chain(16_000, ())
    chain.add("cepstra", chain.build("cepstra", "cepstra", {}, [AUDIO]))
    other = extraction.Extractor(Cache(tmp_path / "b"), CPU)
    seen = []
    with ExitStack() as lock:
        lock.enter_context(other.cache.locked(other._entry(chain, "cepstra", view, held)))

        def note(audio):
            seen.extend(name for name, _ in audio.origins)
            if len(seen) == 12 - len(view.shards[held]):
                lock.close()  # the other job dies with its shard unfinished

        np.testing.assert_array_equal(cepstra(view, tmp_path / "b", note), expected)
    assert set(seen[-len(view.shards[held]) :]) == {f"row{row}" for row in view.shards[held]}
    assert len(seen) == 12


def test_a_failing_stage_leaves_no_thread(view, tmp_path):
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        cepstra(view, tmp_path, lambda audio: 1 / 0)
    assert set(threading.enumerate()) == before


def test_prepared_weights_are_listed_and_removed_with_the_rest(tmp_path):
    write_text(tmp_path / "prepared" / "key.safetensors", "weights")
    cache = Cache(tmp_path)
    (entry,) = cache.entries()
    assert entry.size == 7
    assert cache.remove(entry.path)
    assert not list(cache.entries())


def test_the_survey_keeps_each_rows_warnings_and_reads_notes_that_have_none(view, tmp_path):
    cut = Path(view.corpus["path"][7])
    cut.write_bytes(cut.read_bytes()[:-10_000])
    extractor = extraction.Extractor(Cache(tmp_path / "cache"), CPU)
    survey = extractor.survey(view)
    assert [row for row, warning in enumerate(survey.warnings) if warning] == [7]
    assert not any(survey.errors)
    for path in extractor.cache.root.rglob("rows.json"):
        notes = json.loads(path.read_text())
        del notes["warnings"]
        path.write_text(json.dumps(notes))
    assert extractor.survey(view).warnings == [""] * 12
