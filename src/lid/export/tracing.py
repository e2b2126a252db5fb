"""One function of tensors as a flat ONNX graph, for any length of its inputs."""

import io
import logging
import operator
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import onnx_ir as ir
import onnxruntime
import torch
from onnx_ir.passes import common as passes
from onnxscript import opset18
from torch import Tensor, nn
from torch.fx.experimental import _config as shape_config

from lid.engines.graphs import ERRORS_ONLY
from lid.export.portable import Portable
from lid.export.weights import WeightFile

OPSET = 18
_IR_VERSION = 8  # the oldest that has this opset, for the sake of old runtimes
_MIN_EXAMPLE = 3  # steps of a varying axis: torch treats sizes 0 and 1 specially


@dataclass(frozen=True)
class Value:
    """A tensor of an export, with its content for the example audio and the ``axes`` whose sizes vary."""

    name: str
    example: Tensor
    axes: tuple[int, ...] = ()


def traced(
    function: Callable[..., Sequence[Tensor]], inputs: Sequence[Value], weights: WeightFile
) -> tuple[ir.Model, list[tuple[int, ...]]]:
    """The graph, whose larger constants are added to ``weights``, and each output's varying axes."""
    graph = _exported(function, inputs)
    sources = [typed(ir.Value(name=f"in{at}"), value.example, value.axes) for at, value in enumerate(inputs)]
    nodes: list[ir.Node] = []
    constants: list[ir.Value] = []
    results = copied(graph, sources, nodes, constants)
    nodes += [ir.node("Identity", [result]) for result in results]
    outputs = [node.outputs[0] for node in nodes[-len(results) :]]
    for at, (output, own) in enumerate(zip(outputs, graph.outputs)):
        output.name, output.type = f"out{at}", own.type
    return _simplified(model_of(sources, outputs, nodes, constants), weights), [
        *map(_varying_axes, graph.outputs)
    ]


def copied(
    graph: ir.Graph, inputs: Sequence[ir.Value], nodes: list[ir.Node], constants: list[ir.Value]
) -> list[ir.Value]:
    """Adds a graph's bare nodes and constants to the lists, and gives its outputs.

    Traces all use the same names for sizes, and have the user's paths in their notes.
    """
    own = dict(zip(graph.inputs, inputs, strict=True))
    for weight in graph.initializers.values():
        constants.append(ir.Value(const_value=weight.const_value))
        own[weight] = constants[-1]
    for node in graph:
        sources = [None if source is None else own[source] for source in node.inputs]
        like = node.inputs[-1] if node.op_type == "CastLike" else None
        if like is not None and like.dtype is not None:  # a runtime folds only a plain cast of a constant
            nodes.append(ir.node("Cast", sources[:1], {"to": int(like.dtype)}))
        else:
            nodes.append(ir.node(node.op_type, sources, node.attributes, num_outputs=len(node.outputs)))
        own.update(zip(node.outputs, nodes[-1].outputs))
    return [own[output] for output in graph.outputs]


def model_of(
    inputs: Sequence[ir.Value],
    outputs: Sequence[ir.Value],
    nodes: Sequence[ir.Node],
    constants: Sequence[ir.Value],
) -> ir.Model:
    """ONNX wants every name unique, through all the loops."""
    graph = ir.Graph(inputs, outputs, nodes=nodes, opset_imports={"": OPSET}, name="lid")
    every_node = list(graph.all_nodes())
    values = [*constants, *(value for body in graph.subgraphs() for value in body.inputs)]
    values += [value for node in every_node for value in node.outputs if value not in outputs]
    for number, value in enumerate(values):
        value.name = f"v{number}"
    for number, node in enumerate(every_node):
        node.name = f"n{number}"
    for constant in constants:
        graph.register_initializer(constant)
    model = ir.Model(graph, ir_version=_IR_VERSION, producer_name="lid")
    passes.RemoveUnusedNodesPass()(model)
    return model


def typed(
    value: ir.Value, example: Tensor, axes: Sequence[int] | Mapping[int, str] | None = None
) -> ir.Value:
    """With the type of ``example``; and given its varying ``axes``, which may have names, with its shape."""
    value.dtype = ir.DataType.from_numpy(example.numpy().dtype)
    if axes is not None:
        names = axes if isinstance(axes, Mapping) else dict.fromkeys(axes)
        value.shape = ir.Shape([names.get(axis, size) for axis, size in enumerate(example.shape)])
    return value


def _simplified(model: ir.Model, weights: WeightFile) -> ir.Model:
    """With its constants folded now, which a runtime would otherwise do, and copy, at every start."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = (
        onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    )  # standard operators
    options.log_severity_level = ERRORS_ONLY
    options.add_session_config_entry("session.optimized_model_external_initializers_file_name", "simple.data")
    options.add_session_config_entry("session.disable_prepacking", "1")
    with TemporaryDirectory(dir=weights.path.parent) as name:
        folder = Path(name)
        options.optimized_model_filepath = str(folder / "simple.onnx")
        ir.save(model, folder / "traced.onnx", external_data="traced.data")
        onnxruntime.InferenceSession(folder / "traced.onnx", options, ["CPUExecutionProvider"])
        simple = ir.load(folder / "simple.onnx")
        for constant in simple.graph.initializers.values():
            assert constant.const_value is not None
            constant.const_value = weights.stored(constant.const_value.numpy())
    simple.graph.opset_imports.clear()
    simple.graph.opset_imports[""] = OPSET
    return simple


class _Function(nn.Module):
    def __init__(self, function: Callable[..., Sequence[Tensor]]) -> None:
        super().__init__()
        self.function = lambda *inputs: function(*inputs)

    def forward(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        with Portable():
            # Copies, so that an input that is passed on is still an output of its own.
            return [output.clone() for output in self.function(*inputs)]


def _exported(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Value]) -> ir.Graph:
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
    graph = converted.model.graph
    for value, source in zip(inputs, graph.inputs):
        if _varying_axes(source) != value.axes:
            raise NotImplementedError("the trace holds for one length alone")
    return graph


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
