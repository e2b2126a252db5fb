"""The file from which an unfinished stage carries on."""

import pickle
import time
import zipfile
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint

from lid.core.checkpoint import save_tensors
from lid.pipeline import ranks
from lid.support.console import say
from lid.support.files import atomic
from lid.training.modules import StageModule

_VERSION = 4


def resume_if_saved(module: StageModule, path: Path) -> None:
    """Every rank calls this."""
    if ranks.on_first(lambda: saved_progress(path) is not None):
        module.resume(torch.load(path, map_location="cpu", weights_only=True))
        steps = f" and {module.steps_done} steps" if module.steps_done else ""
        say(f"{module.name}: resuming after epoch {len(module.history)}{steps}")


def saved_progress(path: Path) -> dict[str, Any] | None:
    """None for a file that is absent, damaged or of another format."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                return None
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, zipfile.BadZipFile, pickle.UnpicklingError):
        return None
    return saved if saved.get("resume_version") == _VERSION else None


class SaveByTheClock(Checkpoint):
    """Saves after a run of steps or an epoch, every so many ``seconds``. A ``Checkpoint`` is called last."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path = path
        self.seconds = seconds
        self.saved_at = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if not trainer.is_last_batch:
            self.on_train_epoch_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, StageModule)
        ranks.on_first(lambda: self._save_if_due(pl_module))

    def _save_if_due(self, module: StageModule) -> None:
        if time.monotonic() - self.saved_at >= self.seconds:
            with atomic(self.path) as temporary:
                save_tensors(module.progress() | {"resume_version": _VERSION}, temporary)
            self.saved_at = time.monotonic()
