"""Every call to torch's private oneDNN operators. Each kind is tried once, and used only if it is right."""

from functools import cache

import torch
from torch import Tensor

_TYPICAL_ROWS = 300  # the packed layout is tuned for inputs of about this many rows
INPUT_ZERO = 128  # integer inputs are unsigned, and this one stands for 0
# Without VNNI, x86 adds pairs of products in 16 bits. Weights of 7 bits cannot overflow that sum.
_WEIGHT_PEAKS = (127, 63)


def pack(weight: Tensor) -> Tensor:
    """A float weight (outputs, inputs) in oneDNN's own layout."""
    return torch.ops.mkldnn._reorder_linear_weight(weight, _TYPICAL_ROWS)


def linear(inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """``inputs @ weight.T + bias``; the weight may be packed."""
    return torch.ops.mkldnn._linear_pointwise(inputs, weight, bias, "none", [], "")


def pack_integers(weight: Tensor) -> Tensor:
    """An int8 weight (outputs, inputs) in oneDNN's own layout."""
    return torch.ops.onednn.qlinear_prepack(weight, [_TYPICAL_ROWS, weight.shape[1]])


def integer_linear(inputs: Tensor, packed: Tensor, steps: Tensor) -> Tensor:
    """``(inputs - INPUT_ZERO) @ weight.T * steps`` in float32, for uint8 inputs and steps (outputs,)."""
    zeros = torch.zeros_like(steps, dtype=torch.long)
    return torch.ops.onednn.qlinear_pointwise(
        inputs, 1.0, INPUT_ZERO, packed, steps, zeros, None, 1.0, 0, torch.float32, "none", [], ""
    )


@cache
def multiplies(dtype: torch.dtype) -> bool:
    """Whether this torch has the float operators, and this processor can run them on ``dtype``."""
    ones = torch.ones(4, 4, dtype=dtype, device="cpu")
    try:
        return bool((linear(ones, pack(ones), None) == 4).all())
    except (AttributeError, RuntimeError, TypeError):
        return False


@cache
def integer_weight_peak() -> int | None:
    """The largest int8 weight whose sums are exact here, or None where int8 is slow or always saturates."""
    if not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return None
    size = 64
    inputs = torch.full((size, size), 255, dtype=torch.uint8, device="cpu")
    for peak in _WEIGHT_PEAKS:
        weight = torch.full((size, size), peak, dtype=torch.int8, device="cpu")
        try:
            sums = integer_linear(inputs, pack_integers(weight), torch.ones(size, device="cpu"))
        except (AttributeError, RuntimeError, TypeError):
            return None
        if (sums == size * peak * (255 - INPUT_ZERO)).all():
            return peak
    return None
