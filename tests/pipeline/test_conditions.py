from collections import Counter

import numpy as np
import pytest
import soundfile
from builders import bursts
from pydantic import ValidationError

from lid.audio.feed import recordings
from lid.corpora.corpus import Corpus
from lid.pipeline.corpus.conditions import Conditions
from lid.pipeline.corpus.durations import SECONDS
from lid.support.errors import LidError

RATE = 8000
PITCH = {"aa": 300, "bb": 700}


@pytest.fixture
def noise(tmp_path):
    (tmp_path / "noise").mkdir()
    soundfile.write(tmp_path / "noise" / "hiss.wav", 0.1 * np.random.default_rng(0).normal(size=RATE), RATE)
    return str(tmp_path / "noise")


@pytest.fixture
def tones(tmp_path):
    """Each language is a pitch, so that a recording shows what it was made of. One row is unreadable."""
    languages = ["aa", "bb"] * 6
    seconds = [3.0 + row % 4 for row in range(12)]
    paths = [str(tmp_path / f"{row}.wav") for row in range(13)]
    for path, language, length in zip(paths, languages, seconds):
        soundfile.write(
            path, 0.3 * np.sin(2 * np.pi * PITCH[language] * np.arange(length * RATE) / RATE), RATE
        )
    columns = {"id": [*map(str, range(13))], "path": paths, "language": [*languages, "aa"]}
    return Corpus("tones", columns | {SECONDS: [*map(repr, seconds), "0.0"]})


def only(corpus, **settings):
    (view,) = Conditions(snr_db=(), half_snr_db=(), **settings).views(corpus)
    return view


def snr_by_tenth(waveform, pitch):
    """In dB, for each tenth of a second."""
    tenths = waveform[: len(waveform) // 800 * 800].reshape(-1, 800)
    power = np.abs(np.fft.rfft(tenths)) ** 2
    tone = power[:, pitch // 10]
    return 10 * np.log10(tone / (power.sum(1) - tone + 1e-12))


def test_partial_noise_has_its_level_and_share_and_keeps_its_place_across_levels(tones, noise):
    loud, soft = (only(tones, noise_dir=noise, partial_snr_db=[snr], partial_share=0.4) for snr in (-5, 5))
    assert loud.name == "partial_noise_-5db"
    places = set()
    for row in range(0, 12, 2):
        first, second = (snr_by_tenth(next(view.waveforms(row, RATE)), 300) for view in (loud, soft))
        noisy = first < 25
        assert noisy.mean() == pytest.approx(0.4, abs=0.05)
        assert np.median(first[noisy]) == pytest.approx(-5, abs=0.7)
        assert (noisy != (second < 35)).sum() <= 1
        places.add(noisy.tobytes())
    assert len(places) > 4


def test_a_long_recording_is_one_language_with_one_clean_stretch(tones, noise):
    view = only(tones, noise_dir=noise, long_seconds=[130], long_count=2, long_clean_share=0.1)
    assert view.name == "long_130s"
    assert Counter(view.corpus["language"]) == {"aa": 2, "bb": 2}
    starts = set()
    for row, language in enumerate(view.corpus["language"]):
        pieces = list(view.waveforms(row, RATE))
        assert [round(len(piece) / RATE, 1) for piece in pieces] == [120, 10]
        levels = snr_by_tenth(np.concatenate(pieces), PITCH[language])
        clean = np.flatnonzero(levels > 25)
        assert len(clean) == pytest.approx(130, abs=2)
        assert np.ptp(clean) <= 131
        assert np.median(levels) == pytest.approx(-5, abs=0.5)
        starts.add(clean[0])
    assert len(starts) > 2


def test_a_long_recording_decodes_a_clip_once_and_sounds_the_same(tones, noise, monkeypatch):
    decode = recordings.decode
    decoded = []
    monkeypatch.setattr(recordings, "decode", lambda source, _: decode(decoded.append(source) or source))

    def sound_and_decodings():
        decoded.clear()
        view = only(tones, noise_dir=noise, long_seconds=[100], long_count=1)
        return next(view.waveforms(0, RATE)), max(Counter(decoded).values())

    held, once = sound_and_decodings()
    monkeypatch.setattr(recordings, "_HELD_CLIP_SECONDS", 0)
    fresh, often = sound_and_decodings()
    assert once == 1 < often
    np.testing.assert_array_equal(held, fresh)


def test_a_language_gets_no_more_recordings_than_it_has_usable_clips(tones):
    view = only(tones, long_seconds=[9], long_count=50, long_clean_share=1)
    assert view.corpus["id"] == tones["id"][:12]


@pytest.mark.parametrize(("seconds", "most_rows"), [(1000, 6), (3600, 3)])
def test_long_recordings_come_in_shards_that_jobs_can_divide(tones, seconds, most_rows):
    view = only(tones, long_seconds=[seconds], long_count=6, long_clean_share=1)
    assert [row for rows in view.shards for row in rows] == list(range(12))
    assert max(map(len, view.shards)) <= most_rows
    assert len(set(view.shard_keys)) == len(view.shards)


def test_long_recordings_do_not_depend_on_the_order_of_the_rows(tones, noise):
    def sounds(corpus):
        view = only(corpus, noise_dir=noise, long_seconds=[12], long_count=1)
        return {name: next(view.waveforms(row, RATE)).tobytes() for row, name in enumerate(view.corpus["id"])}

    assert sounds(tones) == sounds(tones.take(reversed(range(len(tones)))))


def test_whatever_changes_a_long_recording_changes_its_key(tones, noise):
    changes = [{}, {"seed": 1}, {"long_snr_db": 0}, {"long_clean_share": 0.5}, {"long_seconds": [21]}]

    def key(change):
        return tuple(only(tones, **{"noise_dir": noise, "long_seconds": [20]} | change).shard_keys)

    keys = {*map(key, changes)}
    soundfile.write(tones["path"][0], bursts(3.5, RATE), RATE)
    assert len(keys | {key({})}) == len(changes) + 1


@pytest.mark.parametrize("key", ["partial_snr_db", "long_seconds"])
def test_a_condition_that_needs_noise_says_so(key):
    with pytest.raises(LidError, match=f"conditions.{key} needs.*noise_dir"):
        Conditions(**{key: [5]}).noises()


@pytest.mark.parametrize(
    "settings",
    [{"partial_share": 0}, {"partial_snr_db": [np.nan]}, {"long_seconds": [1e9]}, {"long_clean_share": 2}],
    ids=str,
)
def test_impossible_conditions_are_refused(settings):
    with pytest.raises(ValidationError):
        Conditions(**settings)
