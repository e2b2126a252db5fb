import json
import os
import threading
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from builders import ROOT, TINY, bursts

from lid.audio.feed import pool, recordings
from lid.audio.feed.batching import BatchPolicy
from lid.augment.waveforms import Augmentation
from lid.cli.main import main
from lid.core import checkpoint
from lid.core.chain import AUDIO, Chain, joined
from lid.corpora.corpus import Corpus
from lid.data import view as views
from lid.data.store import ShardWriter
from lid.data.view import View
from lid.pipeline.cache import extractor as extraction
from lid.pipeline.cache import loader
from lid.pipeline.cache.building import Builder
from lid.pipeline.cache.entries import Cache
from lid.pipeline.hardware import Hardware
from lid.support.devices import CPU
from lid.support.errors import LidError
from lid.support.files import write_text


def surveyed(view, folder, chain=None, *more):
    return extraction.Extractor(Cache(folder), Hardware(CPU)).survey(chain or Chain(8000, ()), view, *more)


def test_a_long_row_is_streamed_with_the_same_result_and_a_late_fault_costs_the_row(tmp_path, monkeypatch):
    wave = bursts(250, 8000)
    soundfile.write(tmp_path / "long.wav", wave, 8000, "FLOAT")
    soundfile.write(tmp_path / "bad.wav", np.append(wave, np.nan), 8000, "FLOAT")
    names = ["long", "bad"]
    view = View("all", Corpus("c", {"id": names, "path": [str(tmp_path / f"{name}.wav") for name in names]}))
    held = surveyed(view, tmp_path / "a")
    monkeypatch.setattr(pool, "_HELD_PIECES", 1)
    monkeypatch.setattr(loader, "_POOL_SECONDS", 100)
    streamed = surveyed(view, tmp_path / "b")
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
    abandoned, live = tmp_path / ".another.00000000.lid-tmp", tmp_path / ".a[1].txt.11111111.lid-tmp"
    abandoned.touch()
    live.touch()
    os.utime(abandoned, (0, 0))
    write_text(tmp_path / "a[1].txt", "text")
    assert (abandoned.exists(), live.exists()) == (False, True)


def test_a_killed_jobs_drafts_are_cleared_by_the_next_but_not_a_live_ones(tmp_path):
    running, later = Cache(tmp_path), Cache(tmp_path)
    live, own, killed = (later.path("outputs", key) for key in ("live", "own", "killed.draft"))
    with running.locked(live), running.building(live, "a") as draft:
        killed.mkdir()
        with later.locked(own), later.building(own, "b"):
            assert (killed.exists(), draft.exists()) == (False, True)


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
    store = extraction.Extractor(Cache(folder), Hardware(CPU)).store(chain, name, [view])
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
    next_shard_read = threading.Event()
    decode = recordings.decode

    def noting(source, warnings):
        if source == view.sources[view.shards[1][-1]]:
            next_shard_read.set()
        return decode(source, warnings)

    def busy(audio):
        assert next_shard_read.wait(60)

    monkeypatch.setattr(recordings, "decode", noting)
    cepstra(view, tmp_path, busy)


def test_a_shard_is_written_while_the_next_is_computed(view, tmp_path, monkeypatch):
    computed = []
    second_batch = threading.Event()
    add = ShardWriter.add

    def slow_disk(writer, *arguments):
        assert second_batch.wait(60)
        add(writer, *arguments)

    def note(audio):
        computed.append(1)
        if len(computed) == 2:
            second_batch.set()

    monkeypatch.setattr(ShardWriter, "add", slow_disk)
    cepstra(view, tmp_path, note)


def test_a_write_that_fails_publishes_nothing_of_its_shard(view, tmp_path, monkeypatch):
    add = ShardWriter.add
    calls = []

    def full_disk(writer, *arguments):
        calls.append(1)
        if len(calls) == 2:
            raise OSError(28, "No space left on device")
        add(writer, *arguments)

    with monkeypatch.context() as patch, pytest.raises(LidError, match="No space left"):
        patch.setattr(ShardWriter, "add", full_disk)
        cepstra(view, tmp_path / "a")
    assert [entry.label for entry in Cache(tmp_path / "a").entries()] == ["cepstra"]
    np.testing.assert_array_equal(cepstra(view, tmp_path / "a"), cepstra(view, tmp_path / "b"))


@pytest.mark.parametrize("held", [0, 1])
def test_a_shard_that_another_job_holds_is_left_until_last(view, tmp_path, held):
    expected = cepstra(view, tmp_path / "a")
    chain = Chain(16_000, ())
    chain.add("cepstra", chain.build("cepstra", "cepstra", {}, [AUDIO]))
    other = Builder(Cache(tmp_path / "b"), pool.Feed(0), BatchPolicy(), chain, view)
    seen = []
    with ExitStack() as lock:
        lock.enter_context(other.cache.locked(other.entry("cepstra", held)))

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


def test_the_survey_keeps_each_rows_warnings(view, tmp_path):
    cut = Path(view.corpus["path"][7])
    cut.write_bytes(cut.read_bytes()[:-10_000])
    survey = surveyed(view, tmp_path / "cache")
    assert [row for row, warning in enumerate(survey.warnings) if warning] == [7]
    assert not any(survey.errors)


def test_a_corpus_that_will_be_refused_is_only_checked_to_its_end(view, tmp_path, monkeypatch):
    monkeypatch.setattr(extraction, "SHARD_ROWS", 3)
    monkeypatch.setattr("lid.pipeline.cache.building._UNWRITTEN_BATCHES", 0)
    for row in view.shards[0]:
        Path(view.corpus["path"][row]).write_text("not audio")
    view = View("all", view.corpus)
    chain = Chain(16_000, ())
    chain.add("cepstra", chain.build("cepstra", "cepstra", {}, [AUDIO]))
    survey = surveyed(view, tmp_path / "cache", chain, ["cepstra"], 0.2)
    assert [*map(bool, survey.errors)] == [row in view.shards[0] for row in range(12)]
    labels = Counter(entry.label for entry in Cache(tmp_path / "cache").entries())
    assert labels == {"energy_detector": len(view.shards), "cepstra": 1}


@pytest.fixture
def decodes(monkeypatch):
    """How often each part of each file has been decoded."""
    counts = Counter()
    decode = recordings.decode
    monkeypatch.setattr(
        recordings, "decode", lambda one, warnings: counts.update([one]) or decode(one, warnings)
    )
    return counts


WHISPER = f"frontend.model={ROOT / 'tests' / 'fixtures' / 'whisper'}"


@pytest.mark.parametrize(
    "settings",
    [
        ["system=i-gaussian", "data.folds=2"],
        ["system=x-post", "frontend=fbank", "speech=sohn", "augment=cuts", "augment.cut_seconds=[0.5,1]"],
        ["system=fusion", "system.members=[whisper-lid,encoder-probe]", "calibration=scale", WHISPER],
    ],
    ids=lambda settings: settings[0],
)
def test_training_decodes_each_file_once_and_later_commands_only_what_is_new(
    settings, corpus, manifest, decodes, tmp_path
):
    (tmp_path / "bad.wav").write_text("not audio")
    rows = corpus.with_columns(path=[str(tmp_path / "bad.wav"), *corpus["path"][1:]])
    shared = [manifest(rows), f"cache_dir={tmp_path / 'cache'}", "trainer.workers=0"]
    assert main(["train", *TINY, *shared, *settings, f"output_dir={tmp_path / 'run'}"]) == 0
    again = [source for source, count in decodes.items() if count > 1]  # on which Silero is tried
    assert max(decodes.values()) <= 2
    assert len(again) == 6
    assert set(rows.sources()) <= decodes.keys()
    shared += [f"checkpoint={tmp_path / 'run' / 'model.ckpt'}", f"output_dir={tmp_path / 'later'}"]
    for most in (1, 0):  # the first has Silero listen to the test
        decodes.clear()
        assert main(["evaluate", *shared, "conditions=none", "resamples=0"]) == 0
        assert max(decodes.values(), default=0) == most


@pytest.mark.parametrize("command", [["evaluate", "conditions=none", "resamples=0"], ["extract"]])
def test_a_checkpoint_decodes_each_new_file_once(command, model, manifest, decodes, tmp_path):
    decodes.clear()
    places = [f"cache_dir={tmp_path / 'cache'}", f"output_dir={tmp_path}", "trainer.workers=0"]
    assert main([*command, f"checkpoint={model}", manifest(), *places]) == 0
    assert set(decodes.values()) == {1}


def test_what_only_scoring_needs_is_not_computed_for_train(model, corpus, manifest, tmp_path):
    places = [f"cache_dir={tmp_path / 'cache'}", f"output_dir={tmp_path}"]
    fusion = ["system=fusion", f"system.members=[{model},x-post]", "frontend=fbank", "calibration=scale"]
    assert main(["train", *TINY, manifest(), *fusion, *places]) == 0
    rows = Counter()
    for entry in Cache(tmp_path / "cache").entries():
        if entry.label == "speech_frames":
            rows[json.loads((entry.path / "main" / "layout.json").read_text())["dim"]] += len(
                np.load(entry.path / "main" / "index.npy")
            )
    assert rows == {60: len(corpus), 56: len(corpus) - len(corpus.split("train"))}


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests" / "fixtures").glob("*.ckpt")), ids=lambda path: path.stem
)
def test_a_gpus_padded_batches_give_the_same_scores(path, corpus, whisper_folder, tmp_path):
    chain = checkpoint.load(path, whisper_folder)
    view = View("some", corpus.take(range(0, 50, 10)))
    found = []
    for policy in (BatchPolicy(), BatchPolicy(60, fixed_shapes=True)):
        extractor = extraction.Extractor(Cache(tmp_path / str(policy.seconds)), Hardware(CPU, batches=policy))
        # Stage by stage, so that stored inputs meet computed ones.
        for name, node in chain.nodes.items():
            if node.stage.cached:
                extractor.store(chain, joined(name, next(iter(node.stage.specs))), [view])
        found.append(extractor.store(chain, chain.roles["scores"], [view]).batch(range(5)).vectors)
    torch.testing.assert_close(*found, atol=1e-2, rtol=1e-3)
