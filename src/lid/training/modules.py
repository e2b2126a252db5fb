"""The two Lightning modules: one for stages fitted by EM, one for stages fitted by gradient descent.

Both optimise by hand, and each rank runs its own: they add their sums up through ``ranks``.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.nn import functional as F

from lid.core.recipe import Length
from lid.core.stage import EmOnRows, EmStage, Examples, Network, Stage
from lid.data.blocks import Blocks
from lid.data.streamed import FrontEnd
from lid.pipeline import ranks
from lid.pipeline.hardware import Hardware
from lid.support.console import say
from lid.support.devices import full_precision
from lid.support.digest import seed_from
from lid.support.errors import LidError
from lid.training.optimizers import rate_share
from lid.training.step import SUMS, TrainStep

Record = dict[str, float]
EARLIER = "earlier"  # marks a record that is reported again
_SCALES = [2 ** (quarter / 4) for quarter in range(-24, 13)]  # of the scores, for the calibrated loss
_BY_SCALE = "dev_loss_by_scale"
# Compiling saves about a quarter of a replayed step, and takes up to a minute for each of six lengths.
_WORTH_COMPILING_SECONDS = 4 * 6 * 60


def kept_record(history: list[Record]) -> Record:
    """The epoch whose weights a stage ends with: the first with the lowest dev loss, or EM's last."""
    return min(history, key=lambda record: record["dev_loss"]) if "dev_loss" in history[0] else history[-1]


class StageModule(LightningModule):
    """Keeps one record an epoch in ``history``, hands each to ``report``, and stops after ``epochs``."""

    def __init__(
        self, stage: Stage, name: str, seed: int, report: Callable[[Record], None], epochs: int
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.stage = stage
        self.name = name
        self.seed = seed
        self.report = report
        self.epochs = epochs
        self.history: list[Record] = []
        self.steps_done = 0  # of the epoch that is under way
        self.seconds_before = 0.0  # spent on that epoch by an earlier process

    @property
    def finished(self) -> bool:
        """Whether no epoch is left to run."""
        return len(self.history) >= self.epochs

    def position(self) -> tuple[int, int]:
        """The epochs that are done, and the steps of the next."""
        return len(self.history), self.steps_done

    def progress(self) -> dict[str, Any]:
        """All that is needed to go on from here, as tensors and plain data."""
        return {"history": self.history, "weights": self.stage.state_dict()}

    def resume(self, progress: dict[str, Any]) -> None:
        """Before the trainer starts."""
        self.history = progress["history"]
        self.stage.restore(progress["weights"])

    def report_earlier(self) -> None:
        """Hand on what an earlier process recorded, since a log begins anew."""
        for record in self.history:
            self.report(record | {EARLIER: 1})

    def close(self) -> None:
        """Free what it holds on the device. Lightning's objects refer to each other, and so linger."""

    def configure_optimizers(self) -> None:
        return None

    def on_train_epoch_start(self) -> None:
        # Seeded by the epoch, so that a resumed run draws what an unbroken one would.
        torch.manual_seed(seed_from(self.seed, len(self.history), ranks.rank()))
        self.began = time.monotonic() - self.seconds_before

    def close_epoch(self, figures: Record) -> None:
        """Record and report an epoch. Called before it is saved, so a diverged one never is."""
        if not all(map(math.isfinite, figures.values())):
            raise self.diverged()
        record = {"epoch": len(self.history) + 1, **figures, "seconds": time.monotonic() - self.began}
        self.history.append(record)
        self.steps_done, self.seconds_before = 0, 0.0
        self.report(record)
        self.trainer.should_stop = self.finished

    def diverged(self) -> LidError:
        """The error for a loss that is no longer a number."""
        return LidError(
            f"Stage '{self.name}': the loss became NaN or infinite in epoch {len(self.history) + 1}. "
            "Lower its learning rate or use trainer.precision=32-true."
        )


class EmModule(StageModule):
    """An epoch is one step: statistics are accumulated, summed over ranks, and the stage is updated."""

    stage: EmStage

    def __init__(
        self, stage: EmStage, name: str, seed: int, report: Callable[[Record], None], room: int
    ) -> None:
        super().__init__(stage, name, seed, report, stage.passes)
        self.blocks = Blocks(room)

    def training_step(self, batches: Iterator[Examples]) -> None:
        stage = self.stage
        with torch.no_grad(), full_precision(self.device):
            totals = stage.new_totals()
            if isinstance(stage, EmOnRows):
                for block in self.blocks((stage.rows(*examples.inputs) for examples in batches), stage.block):
                    stage.add_rows(totals, *block)
            else:
                for examples in batches:
                    stage.accumulate(totals, *examples.inputs)
            self.objective = stage.update({name: ranks.sum_in_place(total) for name, total in totals.items()})

    def on_train_epoch_end(self) -> None:
        self.close_epoch({"objective": self.objective})

    def close(self) -> None:
        self.blocks.clear()


class GradientModule(StageModule):
    """Follows the stage's ``Recipe``, and remembers in ``best`` the weights with the lowest dev loss."""

    stage: Network

    def __init__(
        self,
        stage: Network,
        name: str,
        seed: int,
        report: Callable[[Record], None],
        length: Length,
        hardware: Hardware,
        dtype: torch.dtype,
        front_end: FrontEnd | None = None,
    ) -> None:
        super().__init__(stage, name, seed, report, length.epochs)
        self.epoch_steps = length.steps  # None is one pass
        self.front_end = front_end
        self.first_epoch = 0  # of the schedule of learning rates
        self.curve: list[Record] = []  # a record for each run of steps
        self.hardware = hardware
        self.training_dtype = dtype
        self.best: dict[str, Tensor] = {}
        self.sums: dict[str, Tensor] = {}  # of dev: kept on the device, and read when the epoch ends
        self._saved_step: dict[str, Any] | None = None

    @property
    def finished(self) -> bool:
        """Also once the dev loss has not fallen for the recipe's ``patience``."""
        since_best = len(self.history) - kept_record(self.history)["epoch"] if self.history else 0
        return super().finished or since_best >= (self.stage.recipe.patience or math.inf)

    def progress(self) -> dict[str, Any]:
        within = {
            "steps_done": self.steps_done,
            "seconds": (time.monotonic() - self.began) * bool(self.steps_done),
        }
        schedule = {"first_epoch": self.first_epoch, "length": [self.epochs, self.epoch_steps]}
        own = {"best": self.best, "step": self.step.state_dict(), "curve": self.curve}
        return super().progress() | within | schedule | own

    def resume(self, progress: dict[str, Any]) -> None:
        super().resume(progress)
        self.best = progress["best"]
        self.curve = progress["curve"]
        self.steps_done, self.seconds_before = progress["steps_done"], progress["seconds"]
        self.first_epoch, (self.epochs, self.epoch_steps) = progress["first_epoch"], progress["length"]
        self._saved_step = progress["step"]

    def go_on_from(self, shorter: dict[str, Any]) -> None:
        """Train what a ``shorter`` run lacks of this one's length, with a new warm-up and decay."""
        super().resume(shorter)
        self.best = {name: value.clone() for name, value in shorter["best"].items()}
        self.first_epoch = len(self.history)
        epochs, steps = self.epochs, self.epoch_steps
        if steps:
            lacking = max(1, epochs * steps - self._earlier_steps())
            epochs = math.ceil(lacking / steps)
            self.epoch_steps = math.ceil(lacking / epochs)
        self.epochs = self.first_epoch + max(1, epochs if steps else epochs - self.first_epoch)
        say(f"{self.name}: going on from the {self._earlier_steps()} steps of this folder's last run")

    def report_earlier(self) -> None:
        super().report_earlier()
        for record in self.curve:
            self.report(record | {EARLIER: 1})

    def _earlier_steps(self) -> int:
        return int(self.history[-1]["steps"]) if self.history else 0

    def on_train_start(self) -> None:
        """Only now do the weights lie where they will stay, as graphs need."""
        for tensor in self.stage.state_dict().values():
            ranks.copy_from_first(tensor)
        self.step = TrainStep(
            self.stage, self.name, self.device, self.training_dtype, self.hardware.graphs, self.front_end
        )
        if self._saved_step:
            self.step.load_state_dict(self._saved_step)
            self._saved_step = None

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        if self.hardware.compile is True or (self.hardware.compile == "auto" and self._repays_compiling()):
            self.step.compile()
        self.stage.train()
        if not self.steps_done:
            self.step.sums.zero_()
        self.sums_before = self.step.sums.tolist()
        self.sums = defaultdict(lambda: torch.zeros((), device=self.device))
        self.sums[_BY_SCALE] = torch.zeros(len(_SCALES), device=self.device)
        self.waited = 0.0

    def _repays_compiling(self) -> bool:
        """Judged by the last epoch, so a short run never starts the compiler."""
        if not self.history:
            return False
        computing = self.history[-1]["seconds"] - self.history[-1]["waiting_seconds"]
        return computing * (self.epochs - len(self.history)) >= _WORTH_COMPILING_SECONDS

    def training_step(self, batches: Iterator[Examples]) -> None:
        epoch_steps = self.trainer.datamodule.steps  # type: ignore[attr-defined]
        if self.steps_done:  # each run of steps is seeded too, since a resumed epoch starts at one
            torch.manual_seed(seed_from(self.seed, len(self.history), self.steps_done, ranks.rank()))
        before = (len(self.history) - self.first_epoch) * epoch_steps
        began = step_ended = time.monotonic()
        for examples in batches:
            self.waited += time.monotonic() - step_ended
            share = rate_share(before + self.steps_done, (self.epochs - self.first_epoch) * epoch_steps)
            self.step(examples, share * self.stage.recipe.learning_rate)
            self.steps_done += 1
            step_ended = time.monotonic()
        self._close_run(share * self.stage.recipe.learning_rate, began)

    def _close_run(self, learning_rate: float, began: float) -> None:
        """Reading the loss makes the CPU wait for the GPU, so it is done once for a run of steps."""
        sums = self.step.sums.tolist()
        if not all(map(math.isfinite, sums)):
            raise self.diverged()
        loss, count, _ = (now - before for now, before in zip(sums, self.sums_before))
        self.sums_before = sums
        self.curve.append(
            {
                "step": self._earlier_steps() + self.steps_done,
                "loss": loss / max(count, 1e-9),
                "learning_rate": learning_rate,
                "examples_a_second": count * ranks.count() / (time.monotonic() - began),
            }
        )
        self.report(self.curve[-1])

    def on_validation_model_zero_grad(self) -> None:
        """Lightning's would drop the gradients' tensors, into which the graphs write."""

    def on_validation_start(self) -> None:
        # Each rank has its own running statistics. Those of rank 0 are saved, so they are what dev judges.
        for layer in self.stage.modules():
            if getattr(layer, "track_running_stats", False):
                for statistic in layer.buffers():
                    ranks.copy_from_first(statistic)

    def validation_step(self, batches: Iterator[Examples]) -> None:
        for examples in batches:
            with torch.autocast(self.device.type, enabled=False):  # as the stage will run
                loss = self.stage.loss(examples)
            if loss.logits is not None and loss.labels is not None:
                self.sums[_BY_SCALE] += _losses_by_scale(loss.logits, loss.labels)
            self.sums["dev_loss"] += loss.value * loss.count
            self.sums["dev_count"] += loss.count
            for name, value in loss.sums.items():
                self.sums[f"dev_{name}"] += value

    def on_train_epoch_end(self) -> None:
        self.close_epoch(self._figures())
        if kept_record(self.history) is self.history[-1]:
            self.best = {name: value.clone() for name, value in self.stage.state_dict().items()}

    def on_train_end(self) -> None:
        if self.hardware.graphs:
            how = "CUDA graphs" if self.step.is_replaying else "eager kernels"
            self.stage.notes["trained_from"] = f"{how}, compiled" if self.step.is_compiled else how

    def close(self) -> None:
        if step := vars(self).pop("step", None):
            step.forget_graphs()
        self.stage.zero_grad()

    def _figures(self) -> Record:
        """The epoch's means, over all ranks."""
        by_scale = ranks.sum_in_place(self.sums.pop(_BY_SCALE))
        self.sums |= dict(zip(SUMS, self.step.sums))
        # Rank 0 always has a dev batch, so it knows every name.
        names = ranks.on_first(lambda: sorted(self.sums))
        sums = dict(zip(names, ranks.sum_in_place(torch.stack([self.sums[name] for name in names])).tolist()))
        if self.stage.recipe.choose_by == "calibrated_loss" and by_scale.any():
            sums["dev_loss"] = float(by_scale.min())
        speech_seconds = sums.pop("speech_seconds")
        counts = {split: max(sums.pop(f"{split}_count"), 1e-9) for split in ("train", "dev")}
        means = {}
        for name, total in sums.items():
            split = name.partition("_")[0]
            means[name] = total / counts[split]
        return means | {
            "steps": self._earlier_steps() + self.steps_done,
            "speech_seconds": speech_seconds,
            "waiting_seconds": self.waited,
        }


def _losses_by_scale(logits: Tensor, labels: Tensor) -> Tensor:
    """(scales,): the summed cross-entropy of ``logits`` (count, languages) times each scale."""
    scaled = logits.float()[..., None] * logits.new_tensor(_SCALES, dtype=torch.float32)
    return F.cross_entropy(scaled, labels[:, None].expand(-1, len(_SCALES)), reduction="none").sum(0)
