"""An ONNX graph, put together from traced functions and loops.

Each function is traced alone. A length that depends on the audio, such as that of its speech, is then an
ordinary input size to the next function, and a failure belongs to one stage.
"""

from __future__ import annotations

import io
import logging
import operator
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx_ir as ir
import torch
from onnx_ir.passes import common as passes
from onnxscript import opset18
from torch import Tensor, nn
from torch.fx.experimental import _config as shape_config

from lid.export.portable import portable

OPSET = 18
_IR_VERSION = 8  # the oldest that has this opset, for the sake of old runtimes
_MIN_EXAMPLE = 3  # steps of a varying axis: torch treats sizes 0 and 1 specially
_MIN_HALVED = 4096  # elements


@dataclass(frozen=True)
class Value:
    """A tensor of the graph, with its content for the example audio and the ``axes`` whose sizes vary."""

    symbol: ir.Value
    example: Tensor
    axes: tuple[int, ...] = ()


@dataclass
class Graph:
    """``weights`` are shared with the bodies of its loops."""

    nodes: list[ir.Node] = field(default_factory=list)
    weights: list[ir.Value] = field(default_factory=list)

    def call(self, function: Callable[..., Sequence[Tensor]], *inputs: Value) -> list[Value]:
        """Add a function from tensors to tensors."""
        with torch.no_grad():
            # Run for real first, which also fills the caches that a trace would fill with fakes.
            examples = function(*(value.example for value in inputs))
            traced = _traced(function, inputs)
        axes = [_varying_axes(output) for output in traced.outputs]
        outputs = self._take_over(traced, [value.symbol for value in inputs])
        return [Value(*parts) for parts in zip(outputs, examples, axes)]

    def number(self, number: int) -> Value:
        """A constant."""
        return Value(self._constant(np.array(number)), torch.tensor(number))

    def over_chunks(
        self, sequence: Value, size: Value, body: Callable[[Graph, Value], Sequence[Value]]
    ) -> list[Value]:
        """Apply ``body`` to each ``size`` steps of a sequence, and join its results on their first axis."""
        length = self.add("Squeeze", self.add("Shape", sequence.symbol, end=1))
        almost_size = self.add("Sub", size.symbol, self.number(1).symbol)
        count = self.add("Div", self.add("Add", length, almost_size), size.symbol)
        inner = Graph(weights=self.weights)
        number = _typed(ir.Value(name="number"), torch.tensor(0), rank_known=True)
        going = _typed(ir.Value(name="going"), torch.tensor(True), rank_known=True)
        start = inner.add("Mul", number, size.symbol)
        first_axis = inner._constant(np.array([0]))
        borders = [
            inner.add("Unsqueeze", at, first_axis) for at in (start, inner.add("Add", start, size.symbol))
        ]
        chunk = inner.add("Slice", sequence.symbol, *borders, first_axis)
        results = body(inner, Value(chunk, sequence.example[: int(size.example)], (0,)))
        before = [_typed(ir.Value(name="before"), result.example) for result in results]
        after = [
            _typed(inner.add("Concat", earlier, result.symbol, axis=0), result.example)
            for earlier, result in zip(before, results)
        ]
        still_going = _typed(inner.add("Identity", going), torch.tensor(True), rank_known=True)
        steps = ir.Graph([number, going, *before], [still_going, *after], nodes=inner.nodes, name="chunk")
        nothing = [self._constant(result.example[:0].numpy()) for result in results]
        loop = ir.node("Loop", [count, None, *nothing], {"body": steps}, num_outputs=len(results))
        self.nodes.append(loop)
        return [Value(output, result.example, (0,)) for output, result in zip(loop.outputs, results)]

    def model(self, source: Value, outputs: dict[str, tuple[Value, Sequence[int | str]]]) -> ir.Model:
        """The finished graph. ``outputs`` gives each one's name, and the shape to declare for it."""
        named = []
        for name, (value, shape) in outputs.items():
            named.append(_typed(self.add("Identity", value.symbol), value.example))
            named[-1].name = name
            named[-1].shape = ir.Shape(shape)
        nodes, weights = _halved(self.weights)
        graph = ir.Graph(
            [source.symbol], named, nodes=[*nodes, *self.nodes], opset_imports={"": OPSET}, name="lid"
        )
        _number_values(graph, weights)
        for weight in weights:
            graph.register_initializer(weight)
        model = ir.Model(graph, ir_version=_IR_VERSION, producer_name="lid")
        passes.RemoveUnusedNodesPass()(model)
        return model

    def _take_over(self, traced: ir.Graph, inputs: Sequence[ir.Value]) -> list[ir.Value]:
        """Copy the nodes alone. Traces all use the same names for sizes, and the user's paths in notes."""
        own = dict(zip(traced.inputs, inputs, strict=True))
        for weight in traced.initializers.values():
            assert weight.const_value is not None
            own[weight] = self._constant(weight.const_value.numpy())
        for node in traced:
            sources = [None if source is None else own[source] for source in node.inputs]
            like = node.inputs[-1] if node.op_type == "CastLike" else None
            if like is not None and like.dtype is not None:  # a runtime folds only a plain cast of a constant
                copy = ir.node("Cast", sources[:1], {"to": int(like.dtype)})
            else:
                copy = ir.node(node.op_type, sources, node.attributes, num_outputs=len(node.outputs))
            self.nodes.append(copy)
            own.update(zip(node.outputs, copy.outputs))
        return [own[output] for output in traced.outputs]

    def add(self, kind: str, *inputs: ir.Value, **attributes: int) -> ir.Value:
        """One ONNX operator with one output."""
        self.nodes.append(ir.node(kind, inputs, attributes))
        return self.nodes[-1].outputs[0]

    def _constant(self, array: np.ndarray) -> ir.Value:
        self.weights.append(ir.Value(const_value=ir.tensor(array)))
        return self.weights[-1]


def graph_input(name: str, example: Tensor) -> Value:
    """A sequence (steps,) of any length."""
    symbol = _typed(ir.Value(name=name), example)
    symbol.shape = ir.Shape([name])
    return Value(symbol, example, (0,))


class _Function(nn.Module):
    def __init__(self, function: Callable[..., Sequence[Tensor]]) -> None:
        super().__init__()
        self.function = lambda *inputs: function(*inputs)

    def forward(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        with portable():
            # Copies, so that an input that is passed on is still an output of its own.
            return [output.clone() for output in self.function(*inputs)]


def _traced(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Value]) -> ir.Graph:
    examples = [*map(_long_enough, inputs)]
    shapes = [dict.fromkeys(value.axes, torch.export.Dim.DYNAMIC) for value in inputs]
    with _quiet(), shape_config.patch(backed_size_oblivious=True):  # type: ignore[attr-defined]
        module = _Function(function).eval()
        program = torch.export.export(module, (examples,), dynamic_shapes=(shapes,), strict=False)
        converted = torch.onnx.export(
            program,
            opset_version=OPSET,
            custom_translation_table={operator.floordiv: _floor_divide},
            optimize=False,
            verbose=False,
        )
    assert converted is not None
    passes.InlinePass()(converted.model)
    return converted.model.graph


def _floor_divide(size: Any, divisor: Any) -> ir.Value:
    """The exporter's own rounds towards zero, which is wrong where a size's formula has a negative term."""
    return opset18.Div(opset18.Sub(size, opset18.Mod(size, divisor)), divisor)


def _long_enough(value: Value) -> Tensor:
    example = value.example.detach().clone()
    for axis in value.axes:
        if example.shape[axis] < _MIN_EXAMPLE:
            example = example.repeat_interleave(_MIN_EXAMPLE, dim=axis)
    return example


def _varying_axes(value: ir.Value) -> tuple[int, ...]:
    assert value.shape is not None
    return tuple(axis for axis, size in enumerate(value.shape) if not isinstance(size, int))


def _typed(value: ir.Value, example: Tensor, rank_known: bool = False) -> ir.Value:
    value.dtype = ir.DataType.from_numpy(example.numpy().dtype)
    if rank_known:
        value.shape = ir.Shape(example.shape)
    return value


def _halved(weights: Sequence[ir.Value]) -> tuple[list[ir.Node], list[ir.Value]]:
    """The weights to store, and the nodes that widen those that 16 bits hold exactly, as they do Whisper's.

    That halves the file. A runtime widens them once, as it loads the model.
    """
    casts, stored = [], []
    for weight in weights:
        assert weight.const_value is not None
        array = weight.const_value.numpy()
        stored.append(weight)
        if array.dtype == np.float32 and array.size >= _MIN_HALVED:
            half = torch.tensor(array).half()
            if np.array_equal(half.float().numpy(), array):
                stored[-1] = ir.Value(const_value=ir.tensor(half.numpy()))
                casts.append(ir.node("Cast", [stored[-1]], {"to": int(ir.DataType.FLOAT)}))
                weight.replace_all_uses_with(casts[-1].outputs[0])
    return casts, stored


def _number_values(graph: ir.Graph, weights: Sequence[ir.Value]) -> None:
    """ONNX wants every name unique, through all the loops."""
    nodes = list(graph.all_nodes())
    values = [*weights, *(value for body in graph.subgraphs() for value in body.inputs)]
    values += [value for node in nodes for value in node.outputs if value not in graph.outputs]
    for number, value in enumerate(values):
        value.name = f"v{number}"
    for number, node in enumerate(nodes):
        node.name = f"n{number}"


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter remarks on much that is no concern of a user's, and prints a failed trace whole."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)
