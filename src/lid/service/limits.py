"""How much the service takes on. This needs none of the service's packages."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

RETRY_SECONDS = 1
GPU_STREAMS = 300  # the default of ``max_streams`` there


@dataclass(frozen=True)
class Limits:
    """Each is a flag of ``lid serve``.

    Attributes:
        max_bytes: Of one upload.
        max_requests: That are uploading, waiting or being identified.
        max_streams: Live streams at once.
        stall_seconds: How long a client may send nothing.
    """

    max_bytes: int = 2 << 30
    max_requests: int = 64
    max_streams: int = 32
    stall_seconds: float = 30.0


class Refusal(Exception):
    """A reply with this ``status``, whose text is the cause."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status


@dataclass
class Places:
    """Room for ``most`` requests or streams, as ``name`` says. Only the event loop's thread uses it."""

    name: str
    most: int
    taken: int = 0

    @contextmanager
    def one(self) -> Iterator[None]:
        """Hold a place, or be refused at once."""
        if self.taken >= self.most:
            raise Refusal(503, f"The service has its limit of {self.most} {self.name}. Try again shortly.")
        self.taken += 1
        try:
            yield
        finally:
            self.taken -= 1
