"""The two routes of whisper-asr-webservice that Bazarr calls."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from functools import cache

import httpx
from langcodes.registry_parser import parse_registry
from starlette.datastructures import QueryParams
from starlette.requests import Request
from starlette.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from lid.inference.result import Result
from lid.service.limits import Refusal
from lid.service.state import Service
from lid.service.uploads import body_chunks, check_stated_size
from lid.support.languages import base_code, english_name

BARE_SAMPLES = "s16le:16000:1"  # what it sends with encode=false
_CONNECT_SECONDS = 10
_SENT_HEADERS = ("content-type", "content-length")
_RETURNED_HEADERS = ("content-type", "content-disposition", "asr-engine")


def detection(result: Result) -> dict[str, object]:
    """Empty for no answer, since ``und`` breaks Bazarr. It finds a longer code by its name in ISO 639-3."""
    code = result.language and base_code(result.language)
    if not code:
        return {}
    name = english_name(code) if len(code) == 2 else _reference_names().get(code, code)
    return {"detected_language": name.lower(), "language_code": code, "confidence": result.probability}


@cache
def _reference_names() -> dict[str, str]:
    """IANA's registry gives a language's name in ISO 639-3 first."""
    entries = (entry for entry in parse_registry() if entry.get("Type") == "language")
    return {entry["Subtag"]: entry["Description"][0] for entry in entries}


class _Relayed(StreamingResponse):
    """Lets go of what it ``held`` however the sending ends."""

    def __init__(self, reply: httpx.Response, held: AsyncExitStack) -> None:
        headers = {name: reply.headers[name] for name in _RETURNED_HEADERS if name in reply.headers}
        super().__init__(reply.aiter_bytes(), reply.status_code, headers)
        self._held = held

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with self._held:
            await super().__call__(scope, receive, send)


async def passed_on(request: Request, service: Service) -> StreamingResponse:
    """The reply from ``--asr``. No request can change its address, and no redirect is followed."""
    assert service.asr
    check_stated_size(request, service.limits)
    query = QueryParams(
        [(name, value) for name, value in request.query_params.multi_items() if name != "key"]
    )
    headers = {name: request.headers[name] for name in _SENT_HEADERS if name in request.headers}
    body: AsyncIterator[bytes] = body_chunks(request, service.limits)
    async with AsyncExitStack() as held:
        held.enter_context(service.requests.one())
        timeout = httpx.Timeout(None, connect=_CONNECT_SECONDS)  # a film's transcript takes long
        client = await held.enter_async_context(httpx.AsyncClient(timeout=timeout, trust_env=False))
        address = service.asr.rstrip("/").removesuffix("/asr") + "/asr"
        try:
            reply = await held.enter_async_context(
                client.stream("POST", f"{address}?{query}", content=body, headers=headers)
            )
        except httpx.HTTPError as error:
            raise Refusal(502, f"The service at --asr did not answer ({type(error).__name__}).") from None
        return _Relayed(reply, held.pop_all())
