import numpy as np

from lid.inference.result import Span
from lid.inference.timeline import Cell, best_path, spans


def sure(states):
    return 50 * np.eye(2)[states]


def test_a_brief_outlier_is_smoothed_and_a_lasting_change_is_kept():
    assert best_path(sure([0, 0, 0, 1, 0, 0, 0, 1, 1, 1])) == [0] * 7 + [1] * 3


def test_an_outlier_at_either_edge_is_smoothed_like_one_in_the_middle():
    assert best_path(sure([1, 1, 0, 0, 0, 0, 0, 1, 1])) == [0] * 9
    assert best_path(sure([1])) == [1]


def test_a_change_moves_to_the_nearest_pause():
    cells = [
        Cell(2.0 * n, scores, [(2.0 * n, 2.0 * n + 2)]) for n, scores in enumerate(sure([0, 0, 0, 1, 1, 1]))
    ]
    cells[3] = Cell(6.0, cells[3].scores, [(6.0, 6.5), (7.0, 8.0)])
    assert spans(cells, ["a", "b"]) == [Span(0, 6.5, "a"), Span(7, 12, "b")]
