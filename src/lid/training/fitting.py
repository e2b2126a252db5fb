"""Fit one stage: in closed form, or under a Lightning ``Trainer`` that resumes where it was stopped."""

import pickle
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from torch import Tensor, nn

from lid.core.stage import ClosedForm, EmStage, HeldOut, Network, Stage
from lid.data.datamodule import StageDataModule
from lid.data.draws import joins_crops
from lid.data.examples import StoredData
from lid.pipeline import ranks
from lid.pipeline.hardware import Hardware
from lid.support.console import progress, say, warn
from lid.support.devices import device_for, full_precision, has_bfloat16, is_out_of_memory, release_memory
from lid.support.errors import LidError
from lid.training.diagnosis import training_accuracy
from lid.training.modules import RESUME_VERSION, EmModule, GradientModule, Record, StageModule
from lid.training.trainer import run_trainer
from lid.training.warm_start import Start

_MOST_HALVINGS = 7  # by then a batch is one item


class Fit(NamedTuple):
    """A record for each epoch, and the dev scores of a stage that calibrates itself."""

    history: list[Record]
    held_out: HeldOut | None = None


def fit_stage(
    stage: Stage,
    name: str,
    data: StoredData,
    seed: int,
    hardware: Hardware,
    resume: Path,
    report: Callable[[Record], None],
    start: Start | None = None,
) -> Fit:
    """Every rank calls this; rank 0 ends with the fitted stage.

    ``resume`` is the file that is saved after each epoch, and carried on from if it is there.
    """
    while True:
        try:
            return _fit(stage, name, data, seed, hardware, resume, report, start)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
        release_memory()
        # Sums do not depend on the size of a batch, but a network's steps do; and one rank cannot go back.
        if isinstance(stage, Network) or ranks.count() > 1 or data.halvings == _MOST_HALVINGS:
            remedy = "its recipe's batch_size or crop_seconds" if isinstance(stage, Network) else "its size"
            raise LidError(f"Stage '{name}' does not fit in the GPU's memory. Lower {remedy}.")
        warn(f"Stage '{name}' ran out of GPU memory. Going on with batches of half the size.")
        data.halvings += 1


def _fit(
    stage: Stage,
    name: str,
    data: StoredData,
    seed: int,
    hardware: Hardware,
    resume: Path,
    report: Callable[[Record], None],
    start: Start | None,
) -> Fit:
    device = device_for(stage, hardware.device)
    torch.manual_seed(seed)
    stage.to(device)
    if isinstance(stage, ClosedForm):
        if start and start.apply():
            return Fit([])
        with torch.no_grad(), full_precision(device):
            return Fit([], ranks.on_first(lambda: _fit_closed_form(stage, data)))
    assert isinstance(stage, EmStage | Network)
    with torch.no_grad(), full_precision(device):
        stage.start(data)
        if start:
            start.apply()
    module: StageModule
    if isinstance(stage, EmStage):
        module = EmModule(stage, name, seed, report)
    else:
        epochs = stage.recipe.length(len(data), ranks.count()).epochs
        module = GradientModule(stage, name, seed, report, epochs)
    resuming = ranks.on_first(lambda: _can_resume(resume))
    if resuming:
        module.on_load_checkpoint(torch.load(resume, map_location="cpu", weights_only=True))
        say(f"{name}: resuming after epoch {len(module.history)}")
    if not module.finished:
        _train(module, data, device, hardware, resume, resuming)
    if isinstance(module, GradientModule):
        stage.restore(module.best)
    with torch.no_grad(), full_precision(device):
        stage.to(device).eval().finish(data)
        if isinstance(stage, Network) and (accuracy := training_accuracy(stage, data)) is not None:
            stage.notes["training_accuracy"] = round(accuracy, 4)
    return Fit(module.history)


def _fit_closed_form(stage: ClosedForm, data: StoredData) -> HeldOut | None:
    returned = stage.fit(data)
    return returned if isinstance(returned, HeldOut) else None  # a plug-in may return itself


def _can_resume(resume: Path) -> bool:
    """Whether the file is there, undamaged, and in today's format."""
    try:
        with zipfile.ZipFile(resume) as archive:
            if archive.testzip() is not None:
                return False
        saved = torch.load(resume, map_location="cpu", weights_only=True)
    except (OSError, zipfile.BadZipFile, pickle.UnpicklingError):
        return False
    return saved.get("resume_version") == RESUME_VERSION


def _train(
    module: StageModule,
    data: StoredData,
    device: torch.device,
    hardware: Hardware,
    resume: Path,
    resuming: bool,
) -> None:
    recipe = module.stage.recipe if isinstance(module, GradientModule) else None
    precision = precision_for(module.stage, data, hardware)
    datamodule = StageDataModule(data, recipe, module.seed, lambda: len(module.history), hardware.workers)
    with ExitStack() as stack:
        stack.enter_context(closing(datamodule))
        bars = stack.enter_context(ExitStack())
        if precision == "bf16-mixed" and device.type != "cpu":
            stack.enter_context(recurrent_layers_in_float32(module.stage, device))
        run_trainer(module, datamodule, device, precision, _EveryEpoch(resume, bars), resume, resuming)


def precision_for(stage: Stage, data: StoredData, hardware: Hardware) -> str:
    """``auto`` is bfloat16 for even crops alone: a CPU compiles its bfloat16 kernels for each new length."""
    if not isinstance(stage, Network):
        return "32-true"
    if hardware.precision != "auto":
        return hardware.precision
    return "bf16-mixed" if has_bfloat16(hardware.device) and joins_crops(data, stage.recipe) else "32-true"


@contextmanager
def recurrent_layers_in_float32(network: nn.Module, device: torch.device) -> Iterator[None]:
    """Keeps LSTMs and GRUs out of autocast.

    Autocast runs cuDNN's recurrent layers in float16 even when it is asked for bfloat16. Training in
    bfloat16 scales no loss, so their small gradients would round to zero.
    """
    outside_autocast = ExitStack()

    def before(layer: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        outside_autocast.enter_context(torch.autocast(device.type, enabled=False))
        return tuple(value.float() if isinstance(value, Tensor) else value for value in inputs)

    def after(*_: Any) -> None:
        outside_autocast.close()

    with ExitStack() as hooks:
        for layer in network.modules():
            if isinstance(layer, nn.RNNBase):
                hooks.enter_context(layer.register_forward_pre_hook(before))
                hooks.enter_context(layer.register_forward_hook(after, always_call=True))
        yield


class _EveryEpoch(Checkpoint):
    """Shows an epoch's progress, and saves at its end. Lightning calls a ``Checkpoint`` last of all."""

    def __init__(self, path: Path, bars: ExitStack) -> None:
        self.path = path
        self.bars = bars

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, StageModule)
        title = f"{pl_module.name}, epoch {len(pl_module.history) + 1}"
        self.advance = self.bars.enter_context(progress(title, int(trainer.num_training_batches)))

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self.advance(1)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bars.close()
        trainer.save_checkpoint(self.path, weights_only=False)
