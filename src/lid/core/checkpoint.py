"""One file for a whole chain: tensors and plain data only."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from lid.audio.decode import check_format
from lid.core.chain import Chain
from lid.support.errors import LidError
from lid.support.files import atomic
from lid.support.version import __version__

FORMAT = "lid-checkpoint"
FORMAT_VERSION = 1
MAX_CHECKPOINT_BYTES = 16 << 30
MAX_STAGES = 1000
_MAX_DESCRIPTION_BYTES = 64 << 20


def save_tensors(content: object, path: Path) -> None:
    """``torch.save``, with a full disk reported as the ``OSError`` that it is."""
    with path.open("wb") as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise


def save(chain: Chain, path: Path) -> None:
    stages = [
        {
            "name": name,
            "stage": node.kind,
            "settings": node.settings,
            "inputs": list(node.inputs),
            "uses": list(node.parents),
            "weights": {key: value.detach().cpu().clone() for key, value in node.stage.state_dict().items()},
        }
        for name, node in chain.nodes.items()
    ]
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "lid_version": __version__,
        "sample_rate": chain.sample_rate,
        "languages": list(chain.languages),
        "classes": list(chain.classes),
        "clusters": chain.clusters,
        "roles": chain.roles,
        "about": chain.about,
        "stages": stages,
    }
    with atomic(path) as temporary:
        save_tensors(content, temporary)


def load(path: str | Path, encoder: str | Path | None = None) -> Chain:
    """``encoder`` is a local folder that replaces the hub model of the chain's Whisper stages."""
    path = Path(path).expanduser()
    content = _read(path)
    try:
        return _rebuild(content, encoder)
    except LidError as error:
        raise LidError(f"{path}: {error}") from error
    except (
        KeyError,
        IndexError,
        TypeError,
        ValueError,
        AttributeError,
        RuntimeError,
        OverflowError,
    ) as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        raise LidError(f"{path}: the checkpoint is damaged ({cause}). Copy or train it again.") from error


def _read(path: Path) -> dict[str, Any]:
    remedy = "Name the model.ckpt that training wrote."
    if not path.is_file():
        raise LidError(f"{path}: {'not a file' if path.exists() else 'no such file'}. {remedy}")
    too_large = LidError(
        f"{path}: larger than the limit of {MAX_CHECKPOINT_BYTES >> 30} GiB for a checkpoint."
    )
    try:
        if path.stat().st_size > MAX_CHECKPOINT_BYTES:
            raise too_large
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            described = sum(member.file_size for member in members if member.filename.endswith(".pkl"))
            # torch.save never compresses, so members that outgrow the file are an attempt to fill memory.
            if (
                sum(member.file_size for member in members) > path.stat().st_size
                or described > _MAX_DESCRIPTION_BYTES
            ):
                raise LidError(f"{path}: not a lid checkpoint: it claims more than it holds. {remedy}")
            if archive.testzip():
                raise LidError(f"{path}: the checkpoint is damaged (wrong checksum). Copy it again.")
        content = torch.load(path, map_location="cpu", weights_only=True)
    except LidError:
        raise
    except PermissionError as error:
        raise LidError(f"{path}: {error.strerror}.") from error
    except pickle.UnpicklingError as error:
        raise LidError(
            f"{path}: not a lid checkpoint: it holds pickled code, which is never run. {remedy}"
        ) from error
    except Exception as error:  # zipfile and torch raise many kinds for a foreign file
        raise LidError(f"{path}: not a lid checkpoint, or a truncated one. {remedy}") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise LidError(f"{path}: not a lid checkpoint. {remedy}")
    if content.get("format_version") != FORMAT_VERSION:
        raise LidError(
            f"{path}: checkpoint format {content.get('format_version')} needs a newer lid. Upgrade it."
        )
    return content


def _rebuild(content: dict[str, Any], encoder: str | Path | None) -> Chain:
    check_format(content["sample_rate"], 1)
    if len(content["stages"]) > MAX_STAGES:
        raise LidError(f"more than the limit of {MAX_STAGES} stages.")
    chain = Chain(content["sample_rate"], tuple(content["classes"]), dict(content["clusters"]))
    chain.roles, chain.about = dict(content["roles"]), dict(content["about"])
    kinds = {stored["stage"] for stored in content["stages"]}
    encoder_kind = "whisper" if "whisper" in kinds else "hub_encoder"
    for stored in content["stages"]:
        settings, weights = stored["settings"], stored["weights"]
        if encoder and stored["stage"] == encoder_kind:
            settings = settings | {"model": str(encoder), "revision": None}
        if not all(tensor.numel() <= tensor.untyped_storage().nbytes() for tensor in weights.values()):
            raise LidError("a tensor claims more than the file holds.")
        with torch.device("meta"):
            node = chain.build(stored["name"], stored["stage"], settings, stored["inputs"], stored["uses"])
        node.stage.restore(weights)
        chain.nodes[stored["name"]] = node
    for role in ("scores", "speech", *chain.roles):
        chain.spec(chain.roles[role])
    if list(chain.languages) != content["languages"]:
        raise LidError("its stages do not give the languages that it lists. Is the encoder the right one?")
    return chain
