"""The ready models' names and checkpoints. No torch."""

import os
from pathlib import Path

from lid.support.published import fetched, is_hub_name

READY_MODELS = ("default", "fast", "large")
Named = str | os.PathLike[str] | None


def model_path(model: Named) -> Path:
    """A checkpoint's own path, or that of a ready model or one on the hub by its name."""
    if is_ready(model):
        return Path(__file__).parent / "models" / f"{model or READY_MODELS[0]}.ckpt"
    if is_hub_name(model) and (path := fetched(model)):
        return path
    return Path(model or "").expanduser()


def is_ready(model: Named) -> bool:
    """Whether it names one of the package's own models."""
    return model is None or (model in READY_MODELS and not os.path.isfile(model))
