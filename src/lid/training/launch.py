"""Starting the processes of a run: this one alone, or one a device."""

import os
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from typing import Any

from lid.support.errors import LidError


def launch(work: Callable[..., Any], trainer: Any, *arguments: Any) -> Any:
    """Call ``work(hardware, *arguments)`` in this process, or in one process a device."""
    from lid.pipeline.hardware import Hardware
    from lid.support.devices import pick_device

    device = pick_device(trainer.accelerator)
    if trainer.devices * trainer.num_nodes == 1:
        return work(Hardware(device, precision=trainer.precision, workers=trainer.workers), *arguments)
    from lightning_fabric import Fabric
    from lightning_fabric.strategies import DDPStrategy

    # Under srun or torchrun the ranks exist already. Ranks wait long while one fits a closed form.
    started = "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", "1")) > 1
    strategy = DDPStrategy(start_method="popen" if started else "spawn", timeout=timedelta(days=1))
    try:
        fabric = Fabric(
            accelerator=device.type, devices=trainer.devices, num_nodes=trainer.num_nodes, strategy=strategy
        )
    except Exception as error:  # Lightning's MisconfigurationException has no narrower base
        raise LidError(
            f"trainer.devices={trainer.devices} cannot be used: {str(error).splitlines()[0]}"
        ) from error
    result = fabric.launch(partial(_on_rank, work, trainer, arguments))
    if isinstance(result, LidError):
        raise result
    return result


def _on_rank(work: Callable[..., Any], trainer: Any, arguments: tuple, fabric: Any) -> Any:
    import torch

    from lid.pipeline.hardware import Hardware

    torch.set_num_threads(max(1, torch.get_num_threads() // trainer.devices))
    try:
        return work(
            Hardware(fabric.device, trainer.devices, trainer.num_nodes, trainer.precision, trainer.workers),
            *arguments,
        )
    except LidError as error:
        return LidError(str(error))
