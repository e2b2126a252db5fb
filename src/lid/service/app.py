"""The routes."""

import json
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from fastapi import Depends, FastAPI, Query, Request, WebSocket, WebSocketDisconnect
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import ValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from lid.audio.source import Source
from lid.recognise.inputs import check_choice, gives_many, recordings
from lid.recognise.messages import json_fields
from lid.recognise.result import Result
from lid.recognise.scheduler import Abandoned
from lid.service import bazarr, streams
from lid.service.limits import RETRY_SECONDS, Refusal
from lid.service.queries import Identify, Live
from lid.service.state import Service
from lid.service.uploads import hang_up, uploaded
from lid.support.errors import LidError
from lid.support.languages import english_name
from lid.support.version import __version__

_HUNG_UP = 499  # nginx's status for a reply that nobody reads
_REFUSED = (
    *(Refusal, LidError, HTTPException, RequestValidationError, ValidationError),
    *(ClientDisconnect, Abandoned, OSError),
)
_PAGE_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; connect-src 'self'; "
    "media-src blob:; img-src data:"
)


def create_app(service: Service) -> FastAPI:
    """The application, for any ASGI server."""
    app = FastAPI(title="lid", summary="Spoken language identification", version=__version__, redoc_url=None)
    app.add_middleware(_Counted, service=service)
    for kind in _REFUSED:
        app.add_exception_handler(kind, lambda _, error: _refusal(error))

    async def authorised(connection: HTTPConnection) -> None:
        service.authorise(connection)

    guarded = [Depends(authorised)]

    @app.post("/identify", dependencies=guarded, openapi_extra=_audio_in("file"))
    async def identify(request: Request, described: Annotated[Identify, Query()]) -> Response:
        """The line of `lid identify --json`. With a channel or track of `each`, one line for each."""
        query = Identify.of(request.query_params)  # FastAPI keeps only the last value of a key
        parts = query.model_dump(include={"timeline", "min_turn", "listen", "words", "channel", "track"})
        name, results = await _identified(request, service, "file", query.for_decision() | parts, query.name)
        lines = "".join(json.dumps({"path": name} | json_fields(one, query.top)) + "\n" for one in results)
        kind = "application/x-ndjson" if gives_many(query.channel, query.track) else "application/json"
        return Response(lines, 422 if results and all(one.error for one in results) else 200, media_type=kind)

    @app.post("/detect-language", dependencies=guarded, openapi_extra=_audio_in("audio_file"))
    async def detect_language(request: Request, encode: bool = True) -> dict[str, Any]:
        """As whisper-asr-webservice answers, for Bazarr. `encode=false` is bare 16-bit mono at 16 kHz."""
        raw = None if encode else bazarr.BARE_SAMPLES
        _, (result,) = await _identified(request, service, "audio_file", {}, raw=raw, is_ours=False)
        if result.error and not result.error.endswith(bazarr.NO_SAMPLES):
            raise Refusal(422, result.error)
        return bazarr.detection(result)

    if service.asr:

        @app.post("/asr", dependencies=guarded, openapi_extra=_audio_in("audio_file"))
        async def asr(request: Request) -> Response:
            """Passed on to the service at `--asr`."""
            return bazarr.Relay(request, service)

    @app.websocket("/stream")
    async def stream(socket: WebSocket) -> None:
        try:
            service.authorise(socket)
            query = Live.of(socket.query_params)
            with service.streams.one(), suppress(WebSocketDisconnect, TimeoutError):
                await streams.follow(socket, service, query)
        except (Refusal, LidError, ValidationError) as error:
            await socket.send_denial_response(_refusal(error))

    @app.get("/health")
    async def health() -> JSONResponse:
        """Whether the service takes work, and its model's languages."""
        closing = service.closing.is_set()
        model = {
            "model": service.name,
            "languages": service.model.languages,
            "calibrated": service.model.calibrated,
        }
        return JSONResponse(
            {"status": "closing" if closing else "ready", "version": __version__, **model},
            503 if closing else 200,
        )

    @app.get("/metrics", dependencies=guarded)
    async def metrics() -> Response:
        """Counters and latencies, for Prometheus."""
        return Response(generate_latest(service.registry), media_type=CONTENT_TYPE_LATEST)

    names = json.dumps({code: english_name(code) for code in service.model.languages})
    page_text = (Path(__file__).parent / "page.html").read_text(encoding="utf-8")
    page_text = page_text.replace("/*NAMES*/{}", names.replace("<", "\\u003c"))

    @app.get("/", include_in_schema=False)
    async def page() -> HTMLResponse:
        return HTMLResponse(page_text, headers={"Content-Security-Policy": _PAGE_POLICY})

    return app


async def _identified(
    request: Request,
    service: Service,
    field: str,
    choices: dict[str, Any],
    name: str | None = None,
    raw: str | None = None,
    is_ours: bool = True,
) -> tuple[str, list[Result]]:
    """The upload's name, and a result for each channel and track that was asked for.

    On a route that ``is_ours``, a form's other fields are misplaced choices. On another they are passed over.
    """
    channel, track = choices.pop("channel", None), choices.pop("track", None)
    check_choice("channel", channel)
    check_choice("track", track)
    with service.requests.one():
        # A bad choice is refused before the upload is read.
        identification = await service.in_thread(partial(service.model.identification, **choices))

        async def results_of(source: Source) -> list[Result]:
            return [await identification.result(one) for one in recordings(source, None, channel, track)]

        async with uploaded(request, field, service.limits, name, alone=is_ours) as source:
            results = await service.run(results_of(replace(source, raw=raw)), partial(hang_up, request))
    for result in results:
        service.count_answer(result)
    return source.path, results


def _refusal(error: Exception) -> JSONResponse:
    if isinstance(error, HTTPException):  # the router's own: no such route, or not by that method
        cause = f"{error.detail}. /openapi.json lists the routes."
        return JSONResponse({"error": cause}, error.status_code, error.headers)
    status = 400
    cause = str(error)
    if isinstance(error, Refusal):
        status = error.status
    elif isinstance(error, RequestValidationError | ValidationError):
        problem = error.errors()[0]
        name = next((part for part in problem["loc"] if part != "query"), "query")
        cause = f"'{name}' is refused. {problem['msg']}."
    elif isinstance(error, ClientDisconnect | Abandoned):
        status = _HUNG_UP
    elif isinstance(error, OSError):
        status = 503
        cause = f"The service cannot hold the upload now: {error.strerror}."
    headers = {503: {"Retry-After": str(RETRY_SECONDS)}, 401: {"WWW-Authenticate": "Bearer"}}.get(status)
    return JSONResponse({"error": cause.encode(errors="replace").decode()}, status, headers)


def _audio_in(field: str) -> dict[str, Any]:
    """For OpenAPI. The routes read the body themselves, to hold it to the limits as it comes."""
    binary = {"type": "string", "format": "binary"}
    form = {"type": "object", "properties": {field: binary}, "required": [field]}
    content = {"multipart/form-data": {"schema": form}, "application/octet-stream": {"schema": binary}}
    return {"requestBody": {"required": True, "content": content}}


class _Counted:
    """Counts and times each reply under its route. Unknown paths share one name, so that labels stay few."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app = app
        self._count: Callable[[str, int, float], None] = service.count_reply

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began = time.monotonic()

        async def counting(message: Message) -> None:
            if message["type"] in (
                "http.response.start",
                "websocket.accept",
                "websocket.http.response.start",
            ):
                self._count(getattr(scope.get("route"), "path", "other"), message.get("status", 101), began)
            await send(message)

        await self._app(scope, receive, counting)
