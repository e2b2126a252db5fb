import time

import pytest

from lid.support.console import progress


@pytest.mark.parametrize(
    ("visible", "lines"), [(True, ["features: 30 of 70", "features: 60 of 70"]), (False, [])]
)
def test_a_log_hears_of_a_long_step_every_five_minutes(visible, lines, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        clock = [0]
        patch.setattr(time, "monotonic", lambda: clock[0])
        with progress("features", 70, visible) as advance:
            for _ in range(7):
                clock[0] += 100
                advance(10)
    printed = capsys.readouterr()
    assert printed.err.splitlines() == lines
    assert not printed.out
