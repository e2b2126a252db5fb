"""The two Lightning modules: one for stages fitted by EM, one for stages fitted by gradient descent."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from lid.core.stage import EmStage, Examples, Network, Stage, Totals
from lid.pipeline import ranks
from lid.support.devices import full_precision
from lid.support.digest import seed_from
from lid.support.errors import LidError

Record = dict[str, float]
_WARM_UP = 0.05  # of all steps
_MAX_GRADIENT_NORM = 5.0


class StageModule(LightningModule):
    """Keeps one record an epoch, and hands each to ``report``."""

    def __init__(self, stage: Stage, name: str, seed: int, report: Callable[[Record], None]) -> None:
        super().__init__()
        self.stage, self.name, self.seed, self.report = stage, name, seed, report
        self.history: list[Record] = []

    @property
    def finished(self) -> bool:
        raise NotImplementedError

    def transfer_batch_to_device(
        self, batch: list[Examples], device: torch.device, dataloader_idx: int
    ) -> Any:
        return [examples.to(device) for examples in batch]

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(seed_from(self.seed, len(self.history), self.global_rank))
        self.began = time.monotonic()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]
        state = checkpoint["state_dict"]
        self.stage.restore(
            {key.removeprefix("stage."): state[key] for key in state if key.startswith("stage.")}
        )

    def close_epoch(self, record: Record) -> None:
        if not all(map(math.isfinite, record.values())):
            raise self.diverged()
        self.history.append(
            {"epoch": len(self.history) + 1, **record, "seconds": time.monotonic() - self.began}
        )
        self.report(self.history[-1])
        self.trainer.should_stop = self.finished

    def diverged(self) -> LidError:
        return LidError(
            f"Stage '{self.name}': the loss became NaN or infinite in epoch {len(self.history) + 1}. "
            "The last good checkpoint is kept. Lower its learning rate or use trainer.precision=32-true."
        )


class EmModule(StageModule):
    """An epoch is one pass: statistics are accumulated, summed over ranks, and the stage is updated."""

    stage: EmStage

    def __init__(self, stage: EmStage, name: str, seed: int, report: Callable[[Record], None]) -> None:
        super().__init__(stage, name, seed, report)
        self.automatic_optimization = False
        self.anchor = nn.Parameter(torch.zeros(()))  # DDP refuses a module that has no parameter
        self.totals: Totals = {}

    @property
    def finished(self) -> bool:
        return len(self.history) >= self.stage.passes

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
        totals, self.totals = self.totals, {}
        with torch.no_grad(), full_precision(self.device):
            objective = self.stage.update({name: ranks.sum_in_place(total) for name, total in totals.items()})
        self.close_epoch({"objective": objective})


class GradientModule(StageModule):
    """Follows the stage's ``Recipe``, and remembers the weights with the lowest dev loss."""

    stage: Network

    def __init__(self, stage: Network, name: str, seed: int, report: Callable[[Record], None]) -> None:
        super().__init__(stage, name, seed, report)
        self.best: dict[str, Tensor] = {}
        self.sums: dict[str, Tensor] = {}

    @property
    def _stale_epochs(self) -> int:
        losses = [record["dev_loss"] for record in self.history]
        return len(losses) - 1 - losses.index(min(losses)) if losses else 0

    @property
    def finished(self) -> bool:
        return (
            len(self.history) >= self.stage.recipe.epochs or self._stale_epochs >= self.stage.recipe.patience
        )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        recipe, parameters = self.stage.recipe, list(self.stage.parameters())
        groups = [
            {"params": [p for p in parameters if p.dim() > 1], "weight_decay": recipe.weight_decay},
            {"params": [p for p in parameters if p.dim() <= 1], "weight_decay": 0.0},
        ]
        if recipe.sgd:
            return torch.optim.SGD(groups, recipe.learning_rate, momentum=0.9)
        return torch.optim.AdamW(groups, recipe.learning_rate)

    def configure_gradient_clipping(
        self, optimizer: torch.optim.Optimizer, *args: Any, **kwargs: Any
    ) -> None:
        self.clip_gradients(optimizer, _MAX_GRADIENT_NORM, "norm")

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self.stage.train()
        self.sums = defaultdict(lambda: torch.zeros((), device=self.device))
        self.waited, self.step_ended = 0.0, time.monotonic()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self.waited += time.monotonic() - self.step_ended
        recipe = self.stage.recipe
        done = (len(self.history) + (batch_idx + 0.5) / self.trainer.num_training_batches) / recipe.epochs
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = recipe.learning_rate * min(1, done / _WARM_UP) * (1 + math.cos(math.pi * done)) / 2

    def training_step(self, batch: list[Examples], batch_idx: int) -> Tensor:
        loss = self.stage.loss(batch[0])
        if not loss.value.isfinite():
            raise self.diverged()
        self.sums["train_loss"] += loss.value.detach() * loss.count
        self.sums["train_count"] += loss.count
        self.sums["speech_seconds"] += batch[0].inputs[0].seconds.sum()
        return loss.value

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.step_ended = time.monotonic()

    def validation_step(self, batch: list[Examples], batch_idx: int) -> None:
        for examples in batch:
            loss = self.stage.loss(examples)
            for name, value in {"loss": loss.value * loss.count, "count": loss.count, **loss.sums}.items():
                self.sums[f"dev_{name}"] += value

    def on_train_epoch_end(self) -> None:
        # Rank 0 always has a dev batch, so it knows every name.
        names = ranks.on_first(lambda: sorted(self.sums))
        sums = {name: float(ranks.sum_in_place(self.sums[name])) for name in names}
        record = {"speech_seconds": sums.pop("speech_seconds"), "waiting_seconds": self.waited}
        counts = {split: max(sums.pop(f"{split}_count"), 1e-9) for split in ("train", "dev")}
        self.close_epoch(
            {name: value / counts[name.partition("_")[0]] for name, value in sums.items()} | record
        )
        if self._stale_epochs == 0:
            self.best = {
                name: value.detach().cpu().clone() for name, value in self.stage.state_dict().items()
            }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["best"] = self.best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.best = checkpoint["best"]
