"""``WS /stream``: samples in, and a message whenever ``lid identify --stream`` would print a line."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from starlette.websockets import WebSocket

from lid.audio.live import LiveDecoder
from lid.recognise.messages import Changes, stream_fields
from lid.recognise.result import Result
from lid.service.queries import Live
from lid.service.state import Service
from lid.support.errors import LidError

END = "end"
_NORMAL, _POLICY, _RESTART = 1000, 1008, 1012  # WebSocket's codes of closure


async def follow(socket: WebSocket, service: Service, query: Live) -> None:
    """Until the client says ``end``, hangs up or stalls, or the service closes."""
    listener = await service.in_thread(partial(_Listener, service, query))
    await socket.accept()
    try:
        while True:
            message = await _next_message(socket, service)
            if message["type"] == "websocket.disconnect":
                return
            if message.get("bytes") is None:
                break
            for fields in await listener.news(message["bytes"]):
                await _send(socket, fields, service)
        if message["text"].strip() != END:
            raise LidError(f"Send samples as binary frames, and the text '{END}' after the last.")
        result = await listener.finish()
        service.count_answer(result)
        await _send(socket, listener.fields(result) | {"final": True}, service)
        await socket.close(_RESTART if service.closing.is_set() else _NORMAL)
    except LidError as error:
        await _send(socket, {"error": str(error)}, service)
        await socket.close(_POLICY)


async def _next_message(socket: WebSocket, service: Service) -> Mapping[str, Any]:
    """When the service closes, it is as if the client had said ``end``."""
    stall = service.limits.stall_seconds
    if not service.closing.is_set():
        with suppress(TimeoutError):
            async with asyncio.timeout(stall) as deadline:
                service.deadlines.add(deadline)
                try:
                    return await socket.receive()
                finally:
                    service.deadlines.remove(deadline)
    if service.closing.is_set():
        return {"type": "websocket.receive", "text": END}
    raise LidError(f"The stream sent nothing for {stall:g} s.")


async def _send(socket: WebSocket, fields: dict[str, object], service: Service) -> None:
    """A client that stops reading gets as long as one that stops sending."""
    await asyncio.wait_for(socket.send_json(fields), service.limits.stall_seconds)


class _Listener:
    """One stream's way from bytes to messages. A bad choice is refused as it is made."""

    def __init__(self, service: Service, query: Live) -> None:
        self._service = service
        self._top = query.top
        self._decoder = LiveDecoder(query.encoding, query.rate)
        self._begin = partial(service.model.stream, **query.for_decision())
        self._stream = self._begin(sample_rate=self._decoder.rate)
        self._changes = Changes()

    async def news(self, data: bytes) -> list[dict[str, object]]:
        results = await self._heard(data) if data else []
        return [
            fields for result, fields in results if result.speech_seconds and self._changes.is_news(result)
        ]

    async def finish(self) -> Result:
        await self._heard(b"")
        return await self._service.run(self._stream.listen_to_the_end())

    def fields(self, result: Result) -> dict[str, object]:
        warned = replace(result, warnings=[*self._decoder.warnings, *result.warnings])
        return stream_fields(self._stream.seconds, warned, self._top)

    async def _heard(self, data: bytes) -> list[tuple[Result, dict[str, object]]]:
        """Each new answer with its message. The samples of a frame take too little time to need a thread."""
        heard = []
        for rate, block in self._decoder.blocks(data):
            if not self._stream.seconds:  # a header may have given another rate
                self._stream = self._begin(sample_rate=rate)
            before = self._stream.result
            if (
                self._stream.add(block)
                and (result := await self._service.run(self._stream.listen())) is not before
            ):
                heard.append((result, self.fields(result)))
        return heard
