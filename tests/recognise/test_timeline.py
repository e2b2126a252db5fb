from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tones import PITCHES, RATE, Pitch, planted_model, spoken

import lid
from lid.recognise.options import Options, Turns
from lid.recognise.timeline.paths import best_path, best_totals, without_short_turns


def timeline(model, *turns, **choices):
    return model.identify(spoken(*turns), RATE, timeline=True, **choices)


def turns_of(result):
    return [span.language for span in result.timeline], [span.start for span in result.timeline]


@given(st.integers(0, 10_000))
def test_the_path_is_the_best_of_all(seed):
    random = np.random.default_rng(seed)
    evidence = 3 * random.normal(size=(5, 3))
    costs = random.uniform(0, 4, 5)

    def worth(path):
        return evidence[range(5), path].sum() - costs[1:] @ (np.diff(path) != 0)

    best = max(map(worth, product(range(3), repeat=5)))
    assert worth(best_path(evidence, costs)) == pytest.approx(best)
    assert best_totals(evidence[:, None], costs) == pytest.approx([best])


def test_a_short_turn_goes_to_the_neighbour_that_fits_better():
    path = np.array([0, 0, 0, 1, 2, 2, 2])
    evidence = np.eye(3)[path] + [0, 0, 0.5]
    assert without_short_turns(path, evidence, np.ones(7), 2).tolist() == [0, 0, 0, 2, 2, 2, 2]
    assert len(set(without_short_turns(path, evidence, np.ones(7), 100))) == 1


def test_turns_of_two_seconds_are_followed_and_the_longest_language_is_the_answer(planted):
    turns = [("de", 2.3), ("fr", 3), ("de", 2), ("it", 2.6), ("fr", 4), ("it", 2), ("fr", 2.1)] * 4
    result = timeline(planted, *turns)
    names, starts = turns_of(result)
    assert names == [name for name, _ in turns]
    assert starts[:7] == pytest.approx([0, 2.3, 5.3, 7.3, 9.9, 13.9, 15.9], abs=0.25)
    assert (result.language, result.warnings) == ("fr", [])
    assert result.shares == pytest.approx({"fr": 9.1 / 18, "it": 4.6 / 18, "de": 4.3 / 18}, abs=0.03)
    assert all(0.6 < span.probability <= 1 for span in result.timeline)


def test_min_turn_trades_detail_for_calm(planted):
    turns = [("de", 9), ("fr", 3), ("de", 9), ("fr", 12)]
    assert turns_of(timeline(planted, *turns))[0] == ["de", "fr", "de", "fr"]
    assert turns_of(timeline(planted, *turns, min_turn=5))[0] == ["de", "fr"]
    with pytest.raises(lid.LidError, match="seconds from 0"):
        timeline(planted, *turns, min_turn=-1)


def test_fine_windows_are_spent_only_around_the_changes(planted):
    result = timeline(planted, ("de", 110.5), ("fr", 11), (None, 9), ("fr", 20), ("it", 30), listen=1)
    names, starts = turns_of(result)
    assert names == ["de", "fr", "fr", "it"]
    assert starts == pytest.approx([0, 110.5, 130.5, 150.5], abs=0.2)
    assert Pitch.encoded_seconds <= 180.5 + 1 + 2 * 4 * 8 + 2 * 3 * planted.options.turns.naming_seconds


def test_a_little_of_another_language_does_not_refine_every_doubtful_window(planted):
    unclear = [("de", 2.2), ("it", 0.2), ("de", 1.6)] * 100
    costs = []
    for mixed_share in (0.05, 0):
        planted.options = Options(turns=Turns(doubt=0.99999, mixed_share=mixed_share))
        Pitch.encoded_seconds = 0
        assert turns_of(timeline(planted, *unclear, ("fr", 12), listen=1))[0] == ["de", "fr"]
        costs.append(Pitch.encoded_seconds)
    assert costs[0] < 2 * 412 < costs[1]


def test_one_language_costs_the_coarse_windows_alone(planted):
    result = timeline(planted, ("de", 200), listen=1)
    assert (result.timeline, result.shares) == ([lid.Span(0, 200, "de")], {"de": 1})
    assert Pitch.encoded_seconds == 201


def test_languages_are_named_from_long_audio(monkeypatch):
    class MistakenWhenShort(Pitch):
        def forward(self, audio):
            scores = super().forward(audio).vectors.clone()
            short = audio.seconds < 5
            scores[short, 2] = scores[short, 1] * 1.5  # short French sounds Italian
            return audio.with_vectors(scores)

    model = planted_model(monkeypatch, MistakenWhenShort, tuple(PITCHES))
    result = timeline(model, *[("de", 4.5), ("fr", 3.5)] * 3)
    assert turns_of(result)[0] == ["de", "fr"] * 3


def test_a_long_turn_that_windows_take_for_a_neighbour_gets_its_own_name(monkeypatch):
    class NearlyFrenchWhenShort(Pitch):
        def forward(self, audio):
            scores = super().forward(audio).vectors.clone()
            short = audio.seconds < 5
            scores[short, 1] += scores[short, 2] * 1.05
            return audio.with_vectors(scores)

    model = planted_model(monkeypatch, NearlyFrenchWhenShort, tuple(PITCHES))
    result = timeline(model, ("it", 10), ("de", 10), ("fr", 30), ("de", 6), ("it", 4))
    assert turns_of(result)[0] == ["it", "de", "fr", "de", "fr"]  # the last turn is too short for that
    assert result.shares == pytest.approx({"fr": 34 / 60, "de": 16 / 60, "it": 10 / 60}, abs=0.02)
    assert result.timeline[0].probability > 0.99


def test_a_language_outside_the_list_is_a_span_with_no_name(planted):
    result = timeline(planted, ("de", 12), ("it", 8), languages="de,fr")
    assert (turns_of(result)[0], result.language) == (["de", None], "de")
    assert timeline(planted, (None, 5)).timeline == []
