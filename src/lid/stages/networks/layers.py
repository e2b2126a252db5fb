"""Layers that respect padding, so that no output depends on the rest of the batch."""

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lid.core.batch import Batch, take
from lid.stages.networks.normalisation import BatchNorm, Norm


def dense_stack(sizes: list[int], dropout: float, norm: Norm = "layer") -> nn.Sequential:
    """Linear, ReLU, batch normalisation if it is asked for, and dropout between each size and the next."""
    stack = nn.Sequential()
    for inputs, outputs in pairwise(sizes):
        stack.extend([nn.Linear(inputs, outputs), nn.ReLU(), *dropping(outputs, dropout, norm)])
    return stack


def dropping(width: int, dropout: float, norm: Norm) -> nn.Sequential:
    """Batch normalisation if it is asked for, and dropout: what follows a layer or a pooling."""
    return nn.Sequential(*([BatchNorm(width)] if norm == "batch" else []), nn.Dropout(dropout))


def convolved(
    values: Tensor,
    layer: nn.Linear,
    dilation: int = 1,
    stride: int = 1,
    padding: int = 0,
    *,
    rectified: bool = False,
) -> Tensor:
    """``layer`` over taps of (batch, steps, features), as a convolution that copies neither.

    It is for even crops. A convolution is faster than a product over copied taps, but oneDNN compiles it
    anew for each length.
    """
    if values.is_cuda and layer.in_features == values.shape[2] and stride == 1:
        # With one tap it is a product, which adds the bias in passing. cuDNN's takes another pass for that.
        rows = layer(values.flatten(0, 1))
        return (rows.relu_() if rectified else rows).unflatten(0, values.shape[:2])
    images = values.unsqueeze(1).permute(0, 3, 1, 2)  # one row high, with the channels last in memory
    kernels = layer.weight.view(layer.out_features, 1, -1, values.shape[2]).permute(0, 3, 1, 2)
    outputs = F.conv2d(images, kernels, layer.bias, (1, stride), (0, padding), (1, dilation))
    if rectified:
        outputs.relu_()  # here, since in place on a view it would cost a copy of the gradient
    return outputs.permute(0, 2, 3, 1).squeeze(1)


@torch.no_grad()
def start_recurrent_layers(network: nn.Module) -> None:
    """Orthogonal recurrences and open forget gates, so that the first gradients reach back in time."""
    for layer in network.modules():
        if not isinstance(layer, nn.RNNBase) or layer.all_weights[0][0].is_meta:
            continue
        for name, parameter in layer.named_parameters():
            gates = parameter.split(layer.hidden_size)
            for gate in gates:
                if name.startswith("weight_hh"):
                    nn.init.orthogonal_(gate)
                elif name.startswith("weight_ih"):
                    nn.init.xavier_uniform_(gate)
                else:
                    gate.zero_()
            if isinstance(layer, nn.LSTM) and name.startswith("bias_ih"):
                gates[1].fill_(1)


def every(steps: Batch, stride: int) -> Batch:
    """The first step of each item, and every ``stride``-th after it."""
    if stride == 1:
        return steps
    lengths = (steps.lengths + stride - 1) // stride
    return replace(steps, values=steps.values[:, ::stride], lengths=lengths, times=steps.times[:, ::stride])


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
    return logits if steps.even else logits.masked_fill(~steps.mask[..., None], -torch.inf)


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
    """Sees the frames at evenly spaced ``offsets`` around every ``stride``-th one.

    It repeats an item's edge frames, so that any length gives an output.
    """

    def __init__(
        self, inputs: int, width: int, offsets: tuple[int, ...], norm: Norm = "layer", stride: int = 1
    ) -> None:
        super().__init__()
        self.offsets = offsets
        self.stride = stride
        self.linear = nn.Linear(inputs * len(offsets), width)
        self.norm = BatchNorm(width) if norm == "batch" else nn.LayerNorm(width)

    def forward(self, frames: Batch) -> Batch:
        """(batch, steps, inputs) to (batch, steps / stride, width)."""
        padded = self._padded(frames)
        if frames.even:
            spacing = self.offsets[1] - self.offsets[0] if len(self.offsets) > 1 else 1
            values = convolved(padded, self.linear, spacing, self.stride, rectified=True)
        else:
            values = self.linear(self._spliced(padded, frames.values.shape[1])).relu()
        hidden = every(frames, self.stride).with_values(values)
        if isinstance(self.norm, BatchNorm):
            return self.norm.steps(hidden)
        return hidden.with_values(self.norm(hidden.values))

    def _padded(self, frames: Batch) -> Tensor:
        reach = self.offsets[-1]
        values = frames.values
        if not reach:
            return values
        if frames.even:
            last = values[:, -1:]
        else:
            last = last_step(values, frames.lengths)[:, None]
            values = torch.where(frames.mask[..., None], values, last)
        return torch.cat(
            [values[:, 0, None].expand(-1, reach, -1), values, last.expand(-1, reach, -1)], dim=1
        )

    def _spliced(self, padded: Tensor, count: int) -> Tensor:
        reach = self.offsets[-1]
        taps = [padded[:, reach + at : reach + at + count : self.stride] for at in self.offsets]
        return torch.cat(taps, dim=2) if reach else taps[0]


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
