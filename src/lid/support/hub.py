"""Find a pretrained model: a local folder, the hub's cache, or a download."""

from functools import cache
from pathlib import Path

from lid.support.console import say
from lid.support.errors import LidError

_FILES = ["*config.json", "vocab.json", "model.safetensors"]  # safetensors hold no code
_TIMEOUT_SECONDS = 20


@cache
def model_folder(model: str, revision: str | None = None) -> Path:
    if Path(model).expanduser().is_dir():
        folder = Path(model).expanduser()
        if not _complete(folder):
            raise LidError(
                f"{model} needs config.json and model.safetensors, as save_pretrained writes them."
            )
        return folder
    import huggingface_hub as hub

    try:
        found = hub.try_to_load_from_cache(model, "model.safetensors", revision=revision)
        if isinstance(found, str) and _complete(Path(found).parent):
            return Path(found).parent
        # snapshot_download waits without limit on a silent network; this request does not.
        url = hub.hf_hub_url(model, "config.json", revision=revision)
        hub.get_hf_file_metadata(url, timeout=_TIMEOUT_SECONDS)
        say(f"Fetching {model} from the Hugging Face hub, once.")
        folder = Path(hub.snapshot_download(model, revision=revision, allow_patterns=_FILES))
    except Exception as error:  # the hub's client and its HTTP library share no base class
        raise LidError(
            f"{model} is not a folder, is not cached and cannot be fetched ({type(error).__name__}). "
            "Connect once, or point at a local copy: --encoder FOLDER (lid identify), "
            "encoder=FOLDER (evaluate, extract) or frontend.model=FOLDER (train)."
        ) from error
    if not _complete(folder):
        raise LidError(
            f"{model} has no model.safetensors. Convert it with save_pretrained and name the folder."
        )
    return folder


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
    status = (model_folder(model) / "model.safetensors").stat()
    return status.st_size, status.st_mtime_ns


def _complete(folder: Path) -> bool:
    return (folder / "config.json").is_file() and (folder / "model.safetensors").is_file()
