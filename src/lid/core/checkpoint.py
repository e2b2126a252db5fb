"""One file for a whole chain: tensors and plain data only."""

import pickle
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from lid.audio.decode import check_format
from lid.core import plugins, registry
from lid.core.batch import Batch
from lid.core.chain import AUDIO, Chain, Node, joined
from lid.core.upgrades import upgraded
from lid.support import hub
from lid.support.console import warn
from lid.support.errors import LidError
from lid.support.files import atomic
from lid.support.version import __version__

FORMAT = "lid-checkpoint"
FORMAT_VERSION = 1
_WITH_OWN_CLASSES = 2  # the version of a file in which a stage was fitted on other languages than its chain
MAX_CHECKPOINT_BYTES = 16 << 30
MAX_STAGES = 1000
_MAX_DESCRIPTION_BYTES = 256 << 20  # mostly the marks of its training clips
_REMEDY = "Name the model.ckpt that training wrote."
# What rebuilding raises when a field is missing, or is of another type or shape than the stages expect.
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, RuntimeError, OverflowError)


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
    """Write the chain's wiring, settings and weights. An earlier file is replaced only by a whole one."""
    with atomic(path) as temporary:
        save_tensors(contents(chain), temporary)


def contents(chain: Chain) -> dict[str, Any]:
    """What its file holds."""
    stages = [_stored(name, node, chain.classes) for name, node in chain.nodes.items()]
    return {
        "format": FORMAT,
        "format_version": _WITH_OWN_CLASSES
        if any("classes" in stage for stage in stages)
        else FORMAT_VERSION,
        "lid_version": __version__,
        "sample_rate": chain.sample_rate,
        "languages": list(chain.languages),
        "classes": list(chain.classes),
        "clusters": chain.clusters,
        "roles": chain.roles,
        "about": chain.about,
        "stages": stages,
    }


def _stored(name: str, node: Node, classes: tuple[str, ...]) -> dict[str, Any]:
    stored = {
        "name": name,
        "stage": node.kind,
        "settings": node.settings,
        "inputs": list(node.inputs),
        "uses": list(node.parents),
        "weights": {key: value.detach().cpu().clone() for key, value in node.stage.state_dict().items()},
        "version": str(type(node.stage).version),
    }
    if node.stage.context.languages != classes:
        stored["classes"] = list(node.stage.context.languages)
    if folder := _local_model(node):
        stored["model_digest"] = hub.weights_digest(folder)
    if provider := registry.provider(node.kind):
        stored["provider"] = provider  # only ever shown, to someone who lacks the stage
    return stored


def _local_model(node: Node) -> Path | None:
    """The folder of the pretrained model that a stage reads. Unlike a commit of the hub, it can change."""
    model = node.settings.get("model") if node.kind in registry.STAGES else None
    return hub.model_folder(model) if model and not node.settings.get("revision") else None


def load(path: str | Path, encoder: str | Path | None = None) -> Chain:
    """The chain in a checkpoint, on the CPU. ``encoder`` is a local folder that replaces its hub encoder."""
    path = Path(path).expanduser()
    try:
        content = _read(path)
        chain = _rebuild(content, encoder)
        for change in _changes(chain, content["stages"]):
            warn(f"{path}: {change}, so its scores may differ. Evaluate it again, or train it again.")
        return chain
    except LidError as error:
        raise LidError(f"{path}: {error}") from error


def _changes(chain: Chain, stages: list[dict[str, Any]]) -> Iterator[str]:
    """What is no longer as it was when the checkpoint was written."""
    for stored in stages:
        node = chain.nodes[stored["name"]]
        now = str(type(node.stage).version)
        if (then := str(stored.get("version", now))) != now:
            yield f"its stage '{stored['name']}' was fitted in version {then[:20]} of {node.kind}, now {now}"
        folder = _local_model(node) if "model_digest" in stored else None
        if folder and hub.weights_digest(folder) != stored["model_digest"]:
            yield f"the weights in {folder} are not the file that it was trained with"


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise LidError(f"{'not a file' if path.exists() else 'no such file'}. {_REMEDY}")
    try:
        _check_archive(path)
        content = torch.load(path, map_location="cpu", weights_only=True)
    except LidError:
        raise
    except PermissionError as error:
        raise LidError(f"{error.strerror}.") from error
    except pickle.UnpicklingError as error:
        raise LidError(
            f"not a lid checkpoint: it holds pickled code, which is never run. {_REMEDY}"
        ) from error
    except Exception as error:  # zipfile and torch raise many kinds for a foreign file
        raise LidError(f"not a lid checkpoint, or a truncated one. {_REMEDY}") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise LidError(f"not a lid checkpoint. {_REMEDY}")
    if content.get("format_version") not in (FORMAT_VERSION, _WITH_OWN_CLASSES):
        raise LidError(f"checkpoint format {content.get('format_version')} needs a newer lid. Upgrade it.")
    return content


def _check_archive(path: Path) -> None:
    """Refuse, before it is unpacked, a file that is too large or damaged."""
    size = path.stat().st_size
    if size > MAX_CHECKPOINT_BYTES:
        raise LidError(f"larger than the limit of {MAX_CHECKPOINT_BYTES >> 30} GiB for a checkpoint.")
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        unpacked = sum(member.file_size for member in members)
        description = sum(member.file_size for member in members if member.filename.endswith(".pkl"))
        # torch.save never compresses, so members that outgrow the file are an attempt to fill memory.
        if unpacked > size or description > _MAX_DESCRIPTION_BYTES:
            raise LidError(f"not a lid checkpoint: it claims more than it holds. {_REMEDY}")
        if archive.testzip():
            raise LidError("the checkpoint is damaged (wrong checksum). Copy it again.")


def _rebuild(content: dict[str, Any], encoder: str | Path | None) -> Chain:
    try:
        check_format(content["sample_rate"], 1)
        if len(content["stages"]) > MAX_STAGES:
            raise LidError(f"more than the limit of {MAX_STAGES} stages.")
        stages = [upgraded(stored, stored["stage"] in registry.STAGES) for stored in content["stages"]]
        content["stages"] = stages
        if encoder:
            stages = _with_encoder(stages, encoder)
        chain = Chain(content["sample_rate"], tuple(content["classes"]), dict(content["clusters"]))
        chain.roles = dict(content["roles"])
        chain.about = dict(content["about"])
        for stored in stages:
            chain.nodes[stored["name"]] = _restored(chain, stored)
        for role in ("scores", "speech", *chain.roles):
            chain.spec(chain.roles[role])  # fails if the role is missing, or names no output
        if encoder:
            _check_encoder_fits(chain, encoder)
        if list(chain.languages) != content["languages"]:
            raise LidError(
                "its stages do not give the languages that it lists. Is the encoder the right one?"
            )
    except _DAMAGE as error:
        if encoder and isinstance(error, RuntimeError):
            raise LidError(
                f"the encoder {encoder} does not fit it ({_cause(error)}). "
                f"Name a copy of {_encoder_name(content['stages'])}."
            ) from error
        raise LidError(f"the checkpoint is damaged ({_cause(error)}). Copy or train it again.") from error
    return chain


def _with_encoder(stages: list[dict[str, Any]], encoder: str | Path) -> list[dict[str, Any]]:
    """A chain with both kinds of encoder has its Whisper replaced. A second opinion's larger one stays."""
    consulted = {stored["uses"][0] for stored in stages if stored["stage"] == "second_opinion"}
    has_whisper = any(stored["stage"] == "whisper" for stored in stages)
    kind = "whisper" if has_whisper else "hub_encoder"
    encoders = {
        stored["name"]: stored["settings"].get("model") for stored in stages if stored["stage"] == kind
    }
    replaced = {model for name, model in encoders.items() if name not in consulted}
    local = {"model": str(encoder), "revision": None}
    return [
        stored | {"settings": stored["settings"] | local}
        if stored["stage"] == kind and encoders[stored["name"]] in replaced
        else stored
        for stored in stages
    ]


def _check_encoder_fits(chain: Chain, encoder: str | Path) -> None:
    """Run the stages after the encoder on zeros of its sizes, so that its weights need not be read."""
    known = {AUDIO: Batch.of_waveforms([torch.zeros(chain.sample_rate)], chain.sample_rate)}
    for name, node in chain.nodes.items():
        if node.stage.keyed_by_id:
            return
        if node.settings.get("model") == str(encoder):
            for output, spec in node.stage.specs.items():
                zeros = torch.zeros(spec.steps(1), spec.dim)
                known[joined(name, output)] = Batch.of([zeros], [zeros[:, 0]], torch.ones(1))
    chain.compute([chain.roles["scores"]], known)


def _encoder_name(stages: list[dict[str, Any]]) -> str:
    names = (stored["settings"].get("model") for stored in stages)
    return str(next(filter(None, names), "its own"))[:200]


def _restored(chain: Chain, stored: dict[str, Any]) -> Node:
    kind = stored["stage"]
    weights = stored["weights"]
    if any(tensor.numel() > tensor.untyped_storage().nbytes() for tensor in weights.values()):
        raise LidError("a tensor claims more than the file holds.")
    _require_stage(kind, stored.get("provider"))
    built_in = kind in registry.STAGES
    # On the meta device, the sizes that a file claims cost no memory. A stage from outside is built for
    # real, since it may keep tensors that are not among its weights.
    with torch.device("meta" if built_in else "cpu"), torch.random.fork_rng(devices=[]):
        classes = tuple(stored.get("classes", chain.classes))
        node = chain.build(
            stored["name"], kind, stored["settings"], stored["inputs"], stored["uses"], classes
        )
    try:
        node.stage.restore(weights)
    except RuntimeError as error:
        if built_in:
            raise
        raise LidError(
            f"its weights do not fit stage '{kind}' as that is written now ({_cause(error)}). "
            "Use the code that it was trained with, or train it again."
        ) from error
    return node


def _require_stage(kind: str, provider: object) -> None:
    try:
        registry.stage_class(kind)
    except registry.UnknownStage as error:
        if provider is None:
            raise LidError(f"{error} A newer lid may have it.") from error
        message = (
            f"it needs the stage '{kind}', from {str(provider)[:200]}. Install that as a plug-in, "
            "or register it with lid.register_stage or lid.register_network before loading."
        )
        raise LidError(" ".join([message, *plugins.import_all()])) from error


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
