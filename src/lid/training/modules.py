"""The two Lightning modules: one for stages fitted by EM, one for stages fitted by gradient descent."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule
from pytorch_lightning.callbacks import EarlyStopping
from torch import Tensor, nn
from torch.nn import functional as F

from lid.core.stage import EmStage, Examples, Network, Stage, Totals
from lid.data.transfer import on_examples, sending
from lid.pipeline import ranks
from lid.support.devices import full_precision
from lid.support.digest import seed_from
from lid.support.errors import LidError
from lid.training.optimizers import new_optimizer, warm_up_and_decay

Record = dict[str, float]
RESUME_VERSION = 2  # of the checkpoint from which an unfinished stage carries on
_MAX_GRADIENT_NORM = 5.0
_SCALES = [2 ** (quarter / 4) for quarter in range(-24, 13)]  # of the scores, for the calibrated loss
_BY_SCALE = "dev_loss_by_scale"
_STEPS_BETWEEN_CHECKS = 200  # reading a loss makes the CPU wait until the GPU has caught up


def kept_record(history: list[Record]) -> Record:
    """The epoch whose weights a stage ends with: the first with the lowest dev loss, or EM's last."""
    return min(history, key=lambda record: record["dev_loss"]) if "dev_loss" in history[0] else history[-1]


class StageModule(LightningModule):
    """Keeps one record an epoch in ``history``, hands each to ``report``, and stops after ``epochs``."""

    def __init__(
        self, stage: Stage, name: str, seed: int, report: Callable[[Record], None], epochs: int
    ) -> None:
        super().__init__()
        self.stage = stage
        self.name = name
        self.seed = seed
        self.report = report
        self.epochs = epochs
        self.history: list[Record] = []
        self.stopped_early = False

    @property
    def finished(self) -> bool:
        """Whether no epoch is left to run."""
        return self.stopped_early or len(self.history) >= self.epochs

    def transfer_batch_to_device(
        self, batch: list[Examples], device: torch.device, dataloader_idx: int
    ) -> Any:
        return [on_examples(sending(device), examples) for examples in batch]

    def on_train_epoch_start(self) -> None:
        # Seeded by the epoch, so that a resumed run draws what an unbroken one would.
        torch.manual_seed(seed_from(self.seed, len(self.history), self.global_rank))
        self.began = time.monotonic()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["resume_version"] = RESUME_VERSION
        checkpoint["history"] = self.history
        checkpoint["stopped_early"] = self.trainer.should_stop and len(self.history) < self.epochs

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]
        self.stopped_early = checkpoint["stopped_early"]
        state = checkpoint["state_dict"]
        own = {key.removeprefix("stage."): state[key] for key in state if key.startswith("stage.")}
        self.stage.restore(own)

    def close_epoch(self, figures: Record) -> None:
        """Record and report an epoch. Called before it is saved, so a diverged one never is."""
        if not all(map(math.isfinite, figures.values())):
            raise self.diverged()
        record = {"epoch": len(self.history) + 1, **figures, "seconds": time.monotonic() - self.began}
        self.history.append(record)
        self.report(record)
        self.trainer.should_stop = self.finished

    def diverged(self) -> LidError:
        """The error for a loss that is no longer a number."""
        return LidError(
            f"Stage '{self.name}': the loss became NaN or infinite in epoch {len(self.history) + 1}. "
            "The last good checkpoint is kept. Lower its learning rate or use trainer.precision=32-true."
        )


class EmModule(StageModule):
    """An epoch is one pass: statistics are accumulated, summed over ranks, and the stage is updated."""

    stage: EmStage

    def __init__(self, stage: EmStage, name: str, seed: int, report: Callable[[Record], None]) -> None:
        super().__init__(stage, name, seed, report, stage.passes)
        self.automatic_optimization = False
        self.anchor = nn.Parameter(torch.zeros(()))  # DDP refuses a module that has no parameter
        self.totals: Totals = {}

    def configure_optimizers(self) -> None:
        return None

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self.totals = self.stage.new_totals()

    def training_step(self, batch: list[Examples], batch_idx: int) -> None:
        with torch.no_grad(), full_precision(self.device):
            for examples in batch:
                self.stage.accumulate(self.totals, *examples.inputs)

    def on_train_epoch_end(self) -> None:
        totals = {name: ranks.sum_in_place(total) for name, total in self.totals.items()}
        self.totals = {}  # they can be as large as the model
        with torch.no_grad(), full_precision(self.device):
            objective = self.stage.update(totals)
        self.close_epoch({"objective": objective})


class GradientModule(StageModule):
    """Follows the stage's ``Recipe``, and remembers in ``best`` the weights with the lowest dev loss."""

    stage: Network

    def __init__(
        self, stage: Network, name: str, seed: int, report: Callable[[Record], None], epochs: int
    ) -> None:
        super().__init__(stage, name, seed, report, epochs)
        self.best: dict[str, Tensor] = {}
        self.sums: dict[str, Tensor] = {}  # kept on the device, and read when the epoch ends

    def configure_callbacks(self) -> Callback:
        patience = self.stage.recipe.patience or self.epochs
        return EarlyStopping("dev_loss", patience=patience, check_on_train_epoch_end=True)

    def configure_optimizers(self) -> Any:
        optimizer = new_optimizer(self.stage)
        steps = self.epochs * len(self.trainer.datamodule.train_dataloader())  # type: ignore[attr-defined]
        schedule = warm_up_and_decay(optimizer, self.stage.recipe.learning_rate, steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: torch.optim.Optimizer, *args: Any, **kwargs: Any
    ) -> None:
        self.clip_gradients(optimizer, _MAX_GRADIENT_NORM, "norm")

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self.stage.train()
        self.sums = defaultdict(lambda: torch.zeros((), device=self.device))
        self.sums[_BY_SCALE] = torch.zeros(len(_SCALES), device=self.device)
        self.waited = 0.0
        self.step_ended = time.monotonic()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self.waited += time.monotonic() - self.step_ended

    def training_step(self, batch: list[Examples], batch_idx: int) -> Tensor:
        (examples,) = batch
        loss = self.stage.loss(examples)
        self.sums["train_loss"] += loss.value.detach() * loss.count
        self.sums["train_count"] += loss.count
        self.sums["speech_seconds"] += examples.inputs[0].seconds.sum()
        return loss.value

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        check_is_due = (batch_idx + 1) % _STEPS_BETWEEN_CHECKS == 0
        if check_is_due and not self.sums["train_loss"].isfinite():
            raise self.diverged()
        self.step_ended = time.monotonic()

    def on_validation_start(self) -> None:
        # Each rank has its own running statistics. Those of rank 0 are saved, so they are what dev judges.
        for layer in self.stage.modules():
            if getattr(layer, "track_running_stats", False):
                for statistic in layer.buffers():
                    ranks.copy_from_first(statistic)

    def validation_step(self, batch: list[Examples], batch_idx: int) -> None:
        for examples in batch:
            with torch.autocast(self.device.type, enabled=False):  # as the stage will run
                loss = self.stage.loss(examples)
            if loss.logits is not None and loss.labels is not None:
                self.sums[_BY_SCALE] += _losses_by_scale(loss.logits, loss.labels)
            self.sums["dev_loss"] += loss.value * loss.count
            self.sums["dev_count"] += loss.count
            for name, value in loss.sums.items():
                self.sums[f"dev_{name}"] += value

    def on_train_epoch_end(self) -> None:
        figures = self._figures()
        lowest_so_far = min((record["dev_loss"] for record in self.history), default=math.inf)
        self.close_epoch(figures)
        self.log("dev_loss", figures["dev_loss"], logger=False)  # for EarlyStopping
        if figures["dev_loss"] < lowest_so_far:
            weights = self.stage.state_dict()
            self.best = {name: value.detach().to("cpu", copy=True) for name, value in weights.items()}

    def _figures(self) -> Record:
        """The epoch's means, over all ranks."""
        by_scale = ranks.sum_in_place(self.sums.pop(_BY_SCALE))
        # Rank 0 always has a dev batch, so it knows every name.
        names = ranks.on_first(lambda: sorted(self.sums))
        sums = {name: float(ranks.sum_in_place(self.sums[name])) for name in names}
        if self.stage.recipe.choose_by == "calibrated_loss" and by_scale.any():
            sums["dev_loss"] = float(by_scale.min())
        speech_seconds = sums.pop("speech_seconds")
        counts = {split: max(sums.pop(f"{split}_count"), 1e-9) for split in ("train", "dev")}
        means = {}
        for name, total in sums.items():
            split = name.partition("_")[0]
            means[name] = total / counts[split]
        return means | {"speech_seconds": speech_seconds, "waiting_seconds": self.waited}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["best"] = self.best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.best = checkpoint["best"]


def _losses_by_scale(logits: Tensor, labels: Tensor) -> Tensor:
    """(scales,): the summed cross-entropy of ``logits`` (count, languages) times each scale."""
    scaled = logits.float()[..., None] * logits.new_tensor(_SCALES, dtype=torch.float32)
    return F.cross_entropy(scaled, labels[:, None].expand(-1, len(_SCALES)), reduction="none").sum(0)
