import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch
from builders import ROOT, context, shared

from lid.audio.decode import Source
from lid.audio.waveform import level, read, resample
from lid.augment.effects import telephone
from lid.core.batch import Batch
from lid.core.stage import Spec
from lid.corpora.manifest import read_corpus
from lid.stages.detectors.silero import SileroDetector

CLIP = level(soundfile.read(ROOT / "tests" / "fixtures" / "clip.flac", dtype="float32")[0])


def detect(*waves, rate=16_000):
    audio = Batch.of_waveforms([torch.from_numpy(level(wave)) for wave in waves], rate)
    return SileroDetector(context(Spec(1, rate)))(audio)


def test_the_network_equals_sileros_own():
    threads = torch.get_num_threads()
    import silero_vad

    torch.set_num_threads(threads)
    samples = torch.from_numpy(np.pad(CLIP, 5000))[None]
    expected = silero_vad.load_silero_vad().audio_forward(samples, 16_000)
    assert expected.min() < 0.1 < 0.9 < expected.max()
    torch.testing.assert_close(
        SileroDetector(context(Spec(1, 16_000))).network(samples), expected, atol=1e-3, rtol=0
    )


def test_using_it_leaves_torchs_threads_alone():
    code = (
        "import torch; torch.set_num_threads(3)\n"
        "from lid.stages.detectors.silero import pretrained_weights\n"
        "assert pretrained_weights() and torch.get_num_threads() == 3"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("rate", [8000, 16_000])
def test_speech_is_found_after_a_ring_tone_whatever_the_batch(rate):
    times = np.arange(12 * 16_000) / 16_000
    ring = (0.1 * np.sin(2 * np.pi * 425 * times) * (times % 4 < 1)).astype(np.float32)
    clip, ring, both = (resample(wave, 16_000, rate) for wave in (CLIP, ring, np.concatenate([ring, CLIP])))
    found = detect(clip, ring, both, clip[:1], rate=rate)
    assert found.seconds[0] == detect(clip, rate=rate).seconds[0] > 1.5
    assert found.seconds[1] == found.seconds[3] == 0
    assert found.times[2][found.values[2, :, 0] > 0].min() == pytest.approx(12, abs=0.3)


def test_a_stretch_needs_enough_sure_frames():
    probabilities = torch.tensor([[0.9] * 3 + [0.0] + [0.5] * 20 + [0.0] + [0.4] * 2 + [1.0] * 6 + [0.0]])
    decided = SileroDetector(context(Spec(1, 16_000)), margin=0).decide(probabilities)
    assert decided[0].tolist() == [0] * 25 + [1] * 8 + [0]


@pytest.mark.parametrize(
    ("frames", "gap", "neighbour", "is_kept"),
    [(20, 100, 1.0, False), (20, 30, 1.0, True), (80, 100, 1.0, True), (50, 100, 0.9, True)],
)
def test_a_short_doubtful_stretch_far_from_clear_speech_is_music(frames, gap, neighbour, is_kept):
    probabilities = torch.tensor([[0.9] * frames + [0.0] * gap + [neighbour] * 20])
    decided = SileroDetector(context(Spec(1, 16_000)), margin=0).decide(probabilities)
    assert decided[0].tolist() == [is_kept] * frames + [0] * gap + [1] * 20


def test_one_doubtful_second_alone_is_no_speech():
    probabilities = torch.tensor([[0.95] * 30 + [0.0] * 40, [0.95] * 29 + [0.99] + [0.0] * 40, [0.95] * 70])
    decided = SileroDetector(context(Spec(1, 16_000)), margin=0).decide(probabilities)
    assert decided.sum(1).tolist() == [0, 30, 70]


def test_real_speech_in_noise_is_found_over_a_telephone():
    noise = read(Source(str(next(shared("noise", "train").glob("rain*")))), 16_000)
    paths = read_corpus(shared("wild", "unknown.tsv")).split("dev")["path"]
    clips = [read(Source(path), 16_000) for path in paths]
    calls = [telephone(clip + 0.6 * noise[: len(clip)], 16_000) for clip in clips]
    assert detect(*calls).seconds.all()


def seconds_found(waves, second_chance):
    audio = Batch.of_waveforms([torch.from_numpy(level(wave.astype("float32"))) for wave in waves], 16_000)
    return SileroDetector(context(Spec(1, 16_000)), second_chance=second_chance)(audio).seconds.tolist()


def test_a_high_voice_and_one_beside_a_loud_beep_get_a_second_chance_and_sounds_do_not():
    high = read(Source(str(shared("faults", "high-voice-ru.flac"))), 16_000)
    usual = read(Source(str(shared("faults", "serbian-sr.opus"))), 16_000)
    beside_a_beep = np.concatenate([np.sin(np.arange(16_000) * 0.4), 0.01 * usual])
    folder = shared("wild", "nonspeech", "train")
    sounds = [
        read(Source(str(path)), 16_000)
        for kind in ("baby-cry", "music")
        for path in (folder / kind).iterdir()
    ]
    waves = [high, beside_a_beep, usual, *sounds]
    first, second = seconds_found(waves, False), seconds_found(waves, True)
    assert first[:2] == [0, 0]
    assert min(second[:2]) > 4
    assert second[2:] == first[2:]
    assert seconds_found([high], True) == second[:1]
