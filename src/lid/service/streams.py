"""``WS /stream``: samples in, and a message whenever ``lid identify --stream`` would print a line."""

import asyncio
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from starlette.websockets import WebSocket

from lid.audio.live import LiveDecoder
from lid.inference.messages import Changes, stream_fields
from lid.inference.recogniser import Recogniser
from lid.inference.result import Result
from lid.service.queries import Live
from lid.service.state import Client, Service
from lid.support.errors import LidError

END = "end"
_NORMAL, _POLICY, _RESTART = 1000, 1008, 1012  # WebSocket's codes of closure


async def follow(socket: WebSocket, service: Service, client: Client, query: Live) -> None:
    """Until the client says ``end``, hangs up or stalls, or the service closes."""
    listener = await client.run(partial(_Listener, client.model, query))
    await socket.accept()
    try:
        while True:
            message = await _next_message(socket, service)
            if message["type"] == "websocket.disconnect":
                return
            if message.get("bytes") is None:
                break
            for fields in await client.run(partial(listener.news, message["bytes"])):
                await _send(socket, fields, service)
        if message["text"].strip() != END:
            raise LidError(f"Send samples as binary frames, and the text '{END}' after the last.")
        result = await client.run(listener.finish)
        service.count_answer(result)
        await _send(socket, listener.fields(result) | {"final": True}, service)
        await socket.close(_RESTART if service.closing.is_set() else _NORMAL)
    except LidError as error:
        await _send(socket, {"error": str(error)}, service)
        await socket.close(_POLICY)


async def _next_message(socket: WebSocket, service: Service) -> Mapping[str, Any]:
    """When the service closes, it is as if the client had said ``end``."""
    received = asyncio.ensure_future(socket.receive())
    closing = asyncio.ensure_future(service.closing.wait())
    stall = service.limits.stall_seconds
    try:
        await asyncio.wait([received, closing], timeout=stall, return_when=asyncio.FIRST_COMPLETED)
        if service.closing.is_set():
            return {"type": "websocket.receive", "text": END}
        if not received.done():
            raise LidError(f"The stream sent nothing for {stall:g} s.")
        return received.result()
    finally:
        received.cancel()
        closing.cancel()


async def _send(socket: WebSocket, fields: dict[str, object], service: Service) -> None:
    """A client that stops reading gets as long as one that stops sending."""
    await asyncio.wait_for(socket.send_json(fields), service.limits.stall_seconds)


class _Listener:
    """One stream's way from bytes to messages. A bad choice is refused as it is made."""

    def __init__(self, model: Recogniser, query: Live) -> None:
        self._top = query.top
        self._decoder = LiveDecoder(query.encoding, query.rate)
        self._begin = partial(model.stream, **query.for_decision())
        self._stream = self._begin(sample_rate=self._decoder.rate)
        self._changes = Changes()

    def news(self, data: bytes) -> list[dict[str, object]]:
        return [
            self.fields(result)
            for result in (self._heard(data) if data else ())
            if result.speech_seconds and self._changes.is_news(result)
        ]

    def finish(self) -> Result:
        list(self._heard(b""))
        return self._stream.finish()

    def fields(self, result: Result) -> dict[str, object]:
        warned = replace(result, warnings=[*self._decoder.warnings, *result.warnings])
        return stream_fields(self._stream.seconds, warned, self._top)

    def _heard(self, data: bytes) -> Iterator[Result]:
        for rate, block in self._decoder.blocks(data):
            if not self._stream.seconds:  # a header may have given another rate
                self._stream = self._begin(sample_rate=rate)
            yield self._stream.feed(block)
