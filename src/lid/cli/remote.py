"""``lid identify --server``: the answers of a running ``lid serve``. This imports no torch."""

import json
import os
import time
from collections.abc import Mapping
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import urlencode, urlsplit

import numpy as np

from lid.audio.content import Content
from lid.audio.decode import as_source, opened
from lid.recognise.inputs import UNTAGGED
from lid.recognise.messages import from_json
from lid.recognise.prior import log_prior
from lid.recognise.result import Result
from lid.support.errors import AudioError, LidError

KEY_VARIABLE = "LID_API_KEY"
_CONNECT_SECONDS = 10
_BUSY_SECONDS = 120  # for which a full service is asked again
_OF_THE_RECORDING = (408, 413)


def check_address(flag: str, url: str) -> None:
    """Refuse what is no HTTP address."""
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return
    raise LidError(f"{flag} {url}: give an address such as http://127.0.0.1:8000.")


class Remote:
    """The service at ``url``, with the ``choices`` of ``Recogniser.identify`` for every recording."""

    def __init__(self, url: str, choices: Mapping[str, Any]) -> None:
        check_address("--server", url)
        self._url = url
        self._query = {name: value for name, value in choices.items() if value is not None}
        if self._query.get("prior", "flat") not in ("flat", "default"):
            # The table is on this machine, so its shares are sent.
            known = self._ask("GET", "/health")[1][0]["languages"]
            shares = np.exp(log_prior(self._query["prior"], known, np.zeros(0))).tolist()
            self._query["prior"] = json.dumps({name: share for name, share in zip(known, shares) if share})

    def identify(self, path: str) -> list[Result]:
        """A result for each channel and track that is asked for."""
        try:
            source = as_source(path)
            query = urlencode(self._query | {"name": source.path}, errors="replace")
            with opened(source) as content:
                status, lines = self._ask("POST", f"/identify?{query}", content)
        except AudioError as error:
            return [Result(error=str(error))]
        if status in _OF_THE_RECORDING:
            return [Result(error=f"{path}: {lines[0]['error']}")]
        return [*map(from_json, lines)]

    def _ask(
        self, method: str, route: str, content: Content | None = None
    ) -> tuple[int, list[dict[str, Any]]]:
        deadline = time.monotonic() + _BUSY_SECONDS
        try:
            status, body = self._exchange(method, route, content)
            while status == 503 and time.monotonic() < deadline:
                time.sleep(1)
                status, body = self._exchange(method, route, content)
            lines = [dict(json.loads(line)) for line in body.splitlines()]
            if status not in (200, 422, *_OF_THE_RECORDING):
                hint = f" Set {KEY_VARIABLE}." if status == 401 else ""
                raise LidError(f"{lines[0]['error']}{hint}")
            is_all_tagged = not lines and self._query.get("track") == UNTAGGED
            if not is_all_tagged and not lines[0].keys() & {"language", "languages", "error"}:
                raise KeyError("language")
        except (OSError, HTTPException) as error:
            cause = getattr(error, "strerror", None) or error
            raise LidError(f"{self._url} cannot be reached: {cause}. Is lid serve running there?") from None
        except (ValueError, TypeError, LookupError):
            raise LidError(f"{self._url} does not answer as lid serve does.") from None
        return status, lines

    def _exchange(self, method: str, route: str, content: Content | None) -> tuple[int, bytes]:
        address = urlsplit(self._url)
        kind = HTTPSConnection if address.scheme == "https" else HTTPConnection
        headers = {"Content-Length": str(content.size if content else 0)}
        if key := os.environ.get(KEY_VARIABLE):
            headers["Authorization"] = f"Bearer {key}"
        with closing(
            kind(address.hostname or "", address.port, timeout=_CONNECT_SECONDS, blocksize=1 << 18)
        ) as connection:
            connection.connect()
            connection.sock.settimeout(None)  # a long timeline takes minutes
            with suppress(BrokenPipeError, ConnectionResetError):  # a refusal may come before the upload ends
                connection.request(
                    method, address.path.rstrip("/") + route, content.open() if content else None, headers
                )
            reply = connection.getresponse()
            return reply.status, reply.read()
