"""Runs many tasks together, so that their requests reach the engine as batches.

``in_order`` drives it from the caller's thread, in rounds. The service drives it from threads of its own.
"""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

from lid.recognise.engine import Clip, Engine, Pending
from lid.recognise.requests import Kind, Request, Task

T = TypeVar("T")
_OTHER_WORK_SECONDS = 8  # a word check takes about as long as scoring so much audio
_DELAY = 0.1  # seconds that a clip gives way to later, shorter ones, for each of its own
_FIRST_ROUND = 8  # recordings. Each round admits twice as many, so that the first results come soon.
_ROUNDS_IN_HAND = 4  # on a GPU: a recording needs about so many


class Abandoned(Exception):
    """Nobody wants the answer any more."""


class Job(Generic[T]):
    """A task in hand. ``outcome`` gets its result. Once ``is_abandoned``, its next work is dropped."""

    def __init__(self, task: Task[T]) -> None:
        self.task = task
        self.outcome: Future[T] = Future()
        self.outcome.set_running_or_notify_cancel()  # only the task itself can end it
        self.is_abandoned = False
        self.results: Any = None
        self.error: Exception | None = None
        self.awaited = 0


@dataclass(eq=False)
class Work:
    """One ``item`` of so many ``seconds``, at a ``place`` in a job's request, and when it is ``due``."""

    job: Job
    place: int
    kind: Kind
    item: Any
    seconds: float
    due: float


class Scheduler:
    """``waiting`` is the work that tasks have asked for, and ``changed`` guards it and announces more.

    A task's own steps run in ``steps``, or with none in the thread that starts it or delivers its results.
    """

    def __init__(self, engine: Engine, steps: Executor | None = None) -> None:
        self.waiting: list[Work] = []
        self.changed = threading.Condition()
        self._engine = engine
        self._sample_rate = engine.describe().sample_rate
        self._steps = steps

    def start(self, task: Task[T]) -> Job[T]:
        """Run ``task`` up to its first request."""
        job = Job(task)
        self._resume(job)
        return job

    def take_round(self) -> list[list[Work]]:
        """All that waits, as one batch of each kind. Detecting comes first, since it waits for a GPU."""
        batches: dict[Kind, list[Work]] = defaultdict(list)
        with self.changed:
            for work in self.waiting:
                batches[work.kind].append(work)
            self.waiting = []
        return [batches[kind] for kind in sorted(batches, key=lambda kind: kind != "detect")]

    def take_batch(self, seconds: float, fits: Callable[[Work], bool]) -> list[Work]:
        """Of the work that ``fits``, what is due first, and more of its kind up to so many ``seconds``."""
        with self.changed:
            batch: list[Work] = []
            for work in sorted(filter(fits, self.waiting), key=lambda work: work.due):
                seconds -= work.seconds
                if batch and (seconds < 0 or work.kind != batch[0].kind):
                    break
                batch.append(work)
            self.waiting = [work for work in self.waiting if work not in batch]
        return batch

    def launch(self, batch: Sequence[Work]) -> Callable[[], None]:
        """Start a batch. The function that this returns waits for it, and lets its tasks go on."""
        wanted = []
        for work in batch:
            if work.job.is_abandoned or work.job.error:
                self._deliver(work, error=Abandoned())
            else:
                wanted.append(work)
        if not wanted:
            return lambda: None
        try:
            pending = getattr(self._engine, wanted[0].kind)([work.item for work in wanted])
        except Exception as error:
            return partial(self._fail, wanted, error)
        return partial(self._finish, wanted, pending)

    def _finish(self, batch: Sequence[Work], pending: Pending[Any]) -> None:
        try:
            results = pending()
        except Exception as error:
            self._fail(batch, error)
            return
        for work, result in zip(batch, results, strict=True):
            self._deliver(work, result)

    def _fail(self, batch: Sequence[Work], error: Exception) -> None:
        """An error belongs to the task whose item caused it, and to no other."""
        if len(batch) == 1:
            self._deliver(batch[0], error=error)
            return
        for work in batch:
            self.launch([work])()

    def _deliver(self, work: Work, result: object = None, error: Exception | None = None) -> None:
        job = work.job
        with self.changed:
            job.results[work.place] = result
            job.error = job.error or error
            job.awaited -= 1
            is_complete = not job.awaited
        if is_complete:
            self._resume(job)

    def _resume(self, job: Job) -> None:
        if self._steps:
            self._steps.submit(self._step, job)
        else:
            self._step(job)

    def _step(self, job: Job) -> None:
        results, error = job.results, job.error
        job.results = job.error = None
        try:
            request: Request = job.task.throw(error) if error else job.task.send(results)
        except StopIteration as end:
            job.outcome.set_result(end.value)
        except Exception as failure:
            job.outcome.set_exception(failure)
        else:
            self._enqueue(job, request)

    def _enqueue(self, job: Job, request: Request) -> None:
        due = time.monotonic()
        job.results = [None] * len(request.items)
        job.awaited = len(request.items)
        with self.changed:
            for place, item in enumerate(request.items):
                seconds = len(item) / self._sample_rate if isinstance(item, Clip) else _OTHER_WORK_SECONDS
                due += _DELAY * seconds  # so a request of many clips takes turns with others
                self.waiting.append(Work(job, place, request.kind, item, seconds, due))
            self.changed.notify_all()


def run(task: Task[T], engine: Engine) -> T:
    """One task alone."""
    scheduler = Scheduler(engine)
    job = scheduler.start(task)
    while not job.outcome.done():
        for batch in scheduler.take_round():
            scheduler.launch(batch)()
    return job.outcome.result()


class HasSeconds(Protocol):
    """``seconds`` of audio, as far as they are known once its task has begun."""

    seconds: float


Item = TypeVar("Item", bound=HasSeconds)


def in_order(
    task_of: Callable[[Item], Task[T]], items: Iterable[Item], engine: Engine
) -> Generator[T, None, None]:
    """The result of each item's task. Only a few rounds of audio are ever in memory.

    A GPU computes one round while the tasks of the round before it go on, and new ones are admitted.
    """
    model = engine.describe()
    policy = model.batches
    rounds = _ROUNDS_IN_HAND if model.is_gpu else 1
    scheduler = Scheduler(engine)
    remaining = iter(items)
    in_hand: deque[tuple[Item, Job[T]]] = deque()
    running: list[Callable[[], None]] = []
    most = _FIRST_ROUND

    def admit() -> None:
        held = sum(item.seconds for item, job in in_hand if not job.outcome.done())
        room = min(policy.seconds, rounds * policy.seconds - held)
        # Results that wait behind a long recording are small, but there must be an end to them too.
        for _ in range(min(most, 2 * rounds * policy.items - len(in_hand))):
            if room <= 0 or (item := next(remaining, None)) is None:
                return
            in_hand.append((item, scheduler.start(task_of(item))))
            room -= item.seconds

    try:
        admit()
        while in_hand:
            launched = [*map(scheduler.launch, scheduler.take_round())]
            due, running = (running, launched) if model.is_gpu else (launched, [])
            for finish in due:
                finish()
            while in_hand and in_hand[0][1].outcome.done():
                yield in_hand.popleft()[1].outcome.result()
            most = min(2 * most, policy.items)
            admit()
    finally:
        for _, job in in_hand:
            job.task.close()
