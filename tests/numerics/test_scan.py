from itertools import product

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lid.numerics.scan import linear_recurrence, two_state_odds


@given(st.integers(1, 40))
def test_linear_recurrence_equals_a_loop(steps):
    decay, drive, state = torch.rand(2, steps, 1), torch.randn(2, steps, 3), 0
    found = linear_recurrence(decay, drive)
    for t in range(steps):
        state = decay[:, t] * state + drive[:, t]
        torch.testing.assert_close(found[:, t], state)


@pytest.mark.parametrize("best_path", [False, True])
def test_two_state_odds_equal_enumeration(best_path):
    evidence, paths = 2 * torch.randn(7), torch.tensor(list(product((0.0, 1.0), repeat=7)))
    scores = paths @ evidence - 1.5 * paths.diff().abs().sum(1)
    total = torch.amax if best_path else torch.logsumexp
    expected = torch.stack(
        [total(scores[column == 1], 0) - total(scores[column == 0], 0) for column in paths.T]
    )
    padded = torch.cat([evidence, torch.full((4,), 9.0)])[None]
    torch.testing.assert_close(
        two_state_odds(padded, torch.arange(11)[None] < 7, -1.5, best_path)[0, :7],
        expected,
        atol=1e-4,
        rtol=0,
    )
