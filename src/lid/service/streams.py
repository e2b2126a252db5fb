"""``WS /stream``: samples in, and a message whenever ``lid identify --stream`` would print a line."""

import asyncio
from collections.abc import Mapping
from functools import partial
from typing import Any

from starlette.websockets import WebSocket

from lid.audio.live import BareSamples
from lid.inference.messages import Changes, stream_fields
from lid.inference.stream import Stream
from lid.service.queries import Live
from lid.service.state import Client, Service
from lid.support.errors import LidError

END = "end"
_NORMAL, _POLICY, _RESTART = 1000, 1008, 1012  # WebSocket's codes of closure


async def follow(socket: WebSocket, service: Service, client: Client, query: Live) -> None:
    """Until the client says ``end``, hangs up or stalls, or the service closes."""
    stream = await client.run(partial(client.model.stream, query.rate, **query.for_decision()))
    await socket.accept()
    samples = BareSamples(query.encoding, query.rate)
    changes = Changes()
    try:
        while True:
            message = await _next_message(socket, service)
            if message["type"] == "websocket.disconnect":
                return
            if message.get("bytes") is None:
                break
            for fields in await client.run(
                partial(_news, stream, samples, changes, message["bytes"], query.top)
            ):
                await _send(socket, fields, service)
        if message["text"].strip() != END:
            raise LidError(f"Send samples as binary frames, and the text '{END}' after the last.")
        result = await client.run(stream.finish)
        service.count_answer(result)
        await _send(socket, stream_fields(stream.seconds, result, query.top) | {"final": True}, service)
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


def _news(stream: Stream, samples: BareSamples, changes: Changes, data: bytes, top: int | None) -> list[dict]:
    messages = []
    for block in samples.blocks(data):
        result = stream.feed(block)
        if result.speech_seconds and changes.is_news(result):
            messages.append(stream_fields(stream.seconds, result, top))
    return messages
