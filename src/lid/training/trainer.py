"""A Lightning ``Trainer`` that only trains.

Left to itself, Lightning also reads Slurm's variables, starts processes, answers signals and exits. Here
the ranks exist already (see ``launch``), and the process belongs to the caller, who may be a notebook. Each
rank has a trainer for one device, since the hooks of torch's DDP cannot be part of a CUDA graph that is
captured and checked by one rank alone.
"""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch
from pytorch_lightning import Callback, LightningDataModule, LightningModule, Trainer
from pytorch_lightning.accelerators import CUDAAccelerator
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException

from lid.support.errors import LidError

_LOGGERS = ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric")


def run_trainer(
    module: LightningModule,
    datamodule: LightningDataModule,
    device: torch.device,
    callback: Callback,
    folder: Path,
    validates: bool,
) -> None:
    """Train until the module stops itself. Lightning is kept to ``folder``, where it finds nothing."""
    with _quiet_lightning(), _callers_signals() as keep_signals:
        trainer = Trainer(
            accelerator=_Card() if device.type == "cuda" else device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            max_epochs=-1,
            limit_val_batches=None if validates else 0,
            num_sanity_val_steps=0,
            reload_dataloaders_every_n_epochs=1,
            inference_mode=False,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            default_root_dir=folder,  # under Slurm, Lightning resumes from what it finds there
            callbacks=[keep_signals, callback],
            plugins=[_NoCluster()],
        )
        trainer.fit(module, datamodule=datamodule)


class _NoCluster(LightningEnvironment):
    def teardown(self) -> None:
        """Lightning's would delete a variable from the environment."""


class _Card(CUDAAccelerator):
    def setup_device(self, device: torch.device) -> None:
        """Without Lightning's advice on TF32, whose query raises once a caller has set ``fp32_precision``."""
        torch.cuda.set_device(device)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    with warnings.catch_warnings(), ExitStack() as restore:
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        # Said of the eager steps before a capture.
        warnings.filterwarnings("ignore", message=".*constructed with capturable=True")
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
