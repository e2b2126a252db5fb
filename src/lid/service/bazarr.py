"""The two routes of whisper-asr-webservice that Bazarr calls."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing

import httpx
from starlette.datastructures import QueryParams
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from lid.recognise.result import Result
from lid.service.limits import Refusal
from lid.service.state import Service
from lid.service.uploads import body_chunks, check_stated_size, hang_up
from lid.support.languages import covering_code, english_name

BARE_SAMPLES = "s16le:16000:1"  # what it sends with encode=false
NO_SAMPLES = ("is empty", "holds no audio")  # how the errors end for a track that it could not extract
_CONNECT_SECONDS = 10
_SENT_HEADERS = ("content-type", "content-length")
_RETURNED_HEADERS = (b"content-type", b"content-disposition", b"asr-engine")
# Bazarr takes any other for English. Its list is that of Whisper before Cantonese was added.
_WHISPER_LANGUAGES = frozenset(
    "af am ar as az ba be bg bn bo br bs ca cs cy da de el en es et eu fa fi fo fr "  # noqa: SIM905
    "gl gu ha haw he hi hr ht hu hy id is it ja jv ka kk km kn ko la lb ln lo lt lv "
    "mg mi mk ml mn mr ms mt my ne nl nn no oc pa pl ps pt ro ru sa sd si sk sl sn "
    "so sq sr su sv sw ta te tg th tk tl tr tt uk ur uz vi yi yo zh".split()
)


def detection(result: Result) -> dict[str, object]:
    """Empty for no answer, since ``und`` breaks Bazarr, and for a language that it could not transcribe."""
    code = result.language and covering_code(result.language, _WHISPER_LANGUAGES)
    if not code:
        return {}
    name = english_name(code).lower()
    return {"detected_language": name, "language_code": code, "confidence": result.probability}


class Relay(Response):
    """The reply from ``--asr``. No request can change its address, and no redirect is followed.

    The request's place is held while it is being sent, and let go as soon as the client has gone.
    """

    def __init__(self, request: Request, service: Service) -> None:
        super().__init__()
        check_stated_size(request, service.limits)
        self._request = request
        self._service = service
        self._uploaded = asyncio.Event()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._service.requests.one():
            relayed, gone = tasks = [asyncio.create_task(work) for work in (self._relay(send), self._gone())]
            try:
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                if relayed.done():
                    relayed.result()
            finally:
                relayed.cancel()
                gone.cancel()
                await asyncio.wait(tasks)

    async def _gone(self) -> None:
        await self._uploaded.wait()
        await hang_up(self._request)

    async def _body(self) -> AsyncIterator[bytes]:
        async for chunk in body_chunks(self._request, self._service.limits):
            yield chunk
        self._uploaded.set()

    async def _relay(self, send: Send) -> None:
        request, service = self._request, self._service
        assert service.asr
        query = QueryParams([pair for pair in request.query_params.multi_items() if pair[0] != "key"])
        address = f"{service.asr.rstrip('/').removesuffix('/asr')}/asr?{query}"
        headers = {name: request.headers[name] for name in _SENT_HEADERS if name in request.headers}
        timeout = httpx.Timeout(None, connect=_CONNECT_SECONDS)  # a film's transcript takes long
        async with httpx.AsyncClient(timeout=timeout, trust_env=False) as client:
            asked = client.build_request("POST", address, content=self._body(), headers=headers)
            try:
                reply = await client.send(asked, stream=True)
            except httpx.HTTPError as error:
                raise Refusal(502, f"The service at --asr did not answer ({type(error).__name__}).") from None
            async with aclosing(reply):
                kept = [pair for pair in reply.headers.raw if pair[0].lower() in _RETURNED_HEADERS]
                await send({"type": "http.response.start", "status": reply.status_code, "headers": kept})
                async for chunk in reply.aiter_bytes():
                    async with asyncio.timeout(service.limits.stall_seconds):
                        await send({"type": "http.response.body", "body": chunk, "more_body": True})
                await send({"type": "http.response.body"})
