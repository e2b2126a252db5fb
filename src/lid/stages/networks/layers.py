"""Layers that respect padding, so that no output depends on the rest of the batch."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from lid.core.batch import Batch, take

_VARIANCE_FLOOR = 1e-5  # the root has no gradient at 0, which one frame would give


def dense_stack(sizes: list[int], dropout: float) -> nn.Sequential:
    """Linear, ReLU and dropout between each size and the next."""
    stack = nn.Sequential()
    for inputs, outputs in pairwise(sizes):
        stack.extend([nn.Linear(inputs, outputs), nn.ReLU(), nn.Dropout(dropout)])
    return stack


def mean_and_deviation(mean: Tensor, mean_square: Tensor) -> Tensor:
    """Statistics pooling, from the first two moments (..., features)."""
    variance = (mean_square - mean.square()).clamp(min=_VARIANCE_FLOOR)
    return torch.cat([mean, variance.sqrt()], dim=-1)


def last_step(values: Tensor, lengths: Tensor) -> Tensor:
    """(batch, steps, features) to (batch, features)."""
    return take(values, lengths - 1)


def reversed_in_time(values: Tensor, lengths: Tensor) -> Tensor:
    """Each item's real steps backwards; its padding stays behind them."""
    steps = torch.arange(values.shape[1], device=values.device)
    order = torch.where(steps < lengths[:, None], lengths[:, None] - 1 - steps, steps)
    return values.gather(1, order[..., None].expand_as(values))


def masked(logits: Tensor, steps: Batch) -> Tensor:
    """``logits`` (batch, steps, 1), with the padding of ``steps`` ruled out."""
    return logits.masked_fill(~steps.mask[..., None], -torch.inf)


def softmax_mean(steps: Batch, logits: Tensor) -> tuple[Tensor, Batch]:
    """The mean (batch, features) weighted by the softmax of ``logits`` (batch, steps, 1), and the weights."""
    weights = masked(logits, steps).softmax(1)
    return (weights * steps.values).sum(1), steps.with_values(weights)


class Bidirectional(nn.Module):
    """Reverses each item instead of packing the batch, which keeps the fused recurrent kernels in use."""

    def __init__(self, cell: type[nn.LSTM | nn.GRU], inputs: int, width: int, layers: int) -> None:
        super().__init__()
        sizes = [inputs] + [2 * width] * (layers - 1)
        self.forwards = nn.ModuleList(cell(size, width, batch_first=True) for size in sizes)
        self.backwards = nn.ModuleList(cell(size, width, batch_first=True) for size in sizes)

    def forward(self, steps: Batch) -> Batch:
        """(batch, steps, inputs) to (batch, steps, 2 * width)."""
        values = steps.values
        for ahead, behind in zip(self.forwards, self.backwards):
            forward, _ = ahead(values)
            backward, _ = behind(reversed_in_time(values, steps.lengths))
            values = torch.cat([forward, reversed_in_time(backward, steps.lengths)], dim=2)
        return steps.with_values(values)


class Attention(nn.Module):
    """``u = tanh(W h + b)``, ``a = softmax(uᵀ u_e)``, ``e = Σ a h`` (REL eq. 6 to 8)."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.project = nn.Linear(inputs, width)
        self.context = nn.Linear(width, 1, bias=False)

    def logits(self, steps: Batch) -> Tensor:
        """``uᵀ u_e`` (batch, steps, 1)."""
        return self.context(self.project(steps.values).tanh()).float()

    def forward(self, steps: Batch) -> tuple[Tensor, Batch]:
        """``e`` (batch, features), and the weights ``a`` as a sequence."""
        return softmax_mean(steps, self.logits(steps))


class TimeDelay(nn.Module):
    """Sees the frames at ``offsets``, repeating an item's edge frames, so that any length gives an output.

    Layer normalisation stands in for batch normalisation, which would mix padding and other clips in.
    """

    def __init__(self, inputs: int, width: int, offsets: tuple[int, ...]) -> None:
        super().__init__()
        self.offsets = offsets
        self.linear = nn.Linear(inputs * len(offsets), width)
        self.norm = nn.LayerNorm(width)

    def forward(self, frames: Batch) -> Batch:
        """(batch, steps, inputs) to (batch, steps, width)."""
        return frames.with_values(self.norm(self.linear(self._spliced(frames)).relu()))

    def _spliced(self, frames: Batch) -> Tensor:
        reach = max(map(abs, self.offsets))
        if not reach:
            return frames.values
        first = frames.values[:, :1]
        last = last_step(frames.values, frames.lengths)[:, None]
        filled = torch.where(frames.mask[..., None], frames.values, last)
        padded = torch.cat([first.expand(-1, reach, -1), filled, last.expand(-1, reach, -1)], dim=1)
        count = frames.values.shape[1]
        return torch.cat([padded[:, reach + at : reach + at + count] for at in self.offsets], dim=2)


class Standardise(nn.Module):
    """Zero mean and unit variance over the training data.

    In training, ``jitter`` shifts all of an item's steps by one random vector, as another speaker or channel
    would, and ``noise`` is added to each step. Both keep a network from memorising a few hours of speech.
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, dim: int, jitter: float = 0.0, noise: float = 0.0) -> None:
        super().__init__()
        self.jitter = jitter
        self.noise = noise
        self.register_buffer("mean", torch.zeros(dim))
        self.register_buffer("scale", torch.ones(dim))

    def measure(self, batches: list[Batch]) -> None:
        """Take the mean and the scale from the real steps of ``batches``."""
        steps = torch.cat([batch.values[batch.mask].float() for batch in batches])
        self.mean = steps.mean(0)
        self.scale = steps.std(0, correction=0).clamp(min=1e-4).reciprocal()

    def forward(self, steps: Batch) -> Batch:
        """The same shape, in float32."""
        values = (steps.values.float() - self.mean) * self.scale
        if self.training and self.jitter:
            values = values + self.jitter * torch.randn_like(values[:, :1])
        if self.training and self.noise:
            values = values + self.noise * torch.randn_like(values)
        return steps.with_values(values)
