"""Where the processes of a run find each other, and leave word of how it ended.

This is torch's key-value store. It stays within reach while ranks are stuck in a collective call.
"""

import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import timedelta
from functools import cache
from itertools import count

from torch.distributed import DistError, PrefixStore, TCPStore

from lid.support.errors import LidError
from lid.support.tasks import LOOPBACK, Task

_ARRIVAL = timedelta(minutes=10)  # importing torch from a shared disk can take minutes
_DEPARTURE_SECONDS = 20
_launches = count()  # the jobs of a sweep meet one after another in one store


@dataclass(frozen=True)
class Failure:
    """What ended a run. A user's mistake has a ``message`` of a line or two; any other, a traceback."""

    message: str
    is_mistake: bool


@dataclass(frozen=True)
class Endpoint:
    """All that a process needs to join a rendezvous. ``name`` sets it apart from others in the same store."""

    address: str
    port: int
    name: str


class Rendezvous:
    """One process's connection to a endpoint."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.store = PrefixStore(endpoint.name, TCPStore(endpoint.address, endpoint.port, timeout=_ARRIVAL))

    def report(self, failure: Failure) -> None:
        """Only the first failure is kept, since later ones are mostly its consequences."""
        self.store.compare_set("failure", "", json.dumps(asdict(failure)))

    def failure(self) -> Failure | None:
        """The first failure of any process."""
        if not self.store.check(["failure"]):
            return None
        return Failure(**json.loads(self.store.get("failure")))

    def sign(self, sheet: str) -> None:
        """Add this process to those that have reached the point called ``sheet``."""
        self.store.add(sheet, 1)

    def signed(self, sheet: str) -> int:
        """How many processes have reached that point."""
        return self.store.add(sheet, 0)

    def wait_for(self, sheet: str, processes: int, seconds: float) -> bool:
        """Whether that many ``processes`` reached the point in time."""
        deadline = time.monotonic() + seconds
        while self.signed(sheet) < processes:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.05)
        return True


@contextmanager
def rendezvous_of(task: Task | None) -> Iterator[Rendezvous]:
    """Begins when all of a launcher's tasks have arrived. With no ``task``, it is private to this machine."""
    if task is None:
        server = _serve(LOOPBACK, 0)
        yield Rendezvous(Endpoint(LOOPBACK, server.port, "lid"))
        return
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    place = f"{task.address}:{task.port}"
    try:
        if task.hosts:
            _serve_until_exit(task.address, task.port)
        rendezvous = Rendezvous(Endpoint(task.address, task.port, f"lid/{attempt}/{next(_launches)}"))
        rendezvous.sign("arrived")
        complete = rendezvous.wait_for("arrived", task.count, _ARRIVAL.total_seconds())
    except (OSError, DistError) as error:
        cause = str(error).partition("\n")[0]
        raise LidError(
            f"The tasks cannot meet at {place} ({cause}). Set MASTER_ADDR or MASTER_PORT."
        ) from error
    if not complete:
        raise LidError(f"Only {rendezvous.signed('arrived')} of {task.count} tasks reached {place}.")
    try:
        yield rendezvous
    finally:
        # The store goes with the first task, which therefore stays until the others have read the outcome.
        with suppress(DistError):
            rendezvous.sign("left")
            if task.number == 0:
                rendezvous.wait_for("left", task.count, _DEPARTURE_SECONDS)


def _serve(address: str, port: int) -> TCPStore:
    """Torch would listen on every interface, which a run on one node has no need of."""
    if address != LOOPBACK:
        return TCPStore(address, port, is_master=True, wait_for_workers=False)
    listener = socket.create_server((LOOPBACK, port))
    port = listener.getsockname()[1]
    return TCPStore(address, port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach())


_serve_until_exit = cache(_serve)
