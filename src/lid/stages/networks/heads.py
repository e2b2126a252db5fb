"""Output layers that depend on the duration of the speech (REL III-C)."""

import torch
from torch import Tensor, nn

from lid.numerics.optimise import cross_entropy

_CANDIDATES = (1.0, 2.0, 3.0, 4.0, 5.0, 6.5, 8.0, 10.0, 15.0, 20.0, 30.0)  # seconds
_CROSS_TRAINING = 0.1  # each head also learns a little from the other's clips, so neither stays untrained


class DurationHeads(nn.Module):
    """One linear head, or with a ``boundary`` in seconds a short and a long one.

    Training divides the clips at ``boundary``. Scoring divides them at ``switch``, chosen on dev.
    """

    switch: Tensor

    def __init__(self, inputs: int, classes: int, boundary: float | None) -> None:
        super().__init__()
        self.boundary = boundary
        self.heads = nn.ModuleList(nn.Linear(inputs, classes) for _ in range(2 if boundary else 1))
        self.register_buffer("switch", torch.tensor(boundary or torch.finfo(torch.float32).max))

    def every(self, embeddings: Tensor) -> Tensor:
        """(batch, inputs) to (batch, heads, classes)."""
        return torch.stack([head(embeddings) for head in self.heads], dim=1).float()

    def route(self, logits: Tensor, seconds: Tensor) -> Tensor:
        """(batch, heads, classes) to (batch, classes)."""
        return _routed(logits, seconds < self.switch)

    def shares(self, seconds: Tensor) -> Tensor:
        """(batch, heads): how much each head learns from each clip."""
        short = (seconds < self.switch)[:, None]
        cross = _CROSS_TRAINING if self.training and self.boundary else 0.0
        own = torch.where(short, 1 - cross, cross)
        return torch.cat([own, 1 - own], dim=1)[:, : len(self.heads)]

    def choose_switch(self, logits: Tensor, seconds: Tensor, labels: Tensor) -> float:
        """Set the switch that classifies these clips best; among equals, the nearest to the boundary."""

        def rank(switch: float) -> tuple[float, float]:
            loss = float(cross_entropy(_routed(logits, seconds < switch).cpu(), labels.cpu()))
            return round(loss, 6), abs(switch - (self.boundary or 0))

        best = min(_CANDIDATES, key=rank)
        self.switch.fill_(best)
        return best


def _routed(logits: Tensor, short: Tensor) -> Tensor:
    return torch.where(short[:, None], logits[:, 0], logits[:, -1])
