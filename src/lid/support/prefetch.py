"""Threads that work ahead of the device, or behind it, while it is busy.

Reading, writing and copying let go of the interpreter's lock. Close the generators to end their threads.
"""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Generator[Result, None, None]:
    """``map(function, items)``, with two results a worker made before they are asked for."""
    if not workers:
        yield from map(function, items)
        return
    waiting: deque[Future[Result]] = deque()
    threads = ThreadPoolExecutor(workers, thread_name_prefix="lid-worker")
    try:
        for item in items:
            waiting.append(threads.submit(function, item))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        threads.shutdown(cancel_futures=True)


def run_ahead(
    items: Generator[Item, None, None], size: Callable[[Item], int], room: int
) -> Generator[Item, None, None]:
    """``items``, made in a thread that pauses while the sizes of those not yet taken reach ``room``."""
    ready: deque[Item] = deque()
    change = threading.Condition()
    held = 0
    wanted = True

    def produce() -> None:
        nonlocal held
        with closing(items):
            for item in items:
                with change:
                    ready.append(item)
                    held += size(item)
                    change.notify()
                    while wanted and held >= room:
                        change.wait()
                    if not wanted:
                        return

    def announce_end(_: Future[None]) -> None:
        with change:
            change.notify()

    with ThreadPoolExecutor(1, thread_name_prefix="lid-ahead") as thread:
        producer = thread.submit(produce)
        producer.add_done_callback(announce_end)
        try:
            while True:
                with change:
                    change.wait_for(lambda: ready or producer.done())
                    if not ready:
                        return producer.result()  # raises what the thread raised
                    item = ready.popleft()
                    held -= size(item)
                    change.notify()
                yield item
        finally:
            with change:
                wanted = False
                change.notify()


@contextmanager
def run_behind(most_waiting: int) -> Iterator[Callable[[Callable[[], None]], None]]:
    """Yields a function that hands a job to a thread, which does them in order. The block's end waits for it.

    No job runs after one that has failed. Its error is raised at a later call, or at the end.
    """
    waiting: deque[Future[None]] = deque()

    def run(job: Callable[[], None], previous: list[Future[None]]) -> None:
        if previous:
            previous.pop().result()
        job()

    def later(job: Callable[[], None]) -> None:
        waiting.append(thread.submit(run, job, list(waiting)[-1:]))
        if len(waiting) > most_waiting:
            waiting.popleft().result()

    with ThreadPoolExecutor(1, thread_name_prefix="lid-behind") as thread:
        yield later
        if waiting:
            waiting[-1].result()
