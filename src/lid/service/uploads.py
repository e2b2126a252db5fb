"""A request's audio, from its body or a multipart field, spooled to a temporary file."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager
from tempfile import SpooledTemporaryFile

from python_multipart.exceptions import FormParserError
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from lid.audio.content import Content
from lid.audio.source import Source
from lid.service.limits import Limits, Refusal

_MEMORY_BYTES = 1 << 20
_MIN_BYTES_A_SECOND = 1000  # a trickle would hold its place for ever
_MAX_FIELDS = 64


async def body_chunks(request: Request, limits: Limits) -> AsyncGenerator[bytes, None]:
    """The body as it comes. One that is too large or too slow is refused."""
    check_stated_size(request, limits)
    began = time.monotonic()
    size = 0
    chunks = request.stream()
    while True:
        behind = time.monotonic() - began - size / _MIN_BYTES_A_SECOND
        try:
            chunk = await asyncio.wait_for(anext(chunks, None), limits.stall_seconds - max(behind, 0))
        except TimeoutError:
            raise Refusal(408, f"The upload stalled for {limits.stall_seconds:g} s.") from None
        if chunk is None:
            return
        size += len(chunk)
        _check_size(size, limits)
        yield chunk


def check_stated_size(request: Request, limits: Limits) -> None:
    """Refuse before a byte is read."""
    _check_size(int(request.headers.get("content-length", 0)), limits)


@asynccontextmanager
async def uploaded(
    request: Request, field: str, limits: Limits, name: str | None = None, alone: bool = True
) -> AsyncIterator[Source]:
    """The recording. Its name is only ever shown: the bytes come from the upload."""
    chunks = body_chunks(request, limits)
    if request.headers.get("content-type", "").lower().startswith("multipart/"):
        upload = await _field(request, chunks, field, alone)
    else:
        upload = await _whole(chunks)
    try:
        upload.file.seek(0)
        yield Source(name or upload.filename or "upload", content=Content(upload.file))
    finally:
        upload.file.close()


async def hang_up(request: Request) -> None:
    """Returns when the client has gone. It drops what is left of the body."""
    while (await request.receive())["type"] != "http.disconnect":
        pass


def _check_size(size: int, limits: Limits) -> None:
    if size > limits.max_bytes:
        raise Refusal(413, f"The upload is larger than the limit of {limits.max_bytes} bytes.")


async def _whole(chunks: AsyncGenerator[bytes, None]) -> UploadFile:
    upload = UploadFile(SpooledTemporaryFile(_MEMORY_BYTES))  # type: ignore[arg-type]  # noqa: SIM115
    try:
        async for chunk in chunks:
            await upload.write(chunk)
    except BaseException:
        upload.file.close()
        raise
    return upload


async def _field(
    request: Request, chunks: AsyncGenerator[bytes, None], field: str, alone: bool
) -> UploadFile:
    try:
        form = await MultiPartParser(request.headers, chunks, max_files=1, max_fields=_MAX_FIELDS).parse()
    except (MultiPartException, FormParserError) as error:
        raise Refusal(400, f"The form cannot be read: {getattr(error, 'message', error)}") from None
    upload = form.get(field)
    if isinstance(upload, UploadFile) and (len(form) == 1 or not alone):
        return upload
    await form.close()
    raise Refusal(400, f"Send the audio as a file in the field '{field}', alone. Choices go in the query.")
