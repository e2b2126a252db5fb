"""Find a pretrained model: a local folder, the hub's cache, or a download."""

import json
from contextlib import suppress
from functools import cache
from http import HTTPStatus
from pathlib import Path

from lid.support.console import say
from lid.support.errors import LidError

_SINGLE = "model.safetensors"  # safetensors hold no code
_INDEX = "model.safetensors.index.json"
_DESCRIPTIONS = ("config.json", "generation_config.json", "preprocessor_config.json", "vocab.json")
_TIMEOUT_SECONDS = 20


@cache
def model_folder(model: str, revision: str | None = None) -> Path:
    """The folder that holds all of a model's files. Only those that the hub's cache lacks are fetched."""
    folder = Path(model).expanduser()
    if folder.is_dir():
        if not _has_model(folder):
            raise LidError(f"{model} needs config.json and {_SINGLE}, as save_pretrained writes them.")
        return folder
    cached = cached_folder(model, revision)
    if cached and _has_model(cached) and not _unsettled(model, cached):
        return cached
    try:
        folder = _fetch(model, revision)
    except Exception as error:  # the hub's client and its HTTP library share no base class
        if cached and _has_model(cached):
            return cached  # what is unsettled may not exist; a stage that needs it says so
        raise _unfetchable(model, error) from error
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
            raise _unfetchable(model, error) from error
    try:
        return dict(json.loads((folder / "config.json").read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError) as error:
        raise LidError(f"{model} has no readable config.json, so it is not a pretrained model.") from error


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


def _unsettled(model: str, snapshot: Path) -> list[str]:
    """The descriptions that the cache neither holds nor knows to be absent, as after a broken download."""
    import huggingface_hub

    return [
        name
        for name in _DESCRIPTIONS
        if huggingface_hub.try_to_load_from_cache(model, name, revision=snapshot.name) is None
    ]


def _fetch(model: str, revision: str | None, weights: bool = True) -> Path:
    import huggingface_hub

    # A download waits without limit on a silent network; this request does not.
    url = huggingface_hub.hf_hub_url(model, "config.json", revision=revision)
    huggingface_hub.get_hf_file_metadata(url, timeout=_TIMEOUT_SECONDS)
    folder = Path(huggingface_hub.hf_hub_download(model, "config.json", revision=revision)).parent
    if not weights:
        return folder
    for name in _unsettled(model, folder):
        _fetch_if_present(model, folder, name)
    if not _has_model(folder):
        _fetch_if_present(model, folder, _INDEX)
        say(f"Fetching {model} from the Hugging Face hub, once.")
        for path in weight_files(folder):
            _fetch_if_present(model, folder, path.name)
    return folder


def _fetch_if_present(model: str, snapshot: Path, name: str) -> None:
    """The hub's cache remembers a file that the model lacks, so that nobody asks for it again."""
    import huggingface_hub
    from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

    try:
        huggingface_hub.hf_hub_download(model, name, revision=snapshot.name)
    except LocalEntryNotFoundError as error:
        # A mirror answers with a plain 404, which the client takes for a broken connection.
        response = getattr(error.__cause__, "response", None)
        if getattr(response, "status_code", None) != HTTPStatus.NOT_FOUND:
            raise
        marker = snapshot.parents[1] / ".no_exist" / snapshot.name / name
        marker.parent.mkdir(parents=True, exist_ok=True)
        marker.touch()
    except EntryNotFoundError:
        pass


def _unfetchable(model: str, error: Exception) -> LidError:
    return LidError(
        f"{model} is not a folder, is not cached and cannot be fetched ({type(error).__name__}). "
        "Connect once, or point at a local copy: --encoder FOLDER (lid identify), "
        "encoder=FOLDER (evaluate, extract) or frontend.model=FOLDER (train)."
    )
