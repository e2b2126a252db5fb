"""Running the application under uvicorn, and closing it without losing work."""

import asyncio
import socket
import time
from collections.abc import Sequence
from typing import Any

import uvicorn
from starlette.middleware.cors import CORSMiddleware
from uvicorn.protocols.http.h11_impl import H11Protocol

from lid.service.app import create_app
from lid.service.state import Service
from lid.support.errors import LidError

_MAX_FRAME_BYTES = 1 << 20
_LAST_MESSAGE_SECONDS = 10  # for the streams, when the service closes


class Server(uvicorn.Server):
    """Uvicorn finishes the requests in hand, but would cut streams off. Here they get their last message."""

    def __init__(self, service: Service, origins: Sequence[str] = ()) -> None:
        """Pages from the ``origins`` may read its replies."""
        app = create_app(service)
        if origins:
            allowed: dict[str, Any] = {
                "allow_methods": ["GET", "POST"],
                "allow_headers": ["Authorization", "X-API-Key"],
            }
            app.add_middleware(
                CORSMiddleware, allow_origins=origins, expose_headers=["Retry-After"], **allowed
            )
        config = uvicorn.Config(
            app,
            http=_with_header_deadline(service.limits.stall_seconds),
            log_config=None,
            access_log=False,  # it would show a key that is given in the query
            ws_per_message_deflate=False,  # samples hardly shrink, and trying costs more than scoring them
            ws_max_size=_MAX_FRAME_BYTES,
            # A pong waits behind the samples of a stream that sends ahead. A dead client stalls anyway.
            ws_ping_timeout=None,
        )
        super().__init__(config)
        self._service = service

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._service.begin_closing()
        deadline = time.monotonic() + _LAST_MESSAGE_SECONDS
        while self._service.streams.taken and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        await super().shutdown(sockets)
        await asyncio.to_thread(self._service.close)


def _with_header_deadline(seconds: float) -> type[H11Protocol]:
    """Uvicorn would wait for ever for the rest of a header."""

    class Connection(H11Protocol):
        _deadline: asyncio.TimerHandle | None = None

        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            self._await_header()

        def on_response_complete(self) -> None:
            super().on_response_complete()
            self._await_header()

        def _await_header(self) -> None:
            if self._deadline:
                self._deadline.cancel()
            self._deadline = self.loop.call_later(seconds, self._close_if_idle)

        def _close_if_idle(self) -> None:
            is_http = self in self.connections  # and not closed, or a WebSocket by now
            if is_http and (self.cycle is None or self.cycle.response_complete):
                self.transport.close()

    return Connection


def bound(host: str, port: int) -> socket.socket:
    """A socket that does not listen yet, so that a port in use is refused before the model is loaded."""
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.socket(family, kind, protocol)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except (OSError, OverflowError) as error:
        cause = getattr(error, "strerror", error)
        raise LidError(f"Cannot listen on {host}:{port}: {cause}. Choose another --host or --port.") from None
    return listener
