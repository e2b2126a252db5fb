"""Layers that respect padding, so that no output depends on the rest of the batch."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from lid.core.batch import Batch, take

_VARIANCE_FLOOR = 1e-5  # the root has no gradient at 0, which one frame would give


def dense_stack(sizes: list[int], dropout: float) -> nn.Sequential:
    """Linear, ReLU and dropout between each size and the next."""
    layers = ((nn.Linear(a, b), nn.ReLU(), nn.Dropout(dropout)) for a, b in pairwise(sizes))
    return nn.Sequential(*(layer for block in layers for layer in block))


def mean_and_deviation(mean: Tensor, mean_square: Tensor) -> Tensor:
    """Statistics pooling, from the first two moments (..., features)."""
    return torch.cat([mean, (mean_square - mean.square()).clamp(min=_VARIANCE_FLOOR).sqrt()], dim=-1)


def last_step(values: Tensor, lengths: Tensor) -> Tensor:
    """(batch, steps, features) to (batch, features)."""
    return take(values, lengths - 1)


def reversed_in_time(values: Tensor, lengths: Tensor) -> Tensor:
    """Each item's real steps backwards; its padding stays behind them."""
    steps = torch.arange(values.shape[1], device=values.device)
    order = torch.where(steps < lengths[:, None], lengths[:, None] - 1 - steps, steps)
    return values.gather(1, order[..., None].expand_as(values))


class Bidirectional(nn.Module):
    """Reverses each item instead of packing the batch, which keeps the fused recurrent kernels in use."""

    def __init__(self, cell: type[nn.LSTM | nn.GRU], inputs: int, width: int, layers: int) -> None:
        super().__init__()
        sizes = [inputs] + [2 * width] * (layers - 1)
        self.forwards = nn.ModuleList(cell(size, width, batch_first=True) for size in sizes)
        self.backwards = nn.ModuleList(cell(size, width, batch_first=True) for size in sizes)

    def forward(self, steps: Batch) -> Batch:
        values = steps.values
        for ahead, behind in zip(self.forwards, self.backwards):
            backward = reversed_in_time(behind(reversed_in_time(values, steps.lengths))[0], steps.lengths)
            values = torch.cat([ahead(values)[0], backward], dim=2)
        return steps.with_values(values)


class Attention(nn.Module):
    """``u = tanh(W h + b)``, ``a = softmax(uᵀ u_e)``, ``e = Σ a h`` (REL eq. 6 to 8)."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.project, self.context = nn.Linear(inputs, width), nn.Linear(width, 1, bias=False)

    def forward(self, steps: Batch) -> tuple[Tensor, Batch]:
        """``e`` (batch, features), and the weights ``a`` as a sequence."""
        logits = self.context(self.project(steps.values).tanh()).float()
        weights = logits.masked_fill(~steps.mask[..., None], -torch.inf).softmax(1)
        return (weights * steps.values).sum(1), steps.with_values(weights)


class TimeDelay(nn.Module):
    """Sees the frames at ``offsets``, repeating an item's edge frames, so that any length gives an output.

    Layer normalisation stands in for batch normalisation, which would mix padding and other clips in.
    """

    def __init__(self, inputs: int, width: int, offsets: tuple[int, ...]) -> None:
        super().__init__()
        self.offsets = offsets
        self.linear, self.norm = nn.Linear(inputs * len(offsets), width), nn.LayerNorm(width)

    def forward(self, frames: Batch) -> Batch:
        values, reach, count = frames.values, max(map(abs, self.offsets)), frames.values.shape[1]
        if reach:
            last = last_step(values, frames.lengths)[:, None]
            values = torch.where(frames.mask[..., None], values, last)
            values = torch.cat(
                [values[:, :1].expand(-1, reach, -1), values, last.expand(-1, reach, -1)], dim=1
            )
            values = torch.cat(
                [values[:, reach + offset : reach + offset + count] for offset in self.offsets], dim=2
            )
        return frames.with_values(self.norm(self.linear(values).relu()))


class Standardise(nn.Module):
    """Zero mean and unit variance over the training data.

    In training, ``jitter`` shifts all of an item's steps by one random vector, as another speaker or channel
    would, and ``noise`` is added to each step. Both keep a network from memorising a few hours of speech.
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, dim: int, jitter: float = 0.0, noise: float = 0.0) -> None:
        super().__init__()
        self.jitter, self.noise = jitter, noise
        self.register_buffer("mean", torch.zeros(dim))
        self.register_buffer("scale", torch.ones(dim))

    def measure(self, batches: list[Batch]) -> None:
        steps = torch.cat([batch.values[batch.mask].float() for batch in batches])
        self.mean, self.scale = steps.mean(0), steps.std(0, correction=0).clamp(min=1e-4).reciprocal()

    def forward(self, steps: Batch) -> Batch:
        values = (steps.values.float() - self.mean) * self.scale
        if self.training and self.jitter:
            values = values + self.jitter * torch.randn_like(values[:, :1])
        if self.training and self.noise:
            values = values + self.noise * torch.randn_like(values)
        return steps.with_values(values)
