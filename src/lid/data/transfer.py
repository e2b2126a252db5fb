"""Copying batches to a GPU without making the CPU wait for it."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import Examples

Step = Callable[[Tensor], Tensor]


def pinning(device: torch.device) -> Step:
    """Puts a tensor in page-locked memory, from which a CUDA card copies it while it computes."""

    def pin(tensor: Tensor) -> Tensor:
        if device.type != "cuda":
            return tensor
        with torch.cuda.device(device):  # a new thread would otherwise open a context on card 0
            return tensor.pin_memory()

    return pin


def sending(device: torch.device) -> Step:
    """Starts a tensor's copy to ``device``. Only CUDA keeps the source alive until the copy is done."""
    return lambda tensor: tensor.to(device, non_blocking=device.type == "cuda")


def on_batch(step: Step, batch: Batch) -> Batch:
    """``batch`` with ``step`` applied to each of its tensors."""
    return replace(
        batch,
        values=step(batch.values),
        lengths=step(batch.lengths),
        times=step(batch.times),
        seconds=step(batch.seconds),
    )


def on_examples(step: Step, examples: Examples) -> Examples:
    """``examples`` with ``step`` applied to each of its tensors."""
    inputs = tuple(on_batch(step, batch) for batch in examples.inputs)
    return replace(examples, inputs=inputs, labels=step(examples.labels), items=step(examples.items))
