"""From what a user names as the model to a chain: a checkpoint, a ready model, or a bare Whisper."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import get_args

import torch

from lid.core import checkpoint
from lid.core.chain import AUDIO, WORDS, Chain
from lid.stages.frontends.frozen_encoder import FrozenEncoder
from lid.stages.whisper.encoder import Precision, Whisper
from lid.stages.whisper.model import SAMPLE_RATE
from lid.stages.whisper.weights import WhisperConfig
from lid.stages.whisper.word_check import WordCheck
from lid.support import hub
from lid.support.errors import LidError, suggest

READY_MODELS = ("default", "fast")
LISTENS_UNTIL_SURE = "listens_until_sure"  # keys of ``Chain.about``
UNCALIBRATED = "uncalibrated"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_FILE_SUFFIXES = (".ckpt", ".pt", ".pth", ".bin", ".onnx", ".safetensors", ".json", ".yaml")
_DISTIL_WHISPER = "distil-whisper"  # whose models' own names leave the word out
_READY_BY_WIDTH = {768: "default", 512: "fast"}
_ENGLISH_VOCABULARY = 51_864
_CHOICES = "Name a model.ckpt, default, fast, or a multilingual Whisper such as openai/whisper-large-v3."

Named = str | os.PathLike[str] | None


def model_path(model: Named) -> Path:
    """A checkpoint's own path, or that of a ready model by its name."""
    if is_ready(model):
        return Path(__file__).parent / "models" / f"{model or READY_MODELS[0]}.ckpt"
    return Path(model or "").expanduser()


def load_chain(model: Named, encoder: Named = None, precision: str | None = None) -> Chain:
    """On the CPU. ``encoder`` replaces the chain's Whisper, and ``precision`` that of its products."""
    if precision not in (None, *get_args(Precision)):
        raise LidError(f"'{precision}' is not a precision. {suggest(str(precision), get_args(Precision))}")
    path = model_path(model)
    if path.is_dir() or (not path.exists() and _is_hub_model(model)):
        chain = _bare_whisper(os.fspath(encoder or model or ""))
    else:
        chain = checkpoint.load(path, Path(encoder) if encoder else None)
    if is_ready(model):
        chain.about[LISTENS_UNTIL_SURE] = True
    if precision:
        _set_precision(chain, precision)
    return chain


def is_ready(model: Named) -> bool:
    """Whether it names one of the package's own models."""
    return model is None or (model in READY_MODELS and not os.path.isfile(model))


def _is_hub_model(model: Named) -> bool:
    """A mistyped path has the form of a hub name too, and must not be sent there."""
    if not isinstance(model, str) or not _HUB_NAME.fullmatch(model) or model.lower().endswith(_FILE_SUFFIXES):
        return False
    if hub.cached_folder(model, None):
        return True
    owner, _, name = model.lower().partition("/")
    return ("whisper" in name or owner == _DISTIL_WHISPER) and not Path(model).parent.is_dir()


def _bare_whisper(model: str) -> Chain:
    """Whisper's own detection, with the speech detector and the word check of the ready models."""
    if (Path(model).expanduser() / "model.ckpt").is_file():
        raise LidError(f"{model} is a run's folder. Name its checkpoint: {Path(model) / 'model.ckpt'}")
    config = hub.model_config(model)
    if "model_type" not in config:
        raise LidError(hub.wrong_format(model, config))
    if config["model_type"] != "whisper":
        raise LidError(f"{model} is a {config['model_type']} model. {_CHOICES}")
    # Its vocabulary gives an English model away before its weights are fetched.
    if (
        config.get("vocab_size") == _ENGLISH_VOCABULARY
        or len(WhisperConfig(hub.model_folder(model)).language_tokens) < 2
    ):
        raise LidError(
            f"{model} is a Whisper for English alone, or lacks the generation_config.json "
            f"that lists its languages. {_CHOICES}"
        )
    chain = Chain(SAMPLE_RATE, (), about={"name": model, LISTENS_UNTIL_SURE: True, UNCALIBRATED: True})
    settings = hub.pinned(model, None) | {"frames": False}
    chain.add("speech", chain.build("speech", "silero_detector", {}, [AUDIO]))
    chain.add("features", chain.build("features", "whisper", settings, [AUDIO, "speech"]))
    chain.add("own", chain.build("own", "whisper_detection", {}, ["features.logits"], ["features"]))
    chain.roles = {"speech": "speech", "scores": "own", "embeddings": "features.state"}
    _add_word_check(chain, WhisperConfig(hub.model_folder(model)).width)
    return chain


def _add_word_check(chain: Chain, width: int) -> None:
    """With what a ready model has learned of the transcripts, if its Whisper is of the same size."""
    reader = chain.build("transcripts", "transcripts", {}, [AUDIO, "speech", "own"], ["features", "own"])
    check = chain.build(WORDS, "word_check", {}, ["own", chain.add("transcripts", reader)], ["own"])
    assert isinstance(check.stage, WordCheck)
    if width in _READY_BY_WIDTH:
        ready = torch.load(model_path(_READY_BY_WIDTH[width]), weights_only=True)
        (state,) = (stage["weights"] for stage in ready["stages"] if stage["stage"] == check.kind)
        check.stage.learn_from(ready["languages"], state)
    chain.roles[WORDS] = chain.add(WORDS, check)


def _set_precision(chain: Chain, precision: str) -> None:
    kind = Whisper if precision == "int8" else FrozenEncoder
    encoders = [name for name, node in chain.nodes.items() if isinstance(node.stage, kind)]
    if not encoders and precision not in ("auto", "float32"):
        raise LidError(
            f"This model has no Whisper, so it cannot run in {precision}. Leave the precision out."
        )
    for name, node in chain.nodes.items():
        settings = node.settings
        if isinstance(node.stage, kind):
            node.stage.precision = precision
            settings = settings | {"precision": precision}
        # Later stages get new keys too, or the cache would take their outputs for the old ones.
        upstream = node.upstream + precision if encoders else node.upstream
        chain.nodes[name] = replace(node, settings=settings, upstream=upstream)
