"""With the batches of a GPU, which a CPU can run too. On a machine with a card they run there."""

import shutil

import numpy as np
import pytest
import soundfile
import torch
from builders import ROOT
from tones import RATE, spoken
from waits import RecordedGraphs, counting_operations, counting_waits

import lid
from lid.audio.decode import Source
from lid.audio.waveform import read, resample
from lid.engines.pytorch import TorchEngine
from lid.numerics.graphed import Graphed
from lid.recognise import requests, scheduler
from lid.recognise.engine import Clip
from lid.recognise.inputs import Recording
from lid.recognise.recogniser import Recogniser
from lid.stages.detectors.silero import SileroNetwork
from lid.support.devices import CPU

SPEECH = read(Source(str(ROOT / "tests" / "recognise" / "twice.flac")), 16_000)


def talk(seconds, start=0):
    return np.resize(np.roll(SPEECH, -start), round(seconds * 16_000))


@pytest.fixture
def whisper(writing_whisper):
    return lambda device="auto": lid.load(writing_whisper, device=device, precision="float32")


def test_answers_do_not_depend_on_the_batch(whisper, gpu_batches):
    quiet = np.concatenate([talk(2), np.zeros(48_000, np.float32), talk(3)])
    noise = np.random.default_rng(0).normal(size=20_000)
    clips = [talk(1.5), talk(3), quiet, noise, talk(8), talk(12, 999), talk(29.99), talk(47), talk(0.02)] * 2
    model = whisper("cpu")
    alone = [model.identify(clip, 16_000) for clip in clips]
    gpu_batches()
    together = list(whisper().identify_many(clips, 16_000))
    assert any(result.words_checked for result in alone) and alone[3].reason == "no speech"
    for one, other in zip(alone, together, strict=True):
        assert (one.speech_seconds, one.words_checked) == (other.speech_seconds, other.words_checked)
        assert one.log_likelihoods == pytest.approx(other.log_likelihoods, abs=5e-3)


def test_operations_and_waits_do_not_grow_with_the_clips_of_a_batch(whisper, gpu_batches, monkeypatch):
    gpu_batches()
    monkeypatch.setattr(scheduler, "_FIRST_ROUND", 64)
    model = whisper("cpu")
    counts = []
    for copies in (3, 3, 24):  # the first run also reads the weights
        clips = [talk(4)] * copies
        clips += [np.random.default_rng(0).normal(size=16_000)] * copies  # these get the second chance
        with counting_operations() as operations, counting_waits() as waits:
            assert sum(one.words_checked for one in model.identify_many(clips, 16_000)) == copies
        counts.append((len(operations), len(waits)))
    assert counts[1] == counts[2]


@pytest.mark.parametrize("choices", [{}, {"listen": "all"}, {"timeline": True}])
@pytest.mark.parametrize("seconds", [3, 12, 130])
def test_the_detector_hears_a_recording_once(whisper, choices, seconds, monkeypatch):
    heard = []
    forward = SileroNetwork.forward
    monkeypatch.setattr(
        SileroNetwork,
        "forward",
        lambda self, samples: heard.append(samples.numel()) or forward(self, samples),
    )
    assert whisper("cpu").identify(talk(seconds), 16_000, **choices).speech_seconds
    assert sum(heard) == seconds * 16_000


def test_the_encoder_and_the_decoder_can_be_replayed(
    writing_whisper, gpu_batches, tmp_path, monkeypatch, capsys
):
    gpu_batches()
    monkeypatch.setattr(
        "lid.numerics.onednn.multiplies", lambda dtype: False
    )  # its tensors cannot be recorded
    model = lid.load(shutil.copytree(writing_whisper, tmp_path / "whisper"), precision="float32")
    encoder = model.engine.chain.nodes["features"].stage.loaded(model.engine.chain.device)
    clips = [talk(4, 777 * number) for number in range(5)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(encoder, "graphed", Graphed(CPU, "eager"))
        eager = [model.identify(clip, 16_000).log_likelihoods for clip in clips]
        patch.setattr(encoder, "graphed", Graphed(encoder.device, "replayed"))
        encoder.graphed._cuda = encoder.graphed._cuda or RecordedGraphs(CPU)
        for clip, expected in zip(clips, eager):
            assert model.identify(clip, 16_000).log_likelihoods == pytest.approx(expected, abs=1e-4)
        assert len(encoder.graphed._graphs) == 2
    assert "without CUDA graphs" not in capsys.readouterr().err


def test_a_function_that_freezes_a_value_is_not_replayed(capsys):
    graphed, calls = Graphed(CPU, "It"), []
    graphed._cuda = RecordedGraphs(CPU)

    def counting(values):
        calls.append(1)
        return {"sum": values + len(calls)}

    sums = [float(graphed("key", counting, torch.zeros(()))["sum"]) for _ in range(5)]
    assert sums == [1, 2, 3, 5, 6]  # the fourth call was the capture's
    assert "a replay gives other sum" in capsys.readouterr().err


def test_first_windows_are_one_batch_and_results_come_in_order(planted, gpu_batches, monkeypatch):
    gpu_batches()
    model, batches = Recogniser(TorchEngine(planted.engine.chain)), []
    score = model.engine.score
    monkeypatch.setattr(model.engine, "score", lambda clips: batches.append(len(clips)) or score(clips))
    names = ["de", "fr", "it", "fr", "de"]
    results = model.identify_many([spoken((name, 100)) for name in names], RATE, listen="auto")
    assert [result.language for result in results] == names
    assert batches == [15]  # three windows of each


@pytest.mark.parametrize(("is_gpu", "most_taken"), [(False, 30), (True, 2100)])
def test_the_first_result_comes_soon_and_few_recordings_are_held(planted, gpu_batches, is_gpu, most_taken):
    if is_gpu:
        gpu_batches()
    engine, taken, ahead = TorchEngine(planted.engine.chain), [], []

    async def task(recording):
        taken.append(recording)
        await requests.detect([Clip(np.zeros(80, np.float32))])

    recordings = (Recording(seconds=10) for _ in range(5000 if is_gpu else 200))
    for given, _ in enumerate(scheduler.in_order(task, recordings, engine)):
        ahead.append(len(taken) - given)
    assert ahead[0] <= 24 and max(ahead) <= most_taken


def test_an_error_of_the_engine_comes_in_its_own_recordings_turn(planted, monkeypatch):
    score = planted.engine.score

    def fussy(clips):
        if any(len(clip) == 2 * RATE for clip in clips):
            raise RuntimeError("not this one")
        return score(clips)

    monkeypatch.setattr(planted.engine, "score", fussy)
    results = planted.identify_many([spoken(("de", 1)), spoken(("fr", 3)), spoken(("it", 2))], RATE)
    assert [next(results).language, next(results).language] == ["de", "fr"]
    with pytest.raises(RuntimeError, match="not this one"):
        next(results)


def test_files_that_workers_decode_get_the_same_results(planted, tmp_path, monkeypatch):
    paths = [tmp_path / f"{number}.wav" for number in range(14)]
    for number, path in enumerate(paths):
        soundfile.write(path, spoken((["de", "fr"][number % 2], 700 if number == 11 else 2)), RATE)
    paths[9].write_bytes(paths[9].read_bytes()[:20_000])
    paths[10].write_text("no audio")
    inputs = [*paths[:12], paths[12].read_bytes(), paths[13], tmp_path / "absent.wav"]
    expected = list(planted.identify_many(inputs, listen="auto"))
    assert expected[9].warnings and expected[10].error and expected[11].estimated
    model = Recogniser(planted.engine)
    monkeypatch.setattr(model.engine, "decoders", lambda: 2)
    found = list(model.identify_many(inputs, listen="auto"))
    assert found == expected and [one.duration for one in found] == [one.duration for one in expected]
    assert any(worker._process for worker in model._feed._workers)


def test_an_iterator_may_remove_each_file_once_it_is_asked_for_the_next(planted, tmp_path, monkeypatch):
    def files():
        for number in range(30):
            soundfile.write(path := tmp_path / f"{number}.wav", spoken(("it", 1)), RATE)
            yield path
            path.unlink()

    monkeypatch.setattr(planted.engine, "decoders", lambda: 2)
    assert {result.language for result in planted.identify_many(files())} == {"it"}


@pytest.mark.parametrize("rate", [RATE, 22_050])
def test_a_long_file_that_workers_read_in_parts_has_the_same_timeline(planted, tmp_path, rate, monkeypatch):
    waveform = spoken(("de", 119), ("fr", 250), (None, 30), ("it", 322.3))
    soundfile.write(tmp_path / "long.wav", resample(waveform, RATE, rate), rate)
    expected = planted.identify(tmp_path / "long.wav", timeline=True)
    model = Recogniser(planted.engine)
    monkeypatch.setattr(model.engine, "decoders", lambda: 2)
    found = model.identify(tmp_path / "long.wav", timeline=True)
    assert [span.language for span in found.timeline] == ["de", "fr", "it"]
    assert (found.timeline, found.duration, found.warnings) == (expected.timeline, 721.3, [])
    assert any(worker._process for worker in model._feed._workers)


def test_scoring_a_batch_makes_the_host_wait_for_nothing(whisper, gpu_batches):
    gpu_batches()
    engine = whisper("cpu").engine
    clips = [Clip(talk(seconds), speech=np.ones(seconds * 16_000, bool)).levelled() for seconds in (2, 3, 9)]
    engine.score(clips)()
    with counting_waits() as waits:
        engine.score(clips)
    # On a CPU, tensors that are made from numpy's count too. Those go to a card through pinned memory.
    assert set(waits) <= {"aten.lift_fresh.default", "numpy"}
