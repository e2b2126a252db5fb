"""The threads that run the model for all requests and streams, in shared batches.

One thread drives a GPU, which takes all the work that waits. A CPU has one for short clips and one for the
long pieces of a long recording, since a piece that has begun cannot be interrupted.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

from lid.recognise.engine import Engine
from lid.recognise.scheduler import Scheduler, Work

_SHORT_SECONDS = 30
_CPU_BATCH_SECONDS = 8  # a CPU gains nothing from a larger batch, and its first clip would wait for its last


class Batcher:
    """Tasks are started on its ``scheduler``. ``batches`` and ``clips`` count what it has scored."""

    def __init__(self, engine: Engine, steps: Executor) -> None:
        self.scheduler = Scheduler(engine, steps)
        self.batches = 0
        self.clips = 0
        self._engine = engine
        self._is_long_busy = False
        self._closed = False
        lanes = [partial(self._serve_cpu, is_long) for is_long in (False, True)]
        targets = [self._serve_gpu] if engine.describe().is_gpu else lanes
        self._threads = [threading.Thread(target=target, daemon=True) for target in targets]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        """Finish what is queued, and end the threads."""
        with self.scheduler.changed:
            self._closed = True
            self.scheduler.changed.notify_all()
        for thread in self._threads:
            thread.join()

    def _serve_gpu(self) -> None:
        """Batches form while it computes, so nothing is held back for others to join."""
        while self._await_work(lambda work: True):
            for finish in [*map(self._launch, self.scheduler.take_round())]:
                finish()

    def _serve_cpu(self, is_long: bool) -> None:
        def fits(work: Work) -> bool:
            return (work.seconds > _SHORT_SECONDS) == is_long

        while self._await_work(fits):
            # Torch's threads spin while they wait, so the two lanes must not both take every core.
            if is_long:
                self._is_long_busy = True
            self._engine.use_cores(0.5 if self._is_long_busy else 1)
            self._launch(self.scheduler.take_batch(_CPU_BATCH_SECONDS, fits))()
            if is_long:
                self._engine.use_cores(0)
                self._is_long_busy = False

    def _await_work(self, fits: Callable[[Work], bool]) -> bool:
        """False once the batcher is closed, and no such work is left."""
        scheduler = self.scheduler
        with scheduler.changed:
            scheduler.changed.wait_for(lambda: self._closed or any(map(fits, scheduler.waiting)))
            return any(map(fits, scheduler.waiting))

    def _launch(self, batch: list[Work]) -> Callable[[], None]:
        if batch[0].kind == "score":
            with self.scheduler.changed:
                self.batches += 1
                self.clips += len(batch)
        return self.scheduler.launch(batch)
