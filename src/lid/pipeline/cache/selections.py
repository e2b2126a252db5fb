"""Frames that a stage only picks from stored ones are kept as their numbers, so that none is stored twice."""

from dataclasses import replace

import torch

from lid.core.batch import Batch
from lid.core.chain import Chain, Node, split_reference
from lid.core.stage import MAIN, Spec, Stage


class _Numbers(Stage):
    """Gives the number of each step that another stage picks."""

    def __init__(self, picking: Stage) -> None:
        super().__init__(picking.context)
        self.picking = picking

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(1, self.context.input.rate)}

    def forward(self, frames: Batch, *others: Batch) -> Batch:
        numbers = torch.arange(frames.values.shape[1], dtype=torch.int32, device=frames.values.device)
        return self.picking(frames.with_values(numbers.expand(len(frames), -1)[..., None]), *others)


def by_number(chain: Chain, references: list[str]) -> tuple[Chain, dict[str, tuple[str, str]]]:
    """A chain that can number them, and for each such reference those of its numbers and of its frames."""
    chain = replace(chain, nodes=dict(chain.nodes))
    found = {}
    for reference in references:
        node = chain.nodes.get(split_reference(reference)[0])
        if node and node.stage.only_picks and chain.nodes[split_reference(node.inputs[0])[0]].stage.cached:
            numbers = Node(
                node.kind, node.settings, node.inputs, (), _Numbers(node.stage), f"{node.upstream} numbers"
            )
            found[reference] = chain.add(f"{reference} numbers", numbers), node.inputs[0]
    return chain, found
