"""What goes into a model's repository, and the commit that puts it there."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from lid.engines.exports import export_files, is_export, read_export
from lid.publishing.card import model_card
from lid.publishing.paths import without_paths
from lid.support import hub
from lid.support.console import warn
from lid.support.errors import LidError, first_line
from lid.support.published import CHECKPOINT, LISTING

_CARD = "README.md"
_OWN = re.compile(r"model\.(ckpt|json|onnx|onnx\.data)|graphs\.json|graph-\d+\.onnx")  # of an earlier push


class Contents(NamedTuple):
    """A model's ``files`` by their names in the repository, and what its card says."""

    files: dict[str, Path]
    languages: list[str]
    recipe: dict[str, Any]
    figures: dict[str, dict[str, Any]]


def push(model: Path, name: str, public: bool) -> str:
    """Returns the repository's address. ``model`` is a checkpoint, its run's folder, or an export."""
    import huggingface_hub

    api = huggingface_hub.HfApi()
    with TemporaryDirectory() as folder:
        if is_export(model):
            contents = _of_export(model)
        else:
            contents = _of_checkpoint(model / CHECKPOINT if model.is_dir() else model, Path(folder))
        texts = {LISTING: json.dumps({"files": list(contents.files)}), _CARD: model_card(name, *contents[1:])}
        files = contents.files | {file: text.encode() for file, text in texts.items()}
        with _refusals(name):
            address = api.create_repo(name, private=not public, exist_ok=True)
            found = api.model_info(name)
            present = {file.rfilename for file in found.siblings or ()}
            _check_repository(name, bool(found.private), public, present)
            operations = [huggingface_hub.CommitOperationAdd(*file) for file in files.items()]
            stale = [
                huggingface_hub.CommitOperationDelete(file)
                for file in sorted(present - {*files})
                if _OWN.fullmatch(file)
            ]
            api.create_commit(name, [*operations, *stale], commit_message="Publish with lid push")
    return str(address)


def _check_repository(name: str, is_private: bool, public: bool, present: set[str]) -> None:
    if not is_private and not public:
        raise LidError(f"{name} exists, and is public. Pass --public, or choose another name.")
    if LISTING not in present and present - {".gitattributes"}:
        raise LidError(f"{name} holds files that are not from lid push. Choose another name.")
    if is_private and public:
        warn(f"{name} exists, and stays private. Change that in its settings on the hub.")


@contextmanager
def _refusals(name: str) -> Iterator[None]:
    try:
        yield
    except LidError:
        raise
    except Exception as error:  # the hub's client and its HTTP library share no base class
        if (status := hub.status_of(error)) in (401, 403):
            remedy = "Run 'hf auth login', or set HF_TOKEN, with the right to write there."
            raise LidError(f"The hub refuses to write {name} (HTTP {status}). {remedy}") from error
        raise LidError(f"{name} was not published ({first_line(error)[:200]}). Try again.") from error


def _of_export(folder: Path) -> Contents:
    """Its files hold no paths."""
    files = {name: folder / name for name in export_files(folder)}
    return Contents(files, read_export(folder)[0]["languages"], {}, {})


def _of_checkpoint(path: Path, folder: Path) -> Contents:
    """A copy in ``folder`` that names none of the user's paths."""
    from lid.core import checkpoint

    chain = checkpoint.load(path)
    if chain.keyed_by_id:
        raise LidError(f"{path} reads posteriors from an archive of yours, so nobody else could use it.")
    models = [node.settings for node in chain.nodes.values() if node.settings.get("model")]
    hub_names = {settings["model"] for settings in models if settings.get("revision")}
    for local in sorted({settings["model"] for settings in models} - hub_names):
        warn(f"{path} reads the encoder in {local}, which is not published. Users need --encoder FOLDER.")
    stored = checkpoint.contents(chain)
    stored["about"] = without_paths(stored["about"], hub_names)
    for stage in stored["stages"]:
        stage |= without_paths(
            {key: stage[key] for key in ("settings", "provider") if key in stage}, hub_names
        )
    checkpoint.save_tensors(stored, folder / CHECKPOINT)
    recipe = stored["about"].get("config", {})
    return Contents({CHECKPOINT: folder / CHECKPOINT}, list(chain.languages), recipe, _figures_beside(path))


def _figures_beside(path: Path) -> dict[str, dict[str, Any]]:
    """Only a run's own checkpoint is what its figures describe."""
    figures: dict[str, dict[str, Any]] = {}
    if path.name != CHECKPOINT:
        return figures
    has_folds = (path.parent / "suspects.tsv").exists()
    files = {"dev": "training.json", "folds" if has_folds else "test": "metrics.json"}
    for part, name in (files | ({"test": "test/metrics.json"} if has_folds else {})).items():
        with suppress(OSError, ValueError, KeyError, TypeError):
            found = json.loads((path.parent / name).read_bytes())
            figures[part] = dict(found["dev"] if part == "dev" else found)
    return figures
