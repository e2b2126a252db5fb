"""``model.onnx``: the flat graphs joined by loops into one, for a program that has no lid to run them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import onnx_ir as ir
import torch
from torch import Tensor

from lid.audio.waveform import PIECE_SECONDS
from lid.core.chain import pool_pieces
from lid.export.program import Part, Program, alone
from lid.export.tracing import Value, copied, model_of, typed
from lid.numerics.levelling import levelled


def whole_model(program: Program, sample_rate: int) -> ir.Model:
    """From the samples of a recording of any length and gain, to its scores."""
    (samples,) = program.names["samples"]
    results = [*program.names["scores"], *program.names["seconds"]]
    levelling = program.part(lambda piece: [levelled(alone(piece[None, :, None])).values[0, :, 0]], samples)
    rows = program.part(lambda scores, seconds: [scores[:, 0], seconds], *results)
    pooling = program.part(_pooled, *(Value("", row.example, (0,)) for row in rows.outputs))

    def piece(graph: _Graph, waveform: ir.Value) -> list[ir.Value]:
        known = {samples.name: graph.run(levelling, [waveform])[0]}
        for part in program.behind(results):
            outputs = graph.run(part, [known[value.name] for value in part.inputs])
            known.update(zip((value.name for value in part.outputs), outputs))
        return graph.run(rows, [known[value.name] for value in results])

    graph = _Graph()
    source = typed(ir.Value(name="samples"), samples.example, {0: "samples"})
    pieces = graph.over_chunks(
        source, graph.constant(np.array(PIECE_SECONDS * sample_rate)), piece, rows.outputs
    )
    outputs = []
    names = ("scores", "speech_seconds", "piece_scores", "piece_speech_seconds")
    for name, symbol, value in zip(
        names, [*graph.run(pooling, pieces), *pieces], [*pooling.outputs, *rows.outputs]
    ):
        outputs.append(
            typed(graph.add("Identity", symbol), value.example, {0: "pieces"} if "piece" in name else {})
        )
        outputs[-1].name = name
    return model_of([source], outputs, graph.nodes, graph.constants)


def _pooled(scores: Tensor, seconds: Tensor) -> list[Tensor]:
    rows = torch.zeros_like(seconds, dtype=torch.long)
    return [one[0].float() for one in pool_pieces(scores, seconds, rows, 1)]


@dataclass
class _Graph:
    """``constants`` are shared with the bodies of its loops."""

    nodes: list[ir.Node] = field(default_factory=list)
    constants: list[ir.Value] = field(default_factory=list)

    def run(self, part: Part, inputs: Sequence[ir.Value]) -> list[ir.Value]:
        """Its outputs."""

        def once(graph: _Graph, *given: ir.Value) -> list[ir.Value]:
            return copied(part.model.graph, given, graph.nodes, graph.constants)

        return (
            self.over_chunks(inputs[0], inputs[1], once, part.outputs)
            if part.in_chunks
            else once(self, *inputs)
        )

    def over_chunks(
        self,
        sequence: ir.Value,
        size: ir.Value,
        body: Callable[["_Graph", ir.Value], list[ir.Value]],
        like: Sequence[Value],
    ) -> list[ir.Value]:
        """Apply ``body`` to each ``size`` steps. Its results, of the types of ``like``, are joined."""
        length = self.add("Squeeze", self.add("Shape", sequence, end=1))
        count = self.add(
            "Div", self.add("Add", length, self.add("Sub", size, self.constant(np.array(1)))), size
        )
        inner = _Graph(constants=self.constants)
        number = typed(ir.Value(name="number"), torch.tensor(0), ())
        going = typed(ir.Value(name="going"), torch.tensor(True), ())
        start = inner.add("Mul", number, size)
        first_axis = self.constant(np.array([0]))
        borders = [inner.add("Unsqueeze", at, first_axis) for at in (start, inner.add("Add", start, size))]
        results = body(inner, inner.add("Slice", sequence, *borders, first_axis))
        before = [typed(ir.Value(name="before"), value.example) for value in like]
        after = [
            typed(inner.add("Concat", earlier, result, axis=0), value.example)
            for earlier, result, value in zip(before, results, like)
        ]
        still_going = typed(inner.add("Identity", going), torch.tensor(True), ())
        steps = ir.Graph([number, going, *before], [still_going, *after], nodes=inner.nodes, name="chunk")
        nothing = [self.constant(value.example[:0].numpy()) for value in like]
        self.nodes.append(ir.node("Loop", [count, None, *nothing], {"body": steps}, num_outputs=len(like)))
        return list(self.nodes[-1].outputs)

    def add(self, kind: str, *inputs: ir.Value, **attributes: int) -> ir.Value:
        """One ONNX operator with one output."""
        self.nodes.append(ir.node(kind, inputs, attributes))
        return self.nodes[-1].outputs[0]

    def constant(self, array: np.ndarray) -> ir.Value:
        """A small one."""
        self.constants.append(ir.Value(const_value=ir.tensor(array)))
        return self.constants[-1]
