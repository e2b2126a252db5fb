"""What the routes share: the model, its limits, the key and the counters."""

import asyncio
import base64
import binascii
import hmac
import time
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily
from prometheus_client.registry import Collector
from starlette.requests import HTTPConnection

from lid.recognise.recogniser import Recogniser
from lid.recognise.requests import Task
from lid.recognise.result import Result
from lid.service.batching import Batcher
from lid.service.limits import Limits, Places, Refusal

T = TypeVar("T")
_STREAM_THREADS = 4  # beside one for each request, whose decoding may take long
_LATENCIES = (0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120, 600)


class Service:
    """``name`` is the model's. ``key`` is asked of clients if it is set, and ``asr`` gets what /asr does."""

    def __init__(
        self, model: Recogniser, name: str, limits: Limits, key: str | None = None, asr: str | None = None
    ) -> None:
        self.model = model
        self.name = name
        self.limits = limits
        self.asr = asr
        self.requests = Places("requests", limits.max_requests)
        self.streams = Places("streams", limits.max_streams)
        self.closing = asyncio.Event()
        self.deadlines: set[asyncio.Timeout] = set()  # of the streams that wait for a message
        self._key = key
        self._threads = ThreadPoolExecutor(limits.max_requests + _STREAM_THREADS)
        self.batcher = Batcher(model.engine, self._threads)
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._replies = Counter("lid_requests", "Replies", ["route", "status"], registry=registry)
        self._latency = Histogram(
            "lid_request_seconds", "Latency", ["route"], registry=registry, buckets=_LATENCIES
        )
        self._answers = Counter("lid_answers", "Recordings by their answer", ["language"], registry=registry)
        gauges: dict[str, Callable[[], float]] = {
            "requests_in_hand": lambda: self.requests.taken,
            "streams_open": lambda: self.streams.taken,
        }
        for gauge, read in gauges.items():
            Gauge(f"lid_{gauge}", gauge.replace("_", " "), registry=registry).set_function(read)
        registry.register(_Scored(self.batcher))

    def authorise(self, connection: HTTPConnection) -> None:
        """Refuse a client that lacks the key."""
        if self._key and not any(hmac.compare_digest(key, self._key.encode()) for key in _keys(connection)):
            raise Refusal(401, "This service needs its key, as 'Authorization: Bearer KEY'.")

    async def in_thread(self, work: Callable[[], T]) -> T:
        """For work that needs no model, but may take too long for the event loop."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, work)

    async def run(self, task: Task[T], hung_up: Callable[[], Awaitable[object]] | None = None) -> T:
        """Run ``task`` in the shared batches. If ``hung_up`` returns first, it raises ``Abandoned``."""
        job = self.batcher.scheduler.start(task)
        done = asyncio.wrap_future(job.outcome)
        watches: list[asyncio.Future[Any]] = [asyncio.ensure_future(hung_up())] if hung_up else []
        try:
            await asyncio.wait([done, *watches], return_when=asyncio.FIRST_COMPLETED)
        finally:
            job.is_abandoned = True
            for watch in watches:
                watch.cancel()
        return await done  # its upload and its place are held until the task lets go

    def count_reply(self, route: str, status: int, began: float) -> None:
        """``began`` is by ``time.monotonic``."""
        self._replies.labels(route, status).inc()
        self._latency.labels(route).observe(time.monotonic() - began)

    def count_answer(self, result: Result) -> None:
        """By its language, or by why it has none."""
        self._answers.labels(result.language or f"({result.reason or 'unreadable'})").inc()

    def begin_closing(self) -> None:
        """Take no more work, and wake the streams for their last message."""
        self.closing.set()
        for deadline in self.deadlines:
            if not deadline.expired():
                deadline.reschedule(0)

    def close(self) -> None:
        """End the threads."""
        self.batcher.close()
        self._threads.shutdown()


class _Scored(Collector):
    """The batcher's own counts."""

    def __init__(self, batcher: Batcher) -> None:
        self._batcher = batcher

    def collect(self) -> Iterator[CounterMetricFamily]:
        yield CounterMetricFamily("lid_batches_scored", "Batches scored", self._batcher.batches)
        yield CounterMetricFamily("lid_clips_scored", "Clips scored", self._batcher.clips)


def _keys(connection: HTTPConnection) -> Iterator[bytes]:
    """Bazarr can send a key only as the password in its address, and a browser's WebSocket in the query."""
    scheme, _, credentials = connection.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(binascii.Error, ValueError):
            yield base64.b64decode(credentials).partition(b":")[2]
    elif scheme.lower() == "bearer":
        yield credentials.strip().encode("latin-1")
    yield connection.headers.get("x-api-key", "").encode("latin-1")
    yield connection.query_params.get("key", "").encode()
