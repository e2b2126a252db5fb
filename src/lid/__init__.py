"""Spoken language recognition: ``lid.load("model.ckpt").identify("call.sph")``."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lid.inference.result import Result, Span
from lid.support.errors import LidError
from lid.support.version import __version__

if TYPE_CHECKING:
    from os import PathLike

    from lid.inference.recogniser import Recogniser

__all__ = ["LidError", "Result", "Span", "__version__", "load"]


def load(
    model: str | PathLike[str] | None = None,
    *,
    device: str = "auto",
    encoder: str | PathLike[str] | None = None,
) -> Recogniser:
    """Load a checkpoint, or a ready model: ``"default"`` (also ``None``) or ``"fast"``.

    ``encoder`` is a local folder to use in place of the hub model that the checkpoint names.
    """
    from lid.inference.recogniser import Recogniser  # torch is imported only when a model is needed

    return Recogniser.load(model, device=device, encoder=encoder)
