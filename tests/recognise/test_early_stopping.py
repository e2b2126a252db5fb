import tracemalloc

import av
import numpy as np
import pytest
import soundfile
import torch
from tones import PITCHES, RATE, Pitch, planted_model, spoken

import lid
from lid.engines.pytorch import TorchEngine
from lid.recognise.early_stopping import spread_order
from lid.recognise.options import EarlyStopping, Options
from lid.recognise.prior import log_prior


@pytest.mark.parametrize("count", range(12))
def test_the_order_takes_each_window_once_and_the_middle_first(count):
    order = spread_order(count)
    assert sorted(order) == list(range(count))
    assert order[:1] == [count // 2][:count]


def test_an_opening_in_another_language_is_passed_over_and_little_is_encoded(planted):
    wave = spoken(("fr", 40), (None, 200), ("de", 800))
    result = planted.identify(wave, RATE, listen="auto")
    assert (result.language, result.warnings) == ("de", [])
    assert result.speech_seconds == pytest.approx(840, abs=0.1)
    assert result.heard_seconds == Pitch.encoded_seconds == 30
    assert planted.identify(wave, RATE, listen="auto") == result


def test_windows_that_disagree_are_heard_up_to_the_cap_with_a_warning(planted):
    result = planted.identify(spoken(("fr", 200), ("de", 300)), RATE, listen="auto")
    assert (result.language, result.heard_seconds) == ("de", 120)
    assert "(de, fr); --timeline" in result.warnings[0]


class PitchOrUnknown(Pitch):
    def forward(self, audio):
        known = super().forward(audio)
        scores = known.values[:, 0]
        return known.with_vectors(torch.cat([scores, torch.full_like(scores[:, :1], 7.5)], dim=1))


def test_a_mixture_of_known_languages_is_not_an_unknown_one(monkeypatch):
    monkeypatch.setitem(PITCHES, "oos", 3300)
    wave = spoken(("de", 50), ("fr", 40), ("it", 30))
    mostly_unknown = spoken(("de", 20), ("fr", 20), ("oos", 80))
    monkeypatch.delitem(PITCHES, "oos")
    model = planted_model(monkeypatch, PitchOrUnknown, (*PITCHES, "oos"))
    result = model.identify(wave, RATE, listen="auto")
    assert (result.language, result.reason) == ("de", None)
    assert result.probabilities == pytest.approx({"de": 5 / 12, "fr": 4 / 12, "it": 3 / 12}, abs=1e-3)
    assert "(de, fr, it); --timeline" in result.warnings[0]
    assert model.identify(mostly_unknown, RATE, listen="auto").reason == "not a language that the model knows"


def test_a_trained_model_hears_all_unless_it_is_given_a_budget(planted):
    wave = spoken(("de", 130))
    assert planted.identify(wave, RATE).heard_seconds == 130
    assert [planted.identify(wave, RATE, listen=seconds).heard_seconds for seconds in (4, "15")] == [4, 15]
    assert planted.identify(spoken((None, 130)), RATE, listen=5).reason == "no speech"
    assert planted.identify(spoken((None, 118), ("it", 4), (None, 20)), RATE, listen="auto").language == "it"
    for listen in (0, "nan", "much"):
        with pytest.raises(lid.LidError, match="number of seconds"):
            planted.identify(wave, RATE, listen=listen)


def test_samples_decide_a_plain_clip_and_a_doubtful_one_is_scored_whole(planted):
    plain = spoken((None, 9), ("de", 8))
    longer = spoken(("de", 14))
    doubtful = spoken(("it", 4.5), ("fr", 2), ("de", 2.5))  # its middle is half Italian and half French
    short = spoken(("fr", 6), (None, 6))
    results = list(planted.identify_many([plain, longer, doubtful, short], RATE, listen="auto"))
    assert [result.language for result in results] == ["de", "de", "it", "fr"]
    assert [result.speech_seconds for result in results] == [8, 14, 9, 6]
    assert [result.heard_seconds for result in results] == [4, 6, 9, 6]
    assert Pitch.encoded_seconds == 4 + 6 + (4 + 9) + 12
    assert results[0].probabilities == pytest.approx(
        planted.identify(plain, RATE, listen="auto").probabilities, abs=1e-6
    )
    assert planted.identify(plain, RATE, listen="all").heard_seconds == 8


def test_halves_that_are_sure_of_one_language_spare_the_whole_clip(planted):
    wave = spoken(("de", 4), ("fr", 2), ("de", 14))  # the first sample is mostly French
    planted.options = Options(EarlyStopping(sure_of_sample=0.9))
    result = planted.identify(wave, RATE, listen="auto")
    assert (result.language, result.warnings, result.heard_seconds) == ("de", [], 20)
    assert Pitch.encoded_seconds == 6 + 20


def test_samples_that_barely_differ_lead_straight_to_the_whole_clip(planted):
    wave = spoken(("de", 4.95), ("fr", 1.55), ("de", 13.5))  # the first sample is a little more French
    planted.options = Options(EarlyStopping(sure_of_sample=1.1))  # so that halves would not decide
    assert planted.identify(wave, RATE, listen="auto").language == "de"
    assert Pitch.encoded_seconds == 6 + 20
    planted.options = Options(EarlyStopping(samples_apart=0, sure_of_sample=1.1))
    planted.identify(wave, RATE, listen="auto")
    assert Pitch.encoded_seconds == (6 + 20) + (6 + 20 + 20)


@pytest.mark.parametrize("pause", [0, 40])
def test_a_clip_of_two_halves_brings_the_warning(planted, pause):
    result = planted.identify(spoken(("de", 8), (None, pause), ("fr", 7)), RATE, listen="auto")
    assert result.language == "de"
    assert "(de, fr); --timeline" in result.warnings[0]


@pytest.fixture
def long_file(tmp_path, planted):
    """Writes 200 s in a format, which is made to count as long."""
    planted.options = Options(EarlyStopping(min_seek_seconds=150))

    def write(suffix, *turns):
        path = tmp_path / f"long.{suffix}"
        wave = spoken(*turns or [("fr", 20), ("de", 180)])
        if suffix in ("wav", "flac"):
            soundfile.write(path, wave, RATE)
            return path
        with av.open(str(path), "w") as container:
            stream = container.add_stream("mp3" if suffix == "mp3" else "aac", rate=RATE, layout="mono")
            frame = av.AudioFrame.from_ndarray(wave[None], "fltp", "mono")
            frame.sample_rate = RATE
            container.mux([*stream.encode(frame), *stream.encode(None)])
        return path

    return write


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3", "m4a", "mkv"])
def test_a_long_file_is_searched_only_around_its_windows(planted, long_file, suffix, monkeypatch):
    path = long_file(suffix)
    searched = []
    detect = TorchEngine.detect
    monkeypatch.setattr(
        TorchEngine, "detect", lambda self, clips: searched.extend(map(len, clips)) or detect(self, clips)
    )
    result = planted.identify(path, listen="auto")
    assert (result.language, result.estimated, result.warnings) == ("de", True, [])
    assert (result.speech_seconds, result.duration) == pytest.approx((200, 200), abs=3)
    assert sum(searched) <= 61 * RATE
    assert not planted.identify(path, listen="auto", timeline=True).estimated


@pytest.mark.parametrize("suffix", ["wav", "mp3"])
def test_scarce_speech_is_sought_to_the_end(planted, long_file, suffix):
    result = planted.identify(long_file(suffix, (None, 2), ("it", 3), (None, 195)), listen="auto")
    assert (result.language, result.estimated, result.warnings) == ("it", False, [])
    assert result.speech_seconds == pytest.approx(3, abs=0.3)


def test_damage_in_a_sought_part_is_reported(planted, long_file):
    path = long_file("mp3")
    content = bytearray(path.read_bytes())
    at = int(0.51 * len(content))
    content[at : at + 2000] = bytes(2000)
    path.write_bytes(content)
    result = planted.identify(path, listen="auto")
    assert result.estimated
    assert result.warnings[0].startswith("damaged at 10")


def test_listening_gives_back_the_core_that_it_spared(planted):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        planted.identify(spoken(("de", 130)), RATE, listen="auto")
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


def test_long_and_short_recordings_keep_their_order(planted):
    waves = [spoken(turn) for turn in (("de", 2), ("fr", 200), ("it", 3), ("de", 50))]
    results = planted.identify_many([*waves[:2], "absent.wav", *waves[2:]], RATE, listen="auto")
    assert [result.language for result in results] == ["de", "fr", None, "it", "de"]


def test_a_stream_follows_a_change_within_two_seconds_when_the_languages_are_listed(planted):
    stream = planted.stream(RATE, languages="de,fr")
    said = [
        stream.feed(second).language for second in spoken(("de", 10), ("fr", 4), ("de", 4)).reshape(-1, RATE)
    ]
    assert (set(said[2:10]), set(said[11:14]), set(said[15:])) == ({"de"}, {"fr"}, {"de"})


def test_a_stream_answers_early_follows_a_change_and_ignores_the_size_of_blocks(planted):
    wave = spoken((None, 2), ("de", 12), ("fr", 12))
    stream = planted.stream(RATE)
    said = [stream.feed(second).language for second in wave.reshape(-1, RATE)]
    assert said[:2] == [None, None]
    assert set(said[3:14]) == {"de"}
    assert set(said[23:]) == {"fr"}
    other = planted.stream(RATE)
    for block in np.array_split(wave, 997):
        other.feed(block)
    assert other.finish() == stream.finish()
    assert stream.result.speech_seconds == pytest.approx(24, abs=0.1)


@pytest.mark.parametrize("language", [None, "de"])
def test_a_stream_does_not_grow(planted, language):
    stream, block = planted.stream(RATE), (spoken((language, 20)) * 32767).astype(np.int16)
    tracemalloc.start()
    sizes = []
    for _ in range(6):
        stream.feed(block)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[1] < 200_000  # a block is 640 kB in floats
    assert stream.finish().language == language


def test_channels_of_a_waveform(planted):
    call = np.stack([spoken(("de", 3)), spoken(("fr", 3))])
    results = planted.identify(call, RATE, channel="each")
    assert [(result.channel, result.language) for result in results] == [(0, "de"), (1, "fr")]
    with pytest.raises(lid.LidError, match="no channel 2: it has 2"):
        planted.identify(call, RATE, channel=2)


def test_a_prior_moves_probabilities_by_bayes_rule_and_leaves_the_likelihoods(planted, tmp_path):
    wave = spoken(("de", 1), ("fr", 0.9))
    flat = planted.identify(wave, RATE)
    (tmp_path / "prior.csv").write_text(
        "Language;Share\nGerman;10 %\nFRA;45,5%\nfr;44,5%\n", encoding="utf-16"
    )
    tilted = planted.identify(wave, RATE, prior=tmp_path / "prior.csv")
    assert (flat.language, tilted.language) == ("de", "fr")
    assert tilted.log_likelihoods == flat.log_likelihoods
    odds = flat.probabilities["fr"] / flat.probabilities["de"]
    assert tilted.probabilities == pytest.approx({"fr": 9 * odds / (1 + 9 * odds), "de": 1 / (1 + 9 * odds)})
    assert planted.identify(wave, RATE, prior={"de": 1, "fr": 9}).probabilities == pytest.approx(
        tilted.probabilities
    )


@pytest.mark.parametrize(
    "shares", [("1 200", "300"), ("1,200,000", "300000"), ("1.200", "0.3"), ("4,400", "1,100")]
)
def test_marks_in_a_prior_that_leave_no_doubt(tmp_path, shares):
    (tmp_path / "prior.tsv").write_text("language\tshare\nde\t{}\nfr\t{}\n".format(*shares))
    assert np.exp(log_prior(tmp_path / "prior.tsv", ["de", "fr"], None)) == pytest.approx([1, 0.25])


def test_the_models_own_prior_is_lifted_by_flat_and_by_a_list(planted):
    planted.engine.chain.nodes["pitch"].stage.language_prior = torch.tensor([-3.0, 0, 0])
    wave = spoken(("de", 1), ("fr", 0.9))
    choices = [{}, {"prior": "flat"}, {"languages": "de,fr"}]
    assert [planted.identify(wave, RATE, **choice).language for choice in choices] == ["fr", "de", "de"]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("de\t1\nklingon\t2", "line 3: The model does not know the language 'klingon'"),
        ("de\t1\nfr\t-2", "line 3: the share of 'fr' is -2"),
        ("de\t0\nfr\t0", "line 2: every share is zero"),
        ("de\t300\nfr\t1,200", "line 3: the mark in '1,200' may be for thousands"),
        ("de\t1.200\nfr\t70,5", "line 2: the mark in '1.200'"),
        ("de\tmany", "line 2: 'share' is 'many'"),
    ],
)
def test_a_bad_prior_is_refused_with_its_row(planted, tmp_path, rows, cause):
    (tmp_path / "prior.tsv").write_text(f"language\tshare\n{rows}\n")
    with pytest.raises(lid.LidError, match=cause):
        planted.identify_many([], prior=tmp_path / "prior.tsv")
