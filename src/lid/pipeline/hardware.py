"""Where and how one process of a run computes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch

from lid.audio.feed.batching import BatchPolicy
from lid.audio.feed.pool import own_cores
from lid.core.batching import batch_policy, decoder_count
from lid.pipeline.config.settings import TrainerSettings
from lid.support.devices import training_precision

_READERS = 4


@dataclass(frozen=True)
class Hardware:
    """``conf/trainer/default.yaml`` explains the settings behind these.

    Attributes:
        device: This process's own.
        precision: Lightning's name for what networks train in, or ``auto``.
        decoders: The processes that decode audio.
        readers: The threads that read stored batches ahead of training.
        graphs: Whether a network's step is replayed from CUDA graphs.
    """

    device: torch.device
    precision: str = "32-true"
    decoders: int = 0
    readers: int = 0
    batches: BatchPolicy = field(default_factory=BatchPolicy)
    graphs: bool = False
    compile: bool | str = False
    save_seconds: float = 0.0

    @classmethod
    def of(cls, trainer: TrainerSettings, device: torch.device, cores: int | None = None) -> Hardware:
        """What the settings come to on ``device``. ``cores`` are for a process that shares its job's."""
        cores = cores or own_cores()
        if trainer.workers != "auto":
            decoders = readers = trainer.workers
        else:
            decoders = decoder_count(device, cores)
            readers = 0 if device.type == "cpu" else min(cores, _READERS)
        batches = batch_policy(device)
        if trainer.batch_seconds != "auto":
            batches = replace(batches, seconds=trainer.batch_seconds)
        graphs = trainer.graphs and device.type == "cuda"
        precision = training_precision(device, trainer.precision)
        return cls(
            device,
            precision,
            decoders,
            readers,
            batches,
            graphs,
            graphs and trainer.compile,
            trainer.save_seconds,
        )
