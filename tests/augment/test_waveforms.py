import shutil
from typing import get_args

import numpy as np
import pytest
import soundfile
from builders import bursts

from lid.augment import effects
from lid.augment import waveforms as augment
from lid.augment.waveforms import Augmentation, Kind, Noisy, NonSpeech, noise_files
from lid.support.errors import LidError

WAVE, RATE = bursts(2.0), 16_000


@pytest.fixture
def musan(tmp_path):
    for seed, name in enumerate(("noise/free-sound/a.wav", "music/fma/b.wav", "speech/librivox/c.wav")):
        (tmp_path / name).parent.mkdir(parents=True)
        soundfile.write(tmp_path / name, bursts(1.0, seed=seed + 1), RATE)
    return str(tmp_path)


def test_musan_layout(musan):
    assert [[path[-5] for path in noise_files(musan, kind)] for kind in ("noise", "music", "babble")] == [
        ["a"],
        ["b"],
        ["c"],
    ]


@pytest.mark.parametrize("kind", get_args(Kind))
def test_every_kind_changes_the_audio_and_follows_its_seed(kind, musan):
    first, second = (
        Augmentation(kinds=[kind], noise_dir=musan)(WAVE, RATE, np.random.default_rng(3)) for _ in range(2)
    )
    np.testing.assert_array_equal(first, second)
    assert np.isfinite(first).all()
    assert np.abs(first[:16_000] - WAVE[:16_000]).max() > 0.01


@pytest.mark.parametrize("share", [1.0, 0.5])
def test_noise_has_the_stated_snr_and_extent(share):
    added = effects.add_noise(WAVE, bursts(2.0, seed=5), 10, effects.stretch(WAVE, share)) - WAVE
    end = round(share * len(WAVE))
    assert 10 * np.log10(np.mean(WAVE**2) / np.mean(added[:end] ** 2)) == pytest.approx(10, abs=0.01)
    assert not added[end:].any()


@pytest.mark.parametrize("codec", ["g711", "amr-4.75", "amr-6.7"])
def test_telephone_keeps_the_length_and_removes_the_top(codec):
    try:
        coded = effects.telephone(WAVE, RATE, codec)
    except LidError as error:
        pytest.skip(str(error))
    power = np.abs(np.fft.rfft(coded)) ** 2
    assert len(coded) == len(WAVE)
    assert power[9000:].sum() < 1e-3 * power.sum()


def test_missing_programs_and_recordings_name_the_remedy(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with pytest.raises(LidError, match="libsox-fmt-all"):
        Augmentation(kinds=["telephone"], codecs=["amr-6.7"]).check()
    with pytest.raises(LidError, match="noise_dir"):
        Augmentation(kinds=["music"]).check()


def test_non_speech_is_seeded_and_only_some_of_it_holds_a_crowd(musan):
    crowded = NonSpeech(tuple(noise_files(musan, "babble")))
    same = []
    for seed in range(20):
        first, again, plain = (
            vary(WAVE, RATE, np.random.default_rng(seed)) for vary in (crowded, crowded, NonSpeech())
        )
        assert np.isfinite(first).all() and first.any()
        np.testing.assert_array_equal(first, again)
        same.append(np.array_equal(first, plain))
    assert 0 < sum(same) < len(same)


def test_partial_noise_is_equally_likely_everywhere(musan):
    short = WAVE[:400]
    distortions = [
        Noisy(tuple(noise_files(musan)), 0, share=0.5, anywhere=True),
        Augmentation(kinds=["partial"], noise_dir=musan, partial_share=(0.4, 0.6)),
    ]
    for distort in distortions:
        changed = np.array(
            [distort(short, RATE, np.random.default_rng(seed)) != short for seed in range(300)]
        )
        assert np.abs(changed.mean(0) - 0.5).max() < 0.1
        assert np.abs(changed.mean(1) - 0.5).max() < 0.11


def test_the_key_holds_the_partial_settings_only_where_they_matter():
    for kinds, matter in ((["reverb"], False), (["partial"], True)):
        keys = [Augmentation(kinds=kinds, partial_snr_db=[snr]).key for snr in (0, 5)]
        assert (keys[0] != keys[1]) == matter


@pytest.mark.parametrize(("kind", "key"), [("partial", "partial_snr_db"), ("speed", "speeds")])
def test_a_kind_with_nothing_to_draw_from_is_refused(kind, key):
    with pytest.raises(LidError, match=f"augment.{key}"):
        Augmentation(kinds=[kind], **{key: []}).check()


def test_babble_decodes_each_of_many_short_voices_once(tmp_path, monkeypatch):
    voices = [str(tmp_path / f"{number}.wav") for number in range(100)]
    for number, path in enumerate(voices):
        soundfile.write(path, bursts(0.2, seed=number), RATE)
    decoded = []
    monkeypatch.setattr(augment, "read", lambda source, rate: decoded.append(source.path) or WAVE)
    random = np.random.default_rng(0)
    for _ in range(50):
        augment.crowd(voices, RATE, RATE, random)
    assert len(decoded) == len(set(decoded)) > 90
