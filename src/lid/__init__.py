"""Spoken language recognition: ``lid.load("model.ckpt").identify("call.sph")``."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lid.recognise.result import Result, Span
from lid.support.errors import LidError
from lid.support.version import __version__

if TYPE_CHECKING:
    from os import PathLike

    from lid.api.extending import register_network, register_stage
    from lid.api.functions import TrainingRun, evaluate, extract, train
    from lid.api.teaching import add_language
    from lid.core.batch import Batch
    from lid.core.stage import (
        MAIN,
        ClosedForm,
        Context,
        Data,
        EmStage,
        Examples,
        Loss,
        Network,
        Recipe,
        Spec,
        Stage,
    )
    from lid.recognise.recogniser import Recogniser

__all__ = [
    "MAIN",
    "Batch",
    "ClosedForm",
    "Context",
    "Data",
    "EmStage",
    "Examples",
    "LidError",
    "Loss",
    "Network",
    "Recipe",
    "Result",
    "Span",
    "Spec",
    "Stage",
    "TrainingRun",
    "__version__",
    "add_language",
    "evaluate",
    "extract",
    "load",
    "register_network",
    "register_stage",
    "train",
]

# These need torch, and some need Hydra, so each module is imported when one of its names is first used.
_LAZY = {
    "lid.api.extending": ("register_network", "register_stage"),
    "lid.core.batch": ("Batch",),
    "lid.core.stage": (
        "MAIN",
        "ClosedForm",
        "Context",
        "Data",
        "EmStage",
        "Examples",
        "Loss",
        "Network",
        "Recipe",
        "Spec",
        "Stage",
    ),
    "lid.api.teaching": ("add_language",),
    "lid.api.functions": ("TrainingRun", "evaluate", "extract", "train"),
}


def __getattr__(name: str) -> Any:
    for module, names in _LAZY.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'lid' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def load(
    model: str | PathLike[str] | None = None,
    *,
    device: str = "auto",
    encoder: str | PathLike[str] | None = None,
    precision: str | None = None,
) -> Recogniser:
    """A model that identifies recordings.

    Args:
        model: A checkpoint; a ready model, ``"default"`` (also None), ``"fast"`` or ``"large"``; or any
            multilingual Whisper, by its name on the hub or its folder.
        device: ``auto``, ``cpu``, ``cuda``, ``cuda:1`` or ``mps``.
        encoder: A local folder to use in place of the hub model that the checkpoint names.
        precision: That of Whisper's products, such as ``float32`` or ``int8``. None keeps the model's own.
    """
    from lid.engines import loading  # torch is imported only when a model is needed

    return loading.load(model, device=device, encoder=encoder, precision=precision)
