"""Fit one stage: in closed form, or under a Lightning ``Trainer`` that resumes where it was stopped."""

import logging
import warnings
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.strategies import DDPStrategy

from lid.core.checkpoint import save_tensors
from lid.core.stage import ClosedForm, EmStage, Network, Stage
from lid.data.datamodule import StageDataModule
from lid.data.examples import StoredData
from lid.pipeline import ranks
from lid.pipeline.hardware import Hardware
from lid.support.console import progress, say
from lid.support.devices import device_for, full_precision
from lid.support.files import atomic
from lid.training.modules import EmModule, GradientModule, Record, StageModule


def fit_stage(
    stage: Stage,
    name: str,
    data: StoredData,
    seed: int,
    hardware: Hardware,
    resume: Path,
    report: Callable[[Record], None],
) -> list[Record]:
    """Every rank calls this; rank 0 ends with the fitted stage. Returns a record for each epoch."""
    device = device_for(stage, hardware.device)
    torch.manual_seed(seed)
    stage.to(device)
    if isinstance(stage, ClosedForm):
        with torch.no_grad(), full_precision(device):
            ranks.on_first(lambda: stage.fit(data))
        return []
    assert isinstance(stage, EmStage | Network)
    with torch.no_grad(), full_precision(device):
        stage.start(data)
    module = (
        EmModule(stage, name, seed, report)
        if isinstance(stage, EmStage)
        else GradientModule(stage, name, seed, report)
    )
    resuming = ranks.on_first(lambda: _usable(resume))
    if resuming:
        module.on_load_checkpoint(torch.load(resume, map_location="cpu", weights_only=True))
        say(f"{name}: resuming after epoch {len(module.history)}")
    if not module.finished:
        _train(module, data, replace(hardware, device=device), resume, resuming)
    if isinstance(module, GradientModule):
        stage.restore(module.best)
    with torch.no_grad(), full_precision(device):
        stage.to(device).eval().finish(data)
    return module.history


def _usable(resume: Path) -> bool:
    try:
        with zipfile.ZipFile(resume) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False


def _train(module: StageModule, data: StoredData, hardware: Hardware, resume: Path, resuming: bool) -> None:
    recipe = module.stage.recipe if isinstance(module, GradientModule) else None
    datamodule = StageDataModule(data, recipe, module.seed, lambda: len(module.history), hardware.workers)
    device, strategy = hardware.device, "auto"
    devices: Any = [device.index or 0] if device.type == "cuda" else 1
    if ranks.count() > 1:
        # Buffers never change within an epoch, and a stage may have layers that its loss does not reach.
        strategy = DDPStrategy(broadcast_buffers=False, find_unused_parameters=recipe is not None)  # type: ignore[assignment]
        devices = hardware.devices
    for logger in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    with warnings.catch_warnings(), ExitStack() as bars:
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        trainer = Trainer(
            accelerator=device.type,
            devices=devices,
            num_nodes=hardware.nodes,
            strategy=strategy,
            precision=hardware.precision if recipe else "32-true",
            max_epochs=-1,  # the module stops itself
            limit_val_batches=None if recipe else 0,
            num_sanity_val_steps=0,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            inference_mode=False,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[_EveryEpoch(resume, bars)],
            plugins=[_AtomicIO()],
        )
        trainer.fit(module, datamodule=datamodule, ckpt_path=resume if resuming else None, weights_only=True)


class _AtomicIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(Path(path)) as temporary:
            save_tensors(checkpoint, temporary)


class _EveryEpoch(Checkpoint):
    """Shows an epoch's progress, and saves at its end. Lightning calls a ``Checkpoint`` after the module."""

    def __init__(self, path: Path, bars: ExitStack) -> None:
        self.path, self.bars = path, bars

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, StageModule)
        title = f"{pl_module.name}, epoch {len(pl_module.history) + 1}"
        self.advance = self.bars.enter_context(progress(title, int(trainer.num_training_batches)))

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self.advance(1)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bars.close()
        trainer.save_checkpoint(self.path, weights_only=False)
