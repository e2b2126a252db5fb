import threading
import time
from contextlib import closing
from itertools import count, islice

import pytest

from lid.support.prefetch import map_ahead, run_ahead, run_behind


@pytest.mark.parametrize("workers", [0, 1, 3])
def test_results_keep_their_order(workers):
    def slow_for_some(number):
        time.sleep(0.002 * (number % 3 == 0))
        return -number

    assert list(map_ahead(slow_for_some, range(20), workers)) == [-number for number in range(20)]


def test_items_are_made_ahead_but_only_while_there_is_room():
    made = []
    full = threading.Event()

    def items():
        for number in count():
            made.append(number)
            if len(made) == 4:
                full.set()
            yield number

    with closing(run_ahead(items(), lambda item: 10, room=30)) as stream:
        assert next(stream) == 0
        assert full.wait(60)
        time.sleep(0.05)
        assert made == [0, 1, 2, 3]


@pytest.mark.parametrize("room", [1, 100])
def test_an_error_comes_after_the_items_before_it(room):
    stream = run_ahead(map_ahead(lambda number: 6 // number, [3, 2, 0, 1], 2), lambda item: 1, room)
    assert list(islice(stream, 2)) == [2, 3]
    with pytest.raises(ZeroDivisionError):
        next(stream)


def test_closing_ends_every_thread():
    before = set(threading.enumerate())
    stream = run_ahead(map_ahead(str, count(), 3), len, room=5)
    assert next(stream) == "0"
    stream.close()
    assert set(threading.enumerate()) == before


def test_jobs_behind_run_in_order_and_none_after_a_failure():
    done = []
    with pytest.raises(ZeroDivisionError), run_behind(10) as later:
        for number in (3, 2, 0, 1):
            later(lambda number=number: done.append(6 // number))
    assert done == [2, 3]
