"""``lid serve``: a resident model behind HTTP and WebSocket."""

import argparse
import ipaddress
import os
import re
import signal
import sys
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from lid.cli.identify import MODELS, add_model_arguments
from lid.cli.remote import KEY_VARIABLE, check_address
from lid.engines.loading import load
from lid.service.limits import GPU_STREAMS, Limits
from lid.support.errors import LidError

_PACKAGES = ("fastapi", "httpx", "prometheus_client", "python_multipart", "uvicorn", "websockets")


def _positive(kind: type) -> Callable[[str], Any]:
    def positive(text: str) -> Any:
        if not 0 < kind(text) < float("inf"):
            raise ValueError(text)
        return kind(text)

    return positive


def _origin(text: str) -> str:
    """As a browser sends it."""
    if text != "*" and not re.fullmatch(r"[a-z][\w+.-]*://[^/\s*?#]+/?", text.lower()):
        raise argparse.ArgumentTypeError("give a scheme and host, as in https://example.org, or *")
    return re.sub(r"^(https://.*):443$|^(http://.*):80$", r"\1\2", text.lower().rstrip("/"))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "lid serve", description=f"Serve a model. Set {KEY_VARIABLE} to ask clients for that key."
    )
    add = parser.add_argument
    add_model_arguments(parser, MODELS)
    add("--precision", choices=("int8", "bfloat16", "float32", "auto"), help="of the model's Whisper")
    add("--host", default="127.0.0.1", help="0.0.0.0 opens the service to other machines")
    add("--port", type=int, default=8000, help="0 takes a free one")
    add("--asr", metavar="URL", help="a whisper-asr-webservice to pass POST /asr on to")
    add(
        "--allow-origin",
        metavar="URL",
        action="append",
        default=[],
        type=_origin,
        help="a site whose pages may call it, or *",
    )
    limit = parser.add_argument_group("limits").add_argument
    limit("--max-bytes", type=_positive(int), default=Limits.max_bytes, help="of one upload")
    limit("--max-requests", type=_positive(int), default=Limits.max_requests, help="in hand at once")
    limit(
        "--max-streams",
        type=_positive(int),
        help=f"open at once; {Limits.max_streams}, or {GPU_STREAMS} on a GPU",
    )
    limit(
        "--stall-seconds",
        type=_positive(float),
        default=Limits.stall_seconds,
        help="that a client may send nothing",
    )
    return parser


def main(arguments: list[str]) -> None:
    """Serve until SIGTERM or Ctrl-C, and then finish the work in hand."""
    options = _parser().parse_args(arguments)
    if not all(map(find_spec, _PACKAGES)):
        raise LidError("lid serve needs FastAPI and uvicorn: pip install 'lid[serve]'")
    from lid.service.server import Server, bound
    from lid.service.state import Service

    if options.asr:
        check_address("--asr", options.asr)
    key = os.environ.get(KEY_VARIABLE)
    with bound(options.host, options.port) as listener:
        model = load(options.model, options.device, options.encoder, options.precision)
        model.stream(model.sample_rate)  # refuses a model that does not work from the audio
        model.engine.warm_up()
        model.engine.use_cores(0)
        streams = options.max_streams or (
            GPU_STREAMS if model.engine.describe().is_gpu else Limits.max_streams
        )
        limits = Limits(options.max_bytes, options.max_requests, streams, options.stall_seconds)
        server = Server(
            Service(model, Path(options.model or "default").name, limits, key, options.asr),
            options.allow_origin,
        )
        host, port = listener.getsockname()[:2]
        if not key and not ipaddress.ip_address(host).is_loopback:
            print(
                f"Warning: anyone who reaches this machine can use it. Set {KEY_VARIABLE}.", file=sys.stderr
            )
        # Uvicorn raises the signal again once it has closed, and a clean close is no failure.
        signal.signal(signal.SIGTERM, server.handle_exit)
        signal.signal(signal.SIGINT, server.handle_exit)
        listener.listen()
        print(f"Serving on http://{f'[{host}]' if ':' in host else host}:{port}", file=sys.stderr, flush=True)
        server.run([listener])
