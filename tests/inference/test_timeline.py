from itertools import groupby, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lid.inference.result import Span
from lid.inference.timeline import Cell, best_path, changes, lasting_path, spans


def sure(states, count=2):
    return 50 * np.eye(count)[states]


def test_a_brief_outlier_is_smoothed_and_a_lasting_change_is_kept():
    assert best_path(sure([0, 0, 0, 1, 0, 0, 0, 1, 1, 1])) == [0] * 7 + [1] * 3
    assert best_path(sure([1])) == [1]


@pytest.mark.parametrize("turn", [[1], [1, 1], [1, 2], [1, 1, 2, 2], [1, 1, 1, 2]])
def test_a_turn_gets_the_same_verdict_at_either_edge_and_in_the_middle(turn):
    verdicts = [best_path(sure([0] * at + turn + [0] * (8 - at), 3))[at : at + len(turn)] for at in (0, 4, 8)]
    assert verdicts[0] == verdicts[1] == verdicts[2]


def test_one_cell_across_a_change_brings_in_no_third_language():
    across = sure([0, 0, 0, 2, 1, 1, 1], 3)
    across[3, 1] = 43
    assert best_path(across)[3] == 2
    assert lasting_path(across) == [0, 0, 0, 1, 1, 1, 1]
    for kept in ([0, 0, 0, 2, 2, 1, 1], [2, 2, 2, 0, 0, 2, 1, 1], [1]):
        assert lasting_path(sure(kept, 3)) == kept


def test_a_state_that_is_always_second_is_not_the_main_language():
    turns = [0, 0, 1, 1, 1, 2, 2, 3, 3]
    scores = sure(turns, 5)
    scores[:, 4] = 46
    assert best_path(scores) == turns


@given(st.integers(0, 10_000))
def test_the_path_is_the_best_of_all(seed):
    scores = 5 * np.random.default_rng(seed).normal(size=(5, 3))
    posteriors = np.exp(scores) / np.exp(scores).sum(1, keepdims=True)
    evidence = np.maximum(np.log(posteriors), -8)
    main = posteriors.sum(0).argmax()

    def worth(path):
        return evidence[range(5), path].sum() - 5 * (len(list(groupby([main, *path, main]))) - 1)

    assert worth(best_path(scores)) == pytest.approx(max(map(worth, product(range(3), repeat=5))))


def test_a_change_goes_where_the_probes_say_or_else_to_a_pause():
    cells = [Cell(np.zeros(2), [(0.0, 4.0)]), Cell(np.zeros(2), [(4.0, 5.0), (5.5, 8.0)])]
    speech = [stretch for cell in cells for stretch in cell.speech]
    found = changes(cells, [0, 1])
    assert spans(speech, found, ["a", "b"]) == [Span(0, 5, "a"), Span(5.5, 8, "b")]
    found[0].evidence = [-4, 4, 4, 4]
    assert spans(speech, found, ["a", "b"]) == [Span(0, 2.5, "a"), Span(2.5, 8, "b")]
