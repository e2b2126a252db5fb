"""The flat graphs of an export, and which tensors pass between them.

Each function is traced alone. A length that depends on the audio, such as that of its speech, is then an
ordinary input size to the next function, and a failure belongs to one stage.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import onnx_ir as ir
import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.export.tracing import Value, traced
from lid.export.weights import WeightFile

Function = Callable[..., Sequence[Tensor]]


class Part(NamedTuple):
    """A graph. One that runs ``in_chunks`` has a sequence and a size as its ``inputs``, and reads a chunk."""

    model: ir.Model
    inputs: Sequence[Value]
    outputs: Sequence[Value]
    in_chunks: bool


class Steps(NamedTuple):
    """A ``Batch`` of one item. values: (1, steps, features). times: (1, steps). seconds: (1,)."""

    values: Value
    times: Value
    seconds: Value


@dataclass
class Program:
    """``names`` are the values that an engine gives or asks for."""

    weights: WeightFile
    parts: list[Part] = field(default_factory=list)
    names: dict[str, list[Value]] = field(default_factory=dict)

    def source(self, name: str, example: Tensor, *axes: int) -> Value:
        """A value that the engine gives. Several may have one name."""
        named = self.names.setdefault(name, [])
        named.append(Value(f"{name}{len(named)}", example, axes))
        return named[-1]

    def call(self, function: Function, *inputs: Value) -> list[Value]:
        """Add a function from tensors to tensors."""
        self.parts.append(self.part(function, *inputs))
        return list(self.parts[-1].outputs)

    def in_chunks(self, function: Function, sequence: Value, size: Value) -> list[Value]:
        """Apply it to each ``size`` steps of a sequence, and join its results on their first axis."""
        part = self.part(function, replace(sequence, example=sequence.example[: int(size.example)]))
        outputs = [replace(output, axes=(0,)) for output in part.outputs]
        self.parts.append(Part(part.model, [sequence, size], outputs, in_chunks=True))
        return list(outputs)

    def apply(
        self,
        function: Callable[..., Mapping[str, Batch]],
        inputs: Sequence[Steps],
        wanted: Sequence[str],
        extras: Sequence[Value] = (),
    ) -> dict[str, Steps]:
        """Add the ``wanted`` outputs of a function of a ``Batch`` for each input, and then the ``extras``."""
        size = len(Steps._fields)

        def on_tensors(*tensors: Tensor) -> list[Tensor]:
            batches = [as_batch(*tensors[at * size : (at + 1) * size]) for at in range(len(inputs))]
            outputs = function(*batches, *tensors[len(inputs) * size :])
            return [getattr(outputs[name], part) for name in wanted for part in Steps._fields]

        results = self.call(on_tensors, *(value for steps in inputs for value in steps), *extras)
        return {name: Steps(*results[at * size : (at + 1) * size]) for at, name in enumerate(wanted)}

    def part(self, function: Function, *inputs: Value) -> Part:
        """Trace it, without adding it."""
        with torch.no_grad():
            # Run for real first, which also fills the caches that a trace would fill with fakes.
            examples = function(*(value.example for value in inputs))
            model, axes = traced(function, inputs, self.weights)
        outputs = [Value(f"{len(self.parts)}.{at}", *pair) for at, pair in enumerate(zip(examples, axes))]
        return Part(model, inputs, outputs, in_chunks=False)

    def behind(self, values: Iterable[Value]) -> list[Part]:
        """The parts that these rest on, in order."""
        needed = {value.name for value in values}
        parts = []
        for part in reversed(self.parts):
            if not needed.isdisjoint(output.name for output in part.outputs):
                needed.update(value.name for value in part.inputs)
                parts.append(part)
        return parts[::-1]


def as_batch(values: Tensor, times: Tensor, seconds: Tensor) -> Batch:
    """The item with all of its steps real."""
    if times.shape[1]:
        torch._check(times.shape[1] == values.shape[1])
    return Batch(values, torch.full((1,), values.shape[1]), times, seconds)


def alone(values: Tensor) -> Batch:
    """One item (1, steps, features), with no times."""
    return replace(as_batch(values, values.new_zeros(1, 0), values.new_zeros(1)), even=True)
