"""On a planted model: a loud low tone is one language, a loud high one another, and silence is no speech."""

import tracemalloc

import numpy as np
import pytest
import torch

import lid
from lid.core import registry
from lid.core.chain import Chain
from lid.inference.early_stopping import spread_order
from lid.inference.prior import log_prior
from lid.inference.recogniser import Recogniser

RATE = 8000
PITCHES = {"de": 400, "fr": 1200, "it": 2400}


class Loudness(lid.Stage):
    @property
    def specs(self):
        return {lid.MAIN: lid.Spec(1, 100)}

    def forward(self, audio):
        frames = audio.values[:, : audio.values.shape[1] // 80 * 80, 0].unflatten(1, (-1, 80))
        loud = frames.std(2) > 0.01
        times = ((torch.arange(loud.shape[1]) + 0.5) / 100).expand_as(loud)
        return lid.Batch(loud[..., None].float(), audio.lengths // 80, times, loud.sum(1) / 100)


class Pitch(lid.Stage):
    encoded_seconds = 0.0

    def forward(self, audio):
        Pitch.encoded_seconds += float(audio.seconds.sum())
        power = torch.fft.rfft(audio.values[..., 0]).abs().square()
        hertz = torch.fft.rfftfreq(audio.values.shape[1], 1 / RATE)
        bands = torch.stack(
            [power[:, (hertz - pitch).abs() < 100].sum(1) for pitch in PITCHES.values()], dim=1
        )
        return audio.with_vectors(10 * bands / bands.sum(1, keepdim=True).clamp(min=1e-9))


def planted_model(monkeypatch, scorer, columns):
    monkeypatch.setattr(registry, "_registered", {})
    own = {"loudness": Loudness, "pitch": scorer}
    for kind, stage in own.items():
        lid.register_stage(kind)(stage)
    monkeypatch.setattr(Pitch, "encoded_seconds", 0.0)
    chain = Chain(RATE, columns, roles={"speech": "loudness", "scores": "pitch"})
    for kind in own:
        chain.add(kind, chain.build(kind, kind, {}, ["audio"]))
    return Recogniser(chain)


@pytest.fixture
def planted(monkeypatch):
    return planted_model(monkeypatch, Pitch, tuple(PITCHES))


def spoken(*turns):
    """From pairs of a language, or None for silence, and its seconds."""
    pitches = np.concatenate(
        [np.full(round(seconds * RATE), PITCHES.get(name, 0)) for name, seconds in turns]
    )
    return (0.1 * np.sin(2 * np.pi * np.cumsum(pitches) / RATE) * (pitches > 0)).astype(np.float32)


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


def test_a_glance_settles_a_plain_clip_and_a_doubtful_one_is_heard_whole(planted):
    plain = spoken((None, 9), ("de", 12))
    doubtful = spoken(("it", 10), ("fr", 4), ("de", 6))  # its middle is half Italian and half French
    short = spoken(("fr", 6), (None, 6))
    results = list(planted.identify_many([plain, doubtful, short], RATE, listen="auto"))
    assert [result.language for result in results] == ["de", "it", "fr"]
    assert [result.speech_seconds for result in results] == [12, 20, 6]
    assert [result.heard_seconds for result in results] == [4, 20, 6]
    assert Pitch.encoded_seconds == 4 + (4 + 20) + 12
    assert results[0] == planted.identify(plain, RATE, listen="auto")
    assert planted.identify(plain, RATE, listen="all").heard_seconds == 12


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


def test_the_timeline_hears_each_second_once_and_probes_only_the_changes(planted):
    wave = spoken(("de", 110.5), ("fr", 11), (None, 9), ("fr", 20), ("it", 30))
    spans = planted.identify(wave, RATE, timeline=True, listen=1).timeline
    assert [span.language for span in spans] == ["de", "fr", "fr", "it"]
    assert [span.start for span in spans] == pytest.approx([0, 110.5, 130.5, 150.5], abs=0.1)
    assert Pitch.encoded_seconds <= 180.5 + 1 + 2 * 6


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
    planted.chain.nodes["pitch"].stage.language_prior = torch.tensor([-3.0, 0, 0])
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
