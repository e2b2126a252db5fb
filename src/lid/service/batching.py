"""The model's work for all requests and streams, in shared batches.

Each request runs the library's own code in a thread, and that code hands its clips to the queues here.
There is one queue for short clips and one for the long pieces of a long recording, each with a thread of its
own, since a piece that has begun cannot be interrupted.
"""

import heapq
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch

from lid.core.chain import Chain
from lid.inference.scorer import Clip, ClipScorer, Scored, Speech
from lid.inference.words import Doubt
from lid.support.threads import end_helpers

Task = Literal["score", "detect", "check words"]
_SHORT_SECONDS = 30
_WORD_CHECK_SECONDS = 8  # it takes about as long as scoring so much audio
# By the device. A CPU gains nothing from a larger batch, and its first clip would wait for its last.
_BATCH_SECONDS = {"cpu": 8, "gpu": 120}
_WAIT_SECONDS = {"cpu": 0.0, "gpu": 0.005}  # for others to join a batch
_DELAY = 0.1  # seconds that a clip gives way to later, shorter ones, for each of its own


class Abandoned(Exception):
    """The client has gone, so nobody wants the answer."""


@dataclass(order=True)
class _Work:
    """One ``item`` of so many ``seconds``, and what to do with it. The earliest ``due`` goes first."""

    due: float
    task: Task = field(compare=False)
    item: Any = field(compare=False)
    seconds: float = field(compare=False)
    abandoned: threading.Event = field(compare=False)
    result: Future = field(default_factory=Future, compare=False)


class Batcher:
    """Runs a chain for any number of threads. ``batches`` and ``clips`` count what it has scored."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.batches = 0
        self.clips = 0
        self._scorer = ClipScorer(chain)
        self._hardware = "cpu" if chain.device.type == "cpu" else "gpu"
        self._cores = torch.get_num_threads()
        self._changed = threading.Condition()
        self._queues: dict[bool, list[_Work]] = {False: [], True: []}  # by whether the clips are long
        self._busy = {False: False, True: False}
        self._closed = False
        self._threads = [
            threading.Thread(target=self._serve, args=(is_long,), daemon=True) for is_long in self._queues
        ]
        for thread in self._threads:
            thread.start()

    def run(self, task: Task, items: Sequence[Clip | Doubt], abandoned: threading.Event) -> list[Any]:
        """Wait for each item's result."""
        due = time.monotonic()
        works = []
        with self._changed:
            if abandoned.is_set() or self._closed:
                raise Abandoned
            for item in items:
                seconds = self._seconds(item)
                due += _DELAY * seconds  # so a request of many clips takes turns with others
                works.append(_Work(due, task, item, seconds, abandoned))
                heapq.heappush(self._queues[seconds > _SHORT_SECONDS], works[-1])
            self._changed.notify_all()
        return [work.result.result() for work in works]

    def close(self) -> None:
        """Finish what is queued, and end the threads."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def _serve(self, is_long: bool) -> None:
        while batch := self._next_batch(is_long):
            # Torch's threads spin while they wait, so the two queues must not both take every core.
            shares = is_long or self._busy[True]
            threads = max(1, self._cores // 2) if shares else self._cores
            if threads != torch.get_num_threads():  # setting it drops oneDNN's kernels
                torch.set_num_threads(threads)
            self._compute(batch)
            if is_long and threads > 1:
                end_helpers()

    def _next_batch(self, is_long: bool) -> list[_Work]:
        """Empty once the batcher is closed."""
        queue = self._queues[is_long]
        with self._changed:
            self._busy[is_long] = False
            self._changed.wait_for(lambda: queue or self._closed)
            self._changed.wait_for(lambda: self._closed, _WAIT_SECONDS[self._hardware])
            batch = [heapq.heappop(queue)] if queue else []
            while queue and queue[0].task == batch[0].task != "detect":
                if sum(work.seconds for work in (*batch, queue[0])) > _BATCH_SECONDS[self._hardware]:
                    break
                batch.append(heapq.heappop(queue))
            self._busy[is_long] = True
        return batch

    def _compute(self, batch: list[_Work]) -> None:
        wanted = []
        for work in batch:
            if work.abandoned.is_set():
                work.result.set_exception(Abandoned())
            else:
                wanted.append(work)
        try:
            results = self._results(wanted)
        except Exception as error:  # it belongs to the request whose clip caused it, and to no other
            if len(wanted) == 1:
                wanted[0].result.set_exception(error)
            else:
                for work in wanted:
                    self._compute([work])
            return
        for work, result in zip(wanted, results):
            work.result.set_result(result)

    def _results(self, batch: list[_Work]) -> Sequence[Speech | Scored | np.ndarray]:
        items = [work.item for work in batch]
        if not batch or batch[0].task == "detect":
            return [self._scorer.detect(clip.waveform) for clip in items]
        if batch[0].task == "check words":
            return self._scorer.check_words(items)
        with self._changed:
            self.batches += 1
            self.clips += len(batch)
        return self._scorer.score(items)

    def _seconds(self, item: Clip | Doubt) -> float:
        return _WORD_CHECK_SECONDS if isinstance(item, Doubt) else len(item.waveform) / self.chain.sample_rate


class QueuedScorer(ClipScorer):
    """One client's way to the ``batcher``. Once ``abandoned`` is set, its work is dropped."""

    def __init__(self, batcher: Batcher) -> None:
        super().__init__(batcher.chain)
        self.abandoned = threading.Event()
        self._batcher = batcher

    def score(self, clips: Sequence[Clip]) -> list[Scored]:
        return self._batcher.run("score", clips, self.abandoned)

    def check_words(self, doubts: Sequence[Doubt]) -> list[np.ndarray]:
        return self._batcher.run("check words", doubts, self.abandoned)

    def detect(self, waveform: np.ndarray) -> Speech:
        return self._batcher.run("detect", [Clip(waveform)], self.abandoned)[0]
