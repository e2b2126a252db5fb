"""Matrix products through oneDNN on the CPU. On AMD processors it is half as fast again as torch's BLAS."""

import torch
from torch import Tensor
from torch.nn import functional as F

_AVAILABLE = hasattr(torch.ops.mkldnn, "_reorder_linear_weight")
_TYPICAL_ROWS = 300
# oneDNN compiles a kernel for each new shape, which small products do not repay.
_MIN_MULTIPLICATIONS = 1 << 26


class FrozenLinear:
    """A linear layer that has no gradient. On the CPU its weight is packed once, not at every call."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        self.dtype, self.bias, self.packed = weight.dtype, bias, _AVAILABLE and weight.device.type == "cpu"
        self.weight = (
            torch.ops.mkldnn._reorder_linear_weight(weight, _TYPICAL_ROWS) if self.packed else weight
        )

    def __call__(self, inputs: Tensor) -> Tensor:
        inputs = inputs.to(self.dtype)
        if self.packed:
            return torch.ops.mkldnn._linear_pointwise(inputs, self.weight, self.bias, "none", [], "")
        return F.linear(inputs, self.weight, self.bias)


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` for two matrices, with no gradient."""
    large = left.numel() * right.shape[1] >= _MIN_MULTIPLICATIONS
    if _AVAILABLE and large and left.device.type == "cpu" and left.dtype == torch.float32:
        return torch.ops.mkldnn._linear_pointwise(left, right.T, None, "none", [], "")
    return left @ right
