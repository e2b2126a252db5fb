"""Copying batches to and from a GPU without making the CPU wait for it."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from operator import methodcaller
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import Examples
from lid.data.store import padded
from lid.support.devices import CPU, sent

T = TypeVar("T")
Step = Callable[[Tensor], Tensor]


def pinning(device: torch.device) -> Step:
    """Puts a tensor in page-locked memory, from which a CUDA card copies it while it computes."""

    def pin(tensor: Tensor) -> Tensor:
        if device.type != "cuda":
            return tensor
        with torch.cuda.device(device):  # a new thread would otherwise open a context on card 0
            return tensor.pin_memory()

    return pin


def pinned_empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """On the CPU, in such memory from the start."""
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        return torch.empty(shape, dtype=dtype, device=CPU, pin_memory=device.type == "cuda")


def sending(device: torch.device) -> Step:
    """Starts a tensor's copy to ``device``. Only CUDA keeps the source alive until the copy is done."""
    return lambda tensor: tensor.to(device, non_blocking=device.type == "cuda")


def sent_waveforms(
    waveforms: Sequence[np.ndarray], samples: int, sample_rate: int, device: torch.device
) -> Batch:
    """Waveforms (samples,) as a batch of so many ``samples`` on ``device``. The padding is not copied."""
    sizes = np.array([len(waveform) for waveform in waveforms])
    if device.type == "cuda":
        joined = pinned_empty((int(sizes.sum()) + 1,), torch.float32, device)
        np.concatenate([*waveforms, np.zeros(1, np.float32)], out=joined.numpy())
        starts, lengths = sent(np.stack([sizes.cumsum() - sizes, sizes]), device)
        steps = torch.arange(samples, device=device)
        places = torch.where(steps < lengths[:, None], starts[:, None] + steps, len(joined) - 1)
        values = joined.to(device, non_blocking=True)[places]
    else:  # beside MPS, some stages want their inputs on the CPU
        values, lengths = padded(waveforms, samples), torch.from_numpy(sizes)
    batch = Batch(values[..., None], lengths.clamp(min=1), values[:, :0], lengths / sample_rate)
    return replace(batch, sizes=tuple(sizes.clip(min=1).tolist()))


def fetching_tensors(tensors: list[Tensor], device: torch.device) -> Callable[[], list[Tensor]]:
    """Starts the copies from ``device`` to the CPU. Any thread can call the result, which waits for them."""
    return _once_copied([tensor.to(CPU, non_blocking=device.type == "cuda") for tensor in tensors], device)


def fetching(batches: list[Batch], device: torch.device) -> Callable[[], list[Batch]]:
    """The same for batches."""
    copy = methodcaller("to", CPU, non_blocking=device.type == "cuda")
    return _once_copied([on_batch(copy, batch) for batch in batches], device)


def _once_copied(copies: T, device: torch.device) -> Callable[[], T]:
    if device.type != "cuda":
        return lambda: copies
    copied = torch.cuda.current_stream(device).record_event()

    def fetch() -> T:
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
