"""Fast matrix products with no gradient. They use oneDNN where it works, and plain torch elsewhere."""

from functools import cache, cached_property

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.numerics import onednn

# oneDNN compiles a kernel for each new shape, which small products do not repay.
_MIN_MULTIPLICATIONS = 1 << 26
_INPUT_PEAK = 127
_TINY = 1e-8
_ALIGNMENT = 16  # bytes
_MOST_LOGITS = 1 << 22  # at once, so that they stay in the processor's cache
_UNPACKED_CALLS = 6  # packing a weight takes as long as several products, which one clip does not repay


class FrozenLinear:
    """A linear layer with ``weight`` (outputs, inputs), which computes in the weight's type.

    With ``pack``, a CPU rearranges the weight once and not at every call. That costs a copy, which only
    inputs of many rows repay.
    """

    def __init__(self, weight: Tensor, bias: Tensor | None, pack: bool = True) -> None:
        self.dtype = weight.dtype
        self.bias = bias
        self.packed = pack and weight.is_cpu and onednn.multiplies(weight.dtype)
        self.weight = onednn.pack(weight) if self.packed else weight

    def __call__(self, inputs: Tensor) -> Tensor:
        linear = onednn.linear if self.packed else F.linear
        return linear(inputs.to(self.dtype), self.weight, self.bias)


def quantised(weight: Tensor, bias: Tensor, samples: Tensor, weight_peak: int) -> dict[str, Tensor]:
    """The tensors of an ``IntegerLinear`` for ``weight`` (outputs, inputs), given typical input ``samples``.

    A few input channels are far larger than the rest, and would leave the others no levels. So each channel
    is centred, and half of its size (in the logarithm) moves into the weight, as in "SmoothQuant" (Xiao et
    al.). The centre goes through the exact weight into the bias, so it suffers no rounding.
    """
    centre = samples.mean(0)
    input_sizes = (samples - centre).square().mean(0).sqrt()
    input_sizes = input_sizes + input_sizes.mean() / 2  # a channel may be quiet in the samples alone
    weight_sizes = weight.square().mean(0).sqrt()
    gains = (weight_sizes.clamp(min=_TINY) / input_sizes.clamp(min=_TINY)).sqrt()
    balanced = weight / gains
    steps = balanced.abs().amax(1).clamp(min=_TINY) / weight_peak
    return {
        "weight": (balanced / steps[:, None]).round().to(torch.int8),
        "steps": steps,
        "gains": gains,
        "shifts": -centre * gains,
        "bias": bias + weight @ centre,
    }


def row_levels(inputs: Tensor, gains: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
    """``inputs`` (..., features) in the range of int8 and not yet rounded, and each row's step (..., 1)."""
    rows = torch.addcmul(shifts, inputs, gains)
    peaks = torch.maximum(rows.amax(-1, keepdim=True), -rows.amin(-1, keepdim=True))
    row_steps = peaks.clamp(min=_TINY) / _INPUT_PEAK
    return rows.mul_(1 / row_steps), row_steps


class IntegerLinear:
    """A linear layer in int8 on a CPU, from the tensors that ``quantised`` gives.

    Each row of the input gets a scale of its own, so no result depends on the other rows.
    """

    def __init__(self, weight: Tensor, steps: Tensor, gains: Tensor, shifts: Tensor, bias: Tensor) -> None:
        self.weight = weight
        self._unpacked_calls = _UNPACKED_CALLS if onednn.multiplies_unpacked() else 0
        self.steps = steps
        self.gains = gains
        self.shifts = shifts
        self.bias = bias

    @cached_property
    def packed(self) -> Tensor:
        """The weight in oneDNN's own layout."""
        return onednn.pack_integers(self.weight)

    def __call__(self, inputs: Tensor) -> Tensor:
        rows, row_steps = row_levels(inputs.flatten(0, -2), self.gains, self.shifts)
        levels = rows.round_().to(torch.int8)  # five times as fast as a cast to uint8
        if self._unpacked_calls > 0:
            self._unpacked_calls -= 1
            sums = onednn.unpacked_integer_linear(levels, self.weight, self.steps)
        else:
            sums = onednn.integer_linear(levels, self.packed, self.steps)
        return torch.addcmul(self.bias, sums, row_steps, out=sums).unflatten(0, inputs.shape[:-1])


def byte_weights(weight: Tensor, bias: Tensor) -> dict[str, Tensor]:
    """The tensors of a ``ByteLinear`` for ``weight`` (outputs, inputs)."""
    peaks = weight.float().abs().amax(1).clamp(min=_TINY)
    steps = (peaks / _INPUT_PEAK).bfloat16().float()  # as the product holds them
    levels = (weight / steps[:, None]).round_().clamp_(-_INPUT_PEAK, _INPUT_PEAK)
    return {"weight": levels.to(torch.int8), "steps": steps, "bias": bias.float().clone()}


class ByteLinear:
    """A linear layer for a few rows on a CPU, with int8 weights and float inputs.

    So few rows spend their time in reading the weight, and would not repay packing it.
    """

    def __init__(self, weight: Tensor, steps: Tensor, bias: Tensor) -> None:
        # The operator crashes on a weight that is not aligned, as one in a mapped file may not be.
        self.weight = weight.clone() if weight.data_ptr() % _ALIGNMENT else weight
        self.steps = steps.bfloat16()
        self.bias = bias

    def __call__(self, inputs: Tensor) -> Tensor:
        rows = inputs.flatten(0, -2).bfloat16().contiguous()
        sums = torch.ops.aten._weight_int8pack_mm(rows, self.weight, self.steps)
        return (sums + self.bias).unflatten(0, inputs.shape[:-1])


@cache
def multiplies_bytes(width: int) -> bool:
    """Whether this torch has the private operator of ``ByteLinear``, and it suits inputs of ``width``."""
    if width % _ALIGNMENT:
        return False
    ones = torch.ones(32, 32, device="cpu")
    try:
        return bool(((ByteLinear(**byte_weights(ones, ones[0]))(ones) - 33).abs() < 0.5).all())
    except (AttributeError, RuntimeError, TypeError):
        return False


def bfloat16_attention(query: Tensor, key: Tensor, value: Tensor, bias: Tensor) -> Tensor:
    """``scaled_dot_product_attention`` on (batch, heads, tokens, size), for a CPU that has bfloat16.

    Torch's fused kernel leaves its products to MKL, which takes twice as long as oneDNN does for these.
    """
    parts = (query * query.shape[3] ** -0.5, key, value, bias.expand(-1, query.shape[1], -1, -1))
    heads = max(1, _MOST_LOGITS // key.shape[2] ** 2)
    groups = zip(*(part.bfloat16().flatten(0, 1).split(heads) for part in parts))
    attended = [
        torch.baddbmm(biases, queries, keys.mT).softmax(2) @ values
        for queries, keys, values, biases in groups
    ]
    return torch.cat(attended).unflatten(0, query.shape[:2])


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` for two matrices."""
    large = left.numel() * right.shape[1] >= _MIN_MULTIPLICATIONS
    if large and left.is_cpu and left.dtype == torch.float32 and onednn.multiplies(left.dtype):
        return onednn.linear(left, right.T, None)
    return left @ right
