"""The file from which an unfinished stage carries on."""

import pickle
import time
import zipfile
from pathlib import Path

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint

from lid.core.checkpoint import save_tensors
from lid.pipeline import ranks
from lid.support.console import say
from lid.support.files import atomic
from lid.training.modules import StageModule

_VERSION = 3


def resume_if_saved(module: StageModule, path: Path) -> None:
    """Every rank calls this. A file that is damaged, or of another format, is passed over."""
    if ranks.on_first(lambda: _is_sound(path)):
        module.resume(torch.load(path, map_location="cpu", weights_only=True))
        say(f"{module.name}: resuming after epoch {len(module.history)}")


def _is_sound(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                return False
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, zipfile.BadZipFile, pickle.UnpicklingError):
        return False
    return saved.get("resume_version") == _VERSION


class SaveByTheClock(Checkpoint):
    """Saves at the end of an epoch, if ``seconds`` have passed. Lightning calls a ``Checkpoint`` last."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path = path
        self.seconds = seconds
        self.saved_at = time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, StageModule)
        ranks.on_first(lambda: self._save_if_due(pl_module))

    def _save_if_due(self, module: StageModule) -> None:
        if time.monotonic() - self.saved_at >= self.seconds:
            with atomic(self.path) as temporary:
                save_tensors(module.progress() | {"resume_version": _VERSION}, temporary)
            self.saved_at = time.monotonic()
