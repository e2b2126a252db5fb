"""Carrying registered stages to the ranks of a run, which start as fresh processes."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from lid.core import registry
from lid.pipeline.config.settings import TrainerSettings
from lid.training.launch import launch


def launch_with_stages(work: Callable[..., Any], trainer: TrainerSettings, *arguments: Any) -> Any:
    """``launch``, with every rank knowing the stages that this process knows."""
    entries = registry.registered()
    if not entries or trainer.devices * trainer.num_nodes == 1:
        return launch(work, trainer, *arguments)
    import cloudpickle  # unlike pickle, it can carry a class that was defined in a script or a function

    packed = []
    for entry in entries:
        # A stage that cannot travel may not be needed, or the rank may get it by importing the script.
        with suppress(pickle.PicklingError, TypeError):
            packed.append(cloudpickle.dumps(entry))
    return launch(partial(_on_rank, work, packed), trainer, *arguments)


def _on_rank(work: Callable[..., Any], packed: list[bytes], *arguments: Any) -> Any:
    for entry in packed:
        registry.adopt(pickle.loads(entry))
    return work(*arguments)
