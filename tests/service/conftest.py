import threading
import time
from contextlib import ExitStack

import httpx
import pytest

from lid.service.limits import Limits
from lid.service.server import Server, bound
from lid.service.state import Service


@pytest.fixture
def serve(planted):
    """Serves the planted model on loopback, and gives a client with the ``service`` on it."""
    with ExitStack() as stack:

        def start(key=None, asr=None, origins=(), **limits):
            service = Service(planted, "planted", Limits(**limits), key, asr)
            server = Server(service, origins)
            listener = stack.enter_context(bound("127.0.0.1", 0))
            thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
            thread.start()
            stack.callback(thread.join, 20)
            stack.callback(setattr, server, "should_exit", True)
            while not server.started:
                assert thread.is_alive()
                time.sleep(0.01)
            address = f"http://127.0.0.1:{listener.getsockname()[1]}"
            client = stack.enter_context(httpx.Client(base_url=address, trust_env=False, timeout=30))
            client.service = service
            return client

        yield start
