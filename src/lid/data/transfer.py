"""Copying batches to and from a GPU without making the CPU wait for it."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import Examples
from lid.support.devices import CPU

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


def fetching(batches: list[Batch], device: torch.device) -> Callable[[], list[Batch]]:
    """Starts the copies from ``device`` to the CPU. Any thread can call the result, which waits for them."""
    if device.type != "cuda":
        copies = [batch.to(CPU) for batch in batches]
        return lambda: copies
    copies = [on_batch(lambda tensor: tensor.to(CPU, non_blocking=True), batch) for batch in batches]
    copied = torch.cuda.current_stream(device).record_event()

    def fetch() -> list[Batch]:
        copied.synchronize()
        return copies

    return fetch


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


def tensors_of(*batches: Examples) -> tuple[Tensor, ...]:
    """All that ``on_examples`` would meet, in a fixed order."""
    found: list[Tensor] = []
    for examples in batches:
        for batch in examples.inputs:
            found += (batch.values, batch.lengths, batch.times, batch.seconds)
        found += (examples.labels, examples.items)
    return tuple(found)
