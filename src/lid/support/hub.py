"""Find a pretrained model: a local folder, the hub's cache, or a download."""

import errno
import hashlib
import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from http import HTTPStatus
from pathlib import Path

from lid.support.console import say
from lid.support.errors import LidError
from lid.support.files import remedy_for

_SINGLE = "model.safetensors"  # safetensors hold no code
_INDEX = "model.safetensors.index.json"
_DESCRIPTIONS = ("config.json", "generation_config.json", "preprocessor_config.json", "vocab.json")
# transformers 5 may save what these files held only inside others.
_STAND_INS = {"preprocessor_config.json": "processor_config.json", "vocab.json": "tokenizer.json"}
_CTRANSLATE2_KEYS = {"lang_ids", "suppress_ids", "suppress_ids_begin"}  # of its config.json
_CACHE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS, errno.ENOTDIR)
_TIMEOUT_SECONDS = 20
_SAMPLES = 64  # of a file of weights, for its digest
_SAMPLE_BYTES = 4096
_LOCAL_COPY = (
    "point at a local copy: --encoder FOLDER (lid identify), "
    "encoder=FOLDER (evaluate, extract) or frontend.model=FOLDER (train)."
)


@dataclass(frozen=True)
class Snapshot:
    """A model's folder as it is now: the key under which to keep what was loaded from it."""

    path: Path
    identity: str


@cache
def model_folder(model: str, revision: str | None = None) -> Path:
    """The folder that holds all of a model's files. Only those that the hub's cache lacks are fetched."""
    folder = Path(model).expanduser()
    if folder.is_dir():
        if not _has_model(folder):
            raise LidError(wrong_format(model, _config_in(folder) or {}))
        return folder
    if whole := _whole_commit(model, revision):
        return whole
    cached = cached_folder(model, revision)
    if cached and _has_model(cached) and not _unsettled(model, cached):
        return cached
    try:
        folder = _fetch(model, revision)
    except Exception as error:  # the hub's client and its HTTP library share no base class
        if cached and _has_model(cached):
            return cached  # what is unsettled may not exist; a stage that needs it says so
        if revision is None and (latest := _latest_snapshot(model)):
            say(f"{model} cannot be fetched, so its cached commit {latest.name[:8]} is used.")
            return latest
        raise unfetchable(model, error) from error
    if not _has_model(folder):
        raise LidError(f"{model} has no {_SINGLE}. Convert it with save_pretrained and name the folder.")
    return folder


def model_config(model: str, revision: str | None = None) -> dict:
    """A model's ``config.json`` alone, so that a wrong model is refused before its weights are fetched."""
    folder = Path(model).expanduser()
    if not folder.is_dir():
        try:
            folder = cached_folder(model, revision) or _fetch(model, revision, weights=False)
        except Exception as error:
            if revision or not (latest := _latest_snapshot(model)):
                raise unfetchable(model, error) from error
            folder = latest
    if (config := _config_in(folder)) is None:
        raise LidError(f"{model} has no readable config.json, so it is not a pretrained model.")
    return config


def wrong_format(model: str, config: dict) -> str:
    """The refusal of a model that transformers did not save, by its ``config.json``."""
    if _CTRANSLATE2_KEYS & config.keys():
        return (
            f"{model} is in the format of CTranslate2 and faster-whisper, which lid cannot read. "
            "Name the model that it was converted from, such as openai/whisper-small."
        )
    return f"{model} needs config.json with a model_type, and {_SINGLE}, as save_pretrained writes them."


def snapshot(model: str, revision: str | None) -> Snapshot:
    """It differs once the weights in a local folder have been replaced."""
    return Snapshot(model_folder(model, revision), str(weights_identity(model, revision)))


def weight_files(folder: Path) -> list[Path]:
    """One file, or the shards that an index lists."""
    if (folder / _SINGLE).is_file() or not (folder / _INDEX).is_file():
        return [folder / _SINGLE]
    try:
        shards = json.loads((folder / _INDEX).read_text(encoding="utf-8"))["weight_map"].values()
        return [folder / name for name in sorted({Path(shard).name for shard in shards})]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise LidError(f"{folder / _INDEX} is damaged. Fetch it again.") from error


def pinned(model: str, revision: str | None) -> dict[str, str | None]:
    """The settings that name exactly these weights: a hub commit, or an absolute folder."""
    folder = model_folder(model, revision)
    if Path(model).expanduser().is_dir():
        return {"model": str(folder.resolve()), "revision": None}
    return {"model": model, "revision": folder.name}


def weights_identity(model: str, revision: str | None) -> object:
    """A local folder can change under the same name; a hub commit cannot."""
    if revision:
        return None
    statuses = [path.stat() for path in weight_files(model_folder(model))]
    return [(status.st_size, status.st_mtime_ns) for status in statuses]


def weights_digest(folder: Path) -> str:
    """Of bytes from all over the weights. Unlike ``weights_identity``, it is the same for a copy."""
    hashed = hashlib.sha256()
    for path in weight_files(folder):
        size = path.stat().st_size
        with path.open("rb") as file:
            for number in range(_SAMPLES):
                file.seek(size * number // _SAMPLES)
                hashed.update(file.read(_SAMPLE_BYTES))
    return hashed.hexdigest()[:16]


def _config_in(folder: Path) -> dict | None:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / "config.json").read_text(encoding="utf-8")))
    return None


def _has_model(folder: Path) -> bool:
    return all(path.is_file() for path in (folder / "config.json", *weight_files(folder)))


def cached_folder(model: str, revision: str | None) -> Path | None:
    """The hub cache's snapshot of a model, whole or not. The hub is not asked."""
    import huggingface_hub

    with suppress(ValueError):  # not a name that the hub could have
        found = huggingface_hub.try_to_load_from_cache(model, "config.json", revision=revision)
        if isinstance(found, str):
            return Path(found).parent
    return None


def _whole_commit(model: str, revision: str | None) -> Path | None:
    """A commit with all its files in the cache, found without the hub's client, which is slow to import."""
    if "huggingface_hub" in sys.modules or not re.fullmatch("[0-9a-f]{40}", revision or ""):
        return None
    home = os.environ.get("HF_HOME") or Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "huggingface")
    root = os.environ.get("HF_HUB_CACHE") or os.environ.get("HUGGINGFACE_HUB_CACHE") or Path(home, "hub")
    folder = Path(root, f"models--{model.replace('/', '--')}", "snapshots", revision or "").expanduser()
    return folder if all(os.path.isfile(folder / name) for name in (_SINGLE, *_DESCRIPTIONS)) else None


def _latest_snapshot(model: str) -> Path | None:
    """The whole one that was fetched last. The cache does not know its name if it was fetched by commit."""
    from huggingface_hub import constants

    snapshots = Path(constants.HF_HUB_CACHE, f"models--{model.replace('/', '--')}", "snapshots")
    whole = [folder for folder in snapshots.glob("*") if _has_model(folder)]
    return max(whole, key=lambda folder: folder.stat().st_mtime, default=None)


def _unsettled(model: str, snapshot: Path) -> list[str]:
    """The descriptions that the cache neither holds nor knows to be absent, as after a broken download."""
    import huggingface_hub

    stand_ins = [other for name, other in _STAND_INS.items() if not (snapshot / name).is_file()]
    return [
        name
        for name in (*_DESCRIPTIONS, *stand_ins)
        if huggingface_hub.try_to_load_from_cache(model, name, revision=snapshot.name) is None
    ]


def _fetch(model: str, revision: str | None, weights: bool = True) -> Path:
    import huggingface_hub

    _require_an_answer(huggingface_hub.hf_hub_url(model, "config.json", revision=revision))
    folder = Path(huggingface_hub.hf_hub_download(model, "config.json", revision=revision)).parent
    if not weights:
        return folder
    for name in _unsettled(model, folder):
        if not any(name == other and (folder / usual).is_file() for usual, other in _STAND_INS.items()):
            _fetch_if_present(model, folder, name)
    if not _has_model(folder):
        _fetch_if_present(model, folder, _INDEX)
        say(f"Fetching {model} from the Hugging Face hub, once.")
        for path in weight_files(folder):
            _fetch_if_present(model, folder, path.name)
    return folder


def _require_an_answer(url: str) -> None:
    """A download waits without limit on a silent network; this request does not.

    Any answer will do. The download knows which refusals are worth another try, such as 429.
    """
    import huggingface_hub

    try:
        huggingface_hub.get_hf_file_metadata(url, timeout=_TIMEOUT_SECONDS)
    except Exception as error:
        if status_of(error) is None:
            raise


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def status_of(error: BaseException) -> int | None:
    """The HTTP status behind an error of the hub's client, if the hub answered."""
    responses = (getattr(cause, "response", None) for cause in _causes(error))
    return next((response.status_code for response in responses if response is not None), None)


def _fetch_if_present(model: str, snapshot: Path, name: str) -> None:
    """The hub's cache remembers a file that the model lacks, so that nobody asks for it again."""
    import huggingface_hub
    from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

    try:
        huggingface_hub.hf_hub_download(model, name, revision=snapshot.name)
    except LocalEntryNotFoundError as error:
        # A mirror answers with a plain 404, which the client takes for a broken connection.
        if status_of(error) != HTTPStatus.NOT_FOUND:
            raise
        marker = snapshot.parents[1] / ".no_exist" / snapshot.name / name
        marker.parent.mkdir(parents=True, exist_ok=True)
        marker.touch()
    except EntryNotFoundError:
        pass


def lacks_file(error: BaseException) -> bool:
    """Whether the hub has the model, but not the file that was asked for."""
    from huggingface_hub.errors import RepositoryNotFoundError, RevisionNotFoundError

    lacks_more = any(
        isinstance(cause, RepositoryNotFoundError | RevisionNotFoundError) for cause in _causes(error)
    )
    return status_of(error) == HTTPStatus.NOT_FOUND and not lacks_more


def unfetchable(model: str, error: Exception, instead: str = _LOCAL_COPY) -> LidError:
    """For an error of the hub's client. ``instead`` ends the remedy."""
    from huggingface_hub import constants
    from huggingface_hub.errors import GatedRepoError

    if isinstance(error, LidError):
        return error
    if isinstance(error, OSError) and error.errno in _CACHE_FAULTS:
        return LidError(
            f"{model} cannot be saved in {constants.HF_HUB_CACHE}: {error.strerror}. "
            f"{remedy_for(error)} HF_HUB_CACHE names the folder."
        )
    if any(isinstance(cause, GatedRepoError) for cause in _causes(error)):
        return LidError(
            f"{model} is gated. Accept its terms on its page of the Hugging Face hub, "
            "then run 'hf auth login' or set HF_TOKEN."
        )
    status = status_of(error)
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND):
        return LidError(
            f"{model} is not a folder, and the hub does not give it (HTTP {status}). "
            f"Check the name and the revision, set HF_TOKEN if it is private, or {instead}"
        )
    if status:
        return LidError(f"{model}: the hub is busy or down (HTTP {status}). Try later, or {instead}")
    return LidError(
        f"{model} is not a folder, is not cached and cannot be fetched ({type(error).__name__}). "
        f"Connect once, or {instead}"
    )
