"""Normalising layers and statistics pooling that respect padding."""

from typing import Any, Literal

import torch
from torch import Tensor, nn

from lid.core.batch import Batch

Norm = Literal["layer", "batch"]
_VARIANCE_FLOOR = 1e-5  # the root has no gradient at 0, which one frame would give


class BatchNorm(nn.BatchNorm1d):
    """Over the last axis. Training measures only the real steps.

    Scoring uses the running statistics, so a score does not depend on its batch.
    """

    def forward(self, values: Tensor, mask: Tensor | None = None) -> Tensor:
        """``values`` is (..., channels). Where ``mask`` (...) is false there is padding, which becomes 0."""
        assert self.running_mean is not None and self.running_var is not None
        mean, variance = self.running_mean, self.running_var
        if self.training and values.numel() > values.shape[-1]:
            if mask is None:
                return super().forward(values.flatten(0, -2)).view(values.shape)
            mean, variance = self._measured(values.flatten(0, -2), mask.flatten())
        gain = self.weight / (variance + self.eps).sqrt()
        normal = torch.addcmul(self.bias - mean * gain, values, gain)
        return normal if mask is None else normal * mask[..., None]

    def _measured(self, rows: Tensor, is_real: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of the real ``rows`` (count, channels), which the running ones follow.

        They are weighted and not picked out, so that no shape depends on the lengths.
        """
        assert self.running_mean is not None and self.running_var is not None and self.momentum
        count = is_real.sum()
        with torch.autocast(rows.device.type, enabled=False):
            rows = rows.to(self.running_mean.dtype)
            shares = is_real.to(rows.dtype) / count
            mean = shares @ rows
            variance = shares @ (rows - mean).square()
        self.running_mean.lerp_(mean.detach(), self.momentum)
        self.running_var.lerp_(variance.detach() * count / (count - 1).clamp(min=1), self.momentum)
        return mean, variance

    def steps(self, steps: Batch) -> Batch:
        """The same for a batch of sequences."""
        return steps.with_values(self(steps.values, None if steps.even or not self.training else steps.mask))


def step_norm(width: int, norm: Norm | None) -> nn.Module:
    """A layer from one ``Batch`` to another: batch normalisation if that is asked for, and else nothing."""
    return _StepNorm(width) if norm == "batch" else nn.Identity()


class _StepNorm(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = BatchNorm(width)

    def forward(self, steps: Batch) -> Batch:
        return self.norm.steps(steps)


def mean_and_deviation(mean: Tensor, mean_square: Tensor) -> Tensor:
    """Statistics pooling, from the first two moments (..., features)."""
    variance = (mean_square - mean.square()).clamp(min=_VARIANCE_FLOOR)
    return torch.cat([mean, variance.sqrt()], dim=-1)


def moments(steps: Batch) -> tuple[Tensor, Tensor]:
    """The mean and the mean square (batch, features) of the real steps, in float32."""
    if steps.even:
        return even_moments(steps.values)
    return steps.mean(), steps.with_values(steps.values.float().square()).mean()


def even_moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """The same for (batch, steps, features) with no padding."""
    return _EvenMoments.apply(values)


def softmax_moments(values: Tensor, logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The two moments under the softmax over steps of ``logits``, and those weights, which have no gradient.

    Both arguments are (batch, steps, features), with no padding.
    """
    return _SoftmaxMoments.apply(values, logits)


def _widened(sums: Tensor) -> Tensor:
    """In at least float32. Torch adds half floats in that, so only the sum itself has been rounded."""
    return sums.to(torch.promote_types(sums.dtype, torch.float32))


class _EvenMoments(torch.autograd.Function):
    """Its gradient is one pass over the steps. Autograd's makes six, which take longer than a layer."""

    @staticmethod
    def forward(context: Any, values: Tensor) -> tuple[Tensor, Tensor]:
        context.save_for_backward(values)
        steps = values.shape[1]
        return _widened(values.sum(1)) / steps, _widened((values * values).sum(1)) / steps

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        (values,) = context.saved_tensors
        by_mean, by_square = (
            (gradient / values.shape[1]).to(values.dtype)[:, None] for gradient in gradients
        )
        return torch.addcmul(by_mean, values, 2 * by_square)


class _SoftmaxMoments(torch.autograd.Function):
    """With gradients ``g`` and ``h`` of the moments ``m`` and ``s``, a step's value ``x`` gets
    ``w (g + 2 h x)`` and its logit ``w (g (x - m) + h (x² - s))``.
    """

    @staticmethod
    def forward(context: Any, values: Tensor, logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        weights = logits.softmax(1).to(values.dtype)
        weighted = weights * values
        mean = _widened(weighted.sum(1))
        mean_square = _widened(weighted.mul_(values).sum(1))
        context.save_for_backward(values, weights, mean, mean_square)
        context.mark_non_differentiable(weights)
        context.set_materialize_grads(False)
        return mean, mean_square, weights

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, Tensor]:
        values, weights, mean, mean_square = context.saved_tensors
        by_mean, by_square = (torch.zeros_like(mean) if one is None else one for one in gradients[:2])
        expected = by_mean * mean + by_square * mean_square
        by_mean, by_square, expected = (
            one.to(values.dtype)[:, None] for one in (by_mean, by_square, expected)
        )
        slope = torch.addcmul(by_mean, values, by_square)
        by_logits = torch.addcmul(-expected, values, slope).mul_(weights)
        return slope.addcmul_(values, by_square).mul_(weights), by_logits
