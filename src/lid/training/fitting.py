"""Fit one stage: in closed form, or under a Lightning ``Trainer`` that resumes where it was stopped."""

from collections.abc import Callable
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch

from lid.core.stage import ClosedForm, Data, EmOnRows, EmStage, HeldOut, Network, Stage
from lid.data.datamodule import StageDataModule
from lid.data.streamed import StreamedData, TrainData
from lid.pipeline import ranks
from lid.pipeline.hardware import Hardware
from lid.support.console import warn
from lid.support.devices import CPU, full_precision, is_out_of_memory, release_memory
from lid.support.errors import LidError
from lid.training.diagnosis import training_accuracy
from lid.training.modules import EmModule, GradientModule, Record, StageModule
from lid.training.precision import training_dtype
from lid.training.resuming import SaveByTheClock, resume_if_saved
from lid.training.trainer import run_trainer
from lid.training.warm_start import Start


class Fit(NamedTuple):
    """A record for each epoch, and the dev scores of a stage that calibrates itself."""

    history: list[Record]
    held_out: HeldOut | None = None


def fit_stage(
    stage: Stage,
    name: str,
    data: TrainData,
    seed: int,
    hardware: Hardware,
    resume: Path,
    report: Callable[[Record], None],
    start: Start | None = None,
    shorter: dict[str, Any] | None = None,
) -> Fit:
    """Every rank calls this; rank 0 ends with the fitted stage.

    ``resume`` is the file that is saved from time to time, and carried on from if it is there. A network
    goes on from the progress of a ``shorter`` run.
    """
    first_weights = {name: value.to(CPU, copy=True) for name, value in stage.state_dict().items()}
    while True:
        try:
            return _fit(stage, name, data, seed, hardware, resume, report, start, shorter)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
        # One rank cannot go back. Sums do not depend on the size of a batch, but a network's steps do.
        if ranks.count() == 1 and isinstance(stage, Network) and (data.room or hardware.graphs):
            warn(f"Stage '{name}' ran out of GPU memory. Going on with no graphs or features kept there.")
            stage.load_state_dict(first_weights)
            hardware = replace(hardware, graphs=False, compile=False)
        elif ranks.count() == 1 and not isinstance(stage, Network) and data.policy.items > 1:
            warn(f"Stage '{name}' ran out of GPU memory. Going on with batches of half the size.")
            data.policy = data.policy.halved()
            if isinstance(stage, EmOnRows):
                stage.halvings += 1
        else:
            remedy = "its recipe's batch_size or crop_seconds" if isinstance(stage, Network) else "its size"
            raise LidError(
                f"Stage '{name}' does not fit in the GPU's memory. Lower {remedy}, or trainer.batch_seconds."
            )
        data.room = 0
        release_memory()


def _fit(
    stage: Stage,
    name: str,
    data: TrainData,
    seed: int,
    hardware: Hardware,
    resume: Path,
    report: Callable[[Record], None],
    start: Start | None,
    shorter: dict[str, Any] | None,
) -> Fit:
    device = data.device
    seen = cast(Data, data)  # a streamed one has all that a network on crops asks of it
    torch.manual_seed(seed)
    stage.to(device)
    if isinstance(stage, ClosedForm):
        if start and start.apply():
            return Fit([])
        with torch.no_grad(), full_precision(device):
            return Fit([], ranks.on_first(lambda: _fit_closed_form(stage, seen)))
    assert isinstance(stage, EmStage | Network)
    with torch.no_grad(), full_precision(device):
        stage.start(seen)
        if start:
            start.apply()
    module: StageModule
    if isinstance(stage, EmStage):
        module = EmModule(stage, name, seed, report, data.room)
    else:
        length = stage.recipe.length(len(data), ranks.count())
        dtype = training_dtype(stage, data, hardware)
        module = GradientModule(
            stage,
            name,
            seed,
            report,
            length,
            hardware,
            dtype,
            data.front_end if isinstance(data, StreamedData) else None,
        )
        if shorter:
            module.go_on_from(deepcopy(shorter))
    resume_if_saved(module, resume)
    module.report_earlier()
    if not module.finished:
        _train(module, data, hardware, resume)
    if isinstance(module, GradientModule):
        stage.restore(module.best)
    with torch.no_grad(), full_precision(device):
        stage.to(device).eval().finish(seen)
        if isinstance(stage, Network) and (accuracy := training_accuracy(stage, seen)) is not None:
            stage.notes["training_accuracy"] = round(accuracy, 4)
    return Fit(module.history)


def _fit_closed_form(stage: ClosedForm, data: Data) -> HeldOut | None:
    returned = stage.fit(data)
    return returned if isinstance(returned, HeldOut) else None  # a plug-in may return itself


def _train(module: StageModule, data: TrainData, hardware: Hardware, resume: Path) -> None:
    recipe = module.stage.recipe if isinstance(module, GradientModule) else None
    datamodule = StageDataModule(
        module.name,
        data,
        recipe,
        module.seed,
        module.position,
        hardware.readers,
        ranks.rank(),
        ranks.count(),
        module.epoch_steps if isinstance(module, GradientModule) else None,
    )
    saving = SaveByTheClock(resume, hardware.save_seconds)
    with closing(datamodule), closing(module):
        run_trainer(module, datamodule, data.device, saving, resume.parent, validates=recipe is not None)
