"""Every call to torch's private oneDNN operators. Each kind is tried once, and used only if it is right."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F

_TYPICAL_ROWS = 300  # the packed layout is tuned for inputs of about this many rows
_SMALLEST_STEP = 8
_SIZE_BITS = 5  # sixteen sizes to an octave
_INPUT_ZERO = 128  # the packed product takes unsigned inputs, and this one stands for 0
# Without VNNI, x86 adds pairs of products in 16 bits. Weights of 7 bits cannot overflow that sum.
_WEIGHT_PEAKS = (127, 63)


def rounded_up(count: int) -> int:
    """One of few sizes, at most a sixteenth or 8 larger.

    oneDNN compiles a kernel for each size that it meets. That takes time and half a megabyte, not all of
    which it ever gives back.
    """
    step = max(_SMALLEST_STEP, 1 << max(0, count.bit_length() - _SIZE_BITS))
    return count if count <= _SMALLEST_STEP else -(-count // step) * step


def _in_few_sizes(operator: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    """``operator`` on the rows of (..., features), with rows of padding after them."""
    rows = inputs.reshape(-1, inputs.shape[-1])
    if spare := rounded_up(len(rows)) - len(rows):
        return operator(F.pad(rows, (0, 0, 0, spare)))[: len(rows)].unflatten(0, inputs.shape[:-1])
    return operator(inputs)


def pack(weight: Tensor) -> Tensor:
    """A float weight (outputs, inputs) in oneDNN's own layout."""
    return torch.ops.mkldnn._reorder_linear_weight(weight, _TYPICAL_ROWS)


def linear(inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """``inputs @ weight.T + bias``; the weight may be packed."""
    operator = torch.ops.mkldnn._linear_pointwise
    return _in_few_sizes(lambda rows: operator(rows, weight, bias, "none", [], ""), inputs)


def pack_integers(weight: Tensor) -> Tensor:
    """An int8 weight (outputs, inputs) in oneDNN's own layout."""
    return torch.ops.onednn.qlinear_prepack(weight, [_TYPICAL_ROWS, weight.shape[1]])


def integer_linear(inputs: Tensor, packed: Tensor, steps: Tensor) -> Tensor:
    """``inputs @ weight.T * steps`` in float32, for int8 inputs and steps (outputs,)."""
    unsigned = inputs.view(torch.uint8) ^ _INPUT_ZERO
    zeros = torch.zeros_like(steps, dtype=torch.long)
    others = [1.0, _INPUT_ZERO, packed, steps, zeros, None, 1.0, 0, torch.float32, "none", [], ""]
    return _in_few_sizes(lambda rows: torch.ops.onednn.qlinear_pointwise(rows, *others), unsigned)


def unpacked_integer_linear(inputs: Tensor, weight: Tensor, steps: Tensor) -> Tensor:
    """``integer_linear`` for rows (rows, inputs) and a weight that is not packed."""
    return _in_few_sizes(lambda rows: torch._int_mm(rows, weight.T), inputs) * steps


@cache
def multiplies_unpacked() -> bool:
    """Whether that is fast here, as it is only with VNNI, and equal to the packed product to the last bit."""
    inputs = (torch.arange(32 * 64, device="cpu") * 37 % 256 - 128).to(torch.int8).view(32, 64)
    weight, steps = inputs.flip(0), torch.linspace(0.01, 1, 32, device="cpu")
    try:
        if not (torch.backends.mkldnn.enabled and torch.cpu._is_vnni_supported()):
            return False
        packed = integer_linear(inputs, pack_integers(weight), steps)
        return torch.equal(unpacked_integer_linear(inputs, weight, steps), packed)
    except (AttributeError, RuntimeError, TypeError):
        return False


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
    inputs = torch.full((size, size), 127, dtype=torch.int8, device="cpu")
    for peak in _WEIGHT_PEAKS:
        weight = torch.full((size, size), peak, dtype=torch.int8, device="cpu")
        try:
            sums = integer_linear(inputs, pack_integers(weight), torch.ones(size, device="cpu"))
        except (AttributeError, RuntimeError, TypeError):
            return None
        if (sums == size * peak * 127).all():
            return peak
    return None
