"""Where and how one process of a run computes."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace

import torch
from joblib import cpu_count

from lid.audio.feed.batching import BatchPolicy
from lid.pipeline.config.settings import TrainerSettings
from lid.support.devices import memory_of, training_precision

_MOST_DECODERS = 32  # each has two pipes and up to 0.5 GB of noise recordings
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
        elif device.type == "cpu":
            decoders, readers = min(cores, torch.get_num_threads(), _MOST_DECODERS), 0
        else:  # one core drives the GPU
            decoders, readers = max(1, min(cores - 1, _MOST_DECODERS)), min(cores, _READERS)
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


def batch_policy(device: torch.device) -> BatchPolicy:
    """The sizes of batches that suit ``device``."""
    return BatchPolicy() if device.type == "cpu" else BatchPolicy.for_gpu(memory_of(device))


def own_cores() -> int:
    """The cores that this process is given by its affinity, its container's quota and Slurm."""
    return min(cpu_count(), int(os.environ.get("SLURM_CPUS_PER_TASK") or cpu_count()))
