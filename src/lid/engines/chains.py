"""From what a user names as the model to a chain: a checkpoint, a ready model, or a bare Whisper."""

import os
from dataclasses import replace
from pathlib import Path
from typing import get_args

from lid.core import checkpoint
from lid.core.chain import LISTENS_UNTIL_SURE, Chain
from lid.engines.exports import is_export
from lid.ready.bare import bare_whisper
from lid.ready.files import Named, is_ready, model_path
from lid.stages.frontends.frozen_encoder import FrozenEncoder
from lid.stages.whisper.encoder import Precision, Whisper
from lid.support.errors import LidError, suggest
from lid.support.published import is_hub_name


def load_chain(model: Named, encoder: Named = None, precision: str | None = None) -> Chain:
    """On the CPU. ``encoder`` replaces the chain's Whisper, and ``precision`` that of its products."""
    if precision not in (None, *get_args(Precision)):
        raise LidError(f"'{precision}' is not a precision. {suggest(str(precision), get_args(Precision))}")
    path = model_path(model)
    if is_export(path):
        raise LidError(
            f"{model} is an export, which can only identify. Name the checkpoint that it came from."
        )
    if path.is_dir() or (not path.exists() and is_hub_name(model)):
        chain = bare_whisper(os.fspath(encoder or model or ""))
    else:
        chain = checkpoint.load(path, Path(encoder) if encoder else None)
    if is_ready(model):
        chain.about[LISTENS_UNTIL_SURE] = True
    if precision:
        _set_precision(chain, precision)
    return chain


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
