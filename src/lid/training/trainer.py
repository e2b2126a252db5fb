"""A Lightning ``Trainer`` that only trains.

Left to itself, Lightning also reads Slurm's variables, starts processes, answers signals and exits. Here
the ranks exist already (see ``launch``), and the process belongs to the caller, who may be a notebook.
"""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningDataModule, LightningModule, Trainer
from pytorch_lightning.accelerators import CUDAAccelerator
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import SIGTERMException

from lid.core.checkpoint import save_tensors
from lid.pipeline import ranks
from lid.support.errors import LidError
from lid.support.files import atomic

_LOGGERS = ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric")


def run_trainer(
    module: LightningModule,
    datamodule: LightningDataModule,
    device: torch.device,
    precision: Any,
    callback: Callback,
    checkpoint: Path,
    resuming: bool,
) -> None:
    """Train until the module stops itself, on every rank that there is."""
    by_gradient = module.automatic_optimization
    strategy: Any = "auto"
    if ranks.count() > 1:
        # A stage may have layers that its loss does not reach.
        strategy = DDPStrategy(broadcast_buffers=False, find_unused_parameters=by_gradient)
    with _quiet_lightning(), _callers_signals() as keep_signals:
        trainer = Trainer(
            accelerator=_Card() if device.type == "cuda" else device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            num_nodes=ranks.count(),
            strategy=strategy,
            precision=precision,
            max_epochs=-1,
            limit_val_batches=None if by_gradient else 0,
            num_sanity_val_steps=0,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            inference_mode=False,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            default_root_dir=checkpoint.parent,  # under Slurm, Lightning resumes from what it finds there
            callbacks=[keep_signals, callback],
            plugins=[_AtomicIO(), _StartedRanks()],
        )
        # Under DDP, Lightning would ask rank 0 about SIGTERM before every step, and so wait for the GPU.
        trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]
        start_from = checkpoint if resuming else None
        trainer.fit(module, datamodule=datamodule, ckpt_path=start_from, weights_only=True)


class _StartedRanks(LightningEnvironment):
    """Presents each rank as a node with one device, so that it does not matter which cards it can see."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return ranks.rank()

    def teardown(self) -> None:
        """Lightning's would delete a variable from the environment."""


class _Card(CUDAAccelerator):
    def setup_device(self, device: torch.device) -> None:
        """Without Lightning's advice on TF32, whose query raises once a caller has set ``fp32_precision``."""
        torch.cuda.set_device(device)


class _AtomicIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(Path(path)) as temporary:
            save_tensors(checkpoint, temporary)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    with warnings.catch_warnings(), ExitStack() as restore:
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        # Said when loss scaling skips the first step, as it is meant to.
        warnings.filterwarnings("ignore", message=r"Detected call of `lr_scheduler\.step\(\)` before")
        for logger in map(logging.getLogger, _LOGGERS):
            restore.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield


class _KeepSignals(Callback):
    """Puts back the handlers that Lightning replaces. Its own answers SIGTERM by exiting with status 0."""

    def __init__(self) -> None:
        self.handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}

    def restore(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self.handlers.items():
                if handler is not None:  # None is a handler that was not set from Python
                    signal.signal(number, handler)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.restore()


@contextmanager
def _callers_signals() -> Iterator[Callback]:
    """Yields the callback that the trainer needs, and turns Lightning's exits back into exceptions."""
    keep = _KeepSignals()
    try:
        yield keep
    except SIGTERMException:  # it came in the moment before training started
        raise LidError("Stopped by SIGTERM. The same command carries on from what was finished.") from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        keep.restore()
