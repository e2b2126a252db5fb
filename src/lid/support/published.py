"""Models that ``lid push`` has put on the Hugging Face hub."""

import json
import re
from functools import cache
from pathlib import Path
from typing import TypeGuard

from lid.support import hub
from lid.support.errors import LidError

LISTING = "lid.json"  # marks a repository as lid's, and names its files
CHECKPOINT = "model.ckpt"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*(@[\w.-]+)?")
_FILE_SUFFIXES = (".ckpt", ".pt", ".pth", ".bin", ".onnx", ".safetensors", ".json", ".yaml")
_FOLDERS = ("runs", "outputs", "models", "checkpoints", "exp")  # where models are kept; no owners
_DISTIL_WHISPER = "distil-whisper"  # whose models' own names leave the word out
_FILE_NAME = re.compile(r"\w[\w.-]*")


def is_hub_name(model: object) -> TypeGuard[str]:
    """``owner/name``, perhaps with ``@revision``. A mistyped path has that form too, and must not be sent."""
    if not isinstance(model, str) or not _HUB_NAME.fullmatch(model) or model.lower().endswith(_FILE_SUFFIXES):
        return False
    path = Path(model)
    is_in_a_folder = path.parent.is_dir() or path.parent.name in _FOLDERS
    return not path.exists() and (not is_in_a_folder or bool(hub.cached_folder(model, None)))


@cache
def fetched(model: str) -> Path | None:
    """The checkpoint, or the folder of an export. None for what is to be tried as a Whisper."""
    import huggingface_hub

    name, _, revision = model.partition("@")
    if hub.cached_folder(name, None):
        return None
    try:
        listing = Path(huggingface_hub.hf_hub_download(name, LISTING, revision=revision or None))
        files = json.loads(listing.read_bytes())["files"]
        for file in filter(_FILE_NAME.fullmatch, files):
            huggingface_hub.hf_hub_download(name, file, revision=listing.parent.name)
    except Exception as error:  # the hub's client and its HTTP library share no base class
        owner, _, own = name.lower().partition("/")
        if "whisper" in own or owner == _DISTIL_WHISPER:
            return None
        raise _refusal(model, error) from error
    return listing.parent / CHECKPOINT if CHECKPOINT in files else listing.parent


def _refusal(model: str, error: Exception) -> LidError:
    from huggingface_hub.errors import HFValidationError

    is_malformed = isinstance(error, json.JSONDecodeError | LookupError | TypeError | HFValidationError)
    if hub.lacks_file(error) or is_malformed:
        return LidError(
            f"{model} is not a lid model: it has no {LISTING} from lid push. "
            "SpeechBrain's and MMS's models cannot be loaded. Name default, a checkpoint, or a Whisper."
        )
    return hub.unfetchable(model, error, "name a checkpoint.")
