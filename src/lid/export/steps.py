"""A ``Batch`` of one item as tensors of the graph, and functions of such batches."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.export.graph import Graph, Value


class Steps(NamedTuple):
    """values: (1, steps, features). times: (1, steps). seconds: (1,). One item needs no lengths."""

    values: Value
    times: Value
    seconds: Value


def apply(
    graph: Graph,
    function: Callable[..., Mapping[str, Batch]],
    inputs: Sequence[Steps],
    wanted: Sequence[str],
    extras: Sequence[Value] = (),
) -> dict[str, Steps]:
    """Add the ``wanted`` outputs of a function that takes a ``Batch`` for each input, then the ``extras``."""
    size = len(Steps._fields)

    def on_tensors(*tensors: Tensor) -> list[Tensor]:
        batches = [as_batch(*tensors[at * size : (at + 1) * size]) for at in range(len(inputs))]
        outputs = function(*batches, *tensors[len(inputs) * size :])
        return [getattr(outputs[name], part) for name in wanted for part in Steps._fields]

    results = graph.call(on_tensors, *(value for steps in inputs for value in steps), *extras)
    return {name: Steps(*results[at * size : (at + 1) * size]) for at, name in enumerate(wanted)}


def as_batch(values: Tensor, times: Tensor, seconds: Tensor) -> Batch:
    """The item with all of its steps real."""
    if times.shape[1]:
        torch._check(times.shape[1] == values.shape[1])
    return Batch(values, torch.full((1,), values.shape[1]), times, seconds)
