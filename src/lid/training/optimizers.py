"""The optimisers and the schedule that a recipe asks for.

The learning rate is one tensor that they all read. As a number it would be frozen into a CUDA graph.
"""

import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, AdamW, Optimizer

from lid.core.stage import Network
from lid.support.devices import has_bfloat16

_WARM_UP = 0.05  # of all steps
_FIRST_RATE = 0.04  # of the peak
_SGD_MOMENTUM = 0.9
_MUON_MOMENTUM = 0.95
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # a polynomial that drives every singular value towards 1
_NEWTON_SCHULZ_STEPS = 5
_ADAMW_STEP = 0.2  # the usual root mean square of AdamW's update


def new_optimizers(network: Network, rate: Tensor) -> list[Optimizer]:
    """Together they step all the weights. Biases and gains have no weight decay."""
    recipe = network.recipe
    matrices = [parameter for parameter in network.parameters() if parameter.dim() > 1]
    biases_and_gains = [parameter for parameter in network.parameters() if parameter.dim() <= 1]
    # A language's row of the last layer should move by that language's errors alone.
    not_hidden = {1, len(network.context.languages)}
    by_muon = recipe.muon and not recipe.sgd
    is_hidden = [by_muon and matrix.dim() == 2 and len(matrix) not in not_hidden for matrix in matrices]
    hidden = [matrix for matrix, flag in zip(matrices, is_hidden) if flag]
    others = [matrix for matrix, flag in zip(matrices, is_hidden) if not flag]
    groups = [
        {"params": others, "weight_decay": recipe.weight_decay},
        {"params": biases_and_gains, "weight_decay": 0.0},
    ]
    fused = all(parameter.is_cuda or parameter.is_cpu for parameter in network.parameters())
    if recipe.sgd:
        return [SGD(groups, rate, momentum=_SGD_MOMENTUM, fused=fused)]
    adamw = AdamW(groups, rate, fused=fused, capturable=rate.is_cuda)
    return [adamw, Muon(hidden, rate, recipe.weight_decay)] if hidden else [adamw]


class Muon(Optimizer):
    """Steps matrices along their orthogonalised momentum (Jordan et al.).

    It is scaled to share AdamW's learning rate, as in "Muon is Scalable for LLM Training" (Liu et al.).
    Neighbouring bands and frames are so alike that a few directions take up nearly all of a plain gradient.
    Muon moves as far in each of the others.

    Torch's own class works in bfloat16 on hardware that has none, and on one matrix at a time.
    """

    def __init__(self, matrices: list[Any], rate: Tensor, weight_decay: float) -> None:
        super().__init__(matrices, {"lr": rate, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        """Matrices of one shape are orthogonalised together."""
        (group,) = self.param_groups
        by_shape = defaultdict(list)
        for matrix in group["params"]:
            if matrix.grad is not None:
                by_shape[matrix.shape].append(matrix)
        decay = 1 - group["lr"] * group["weight_decay"]
        for shape, matrices in by_shape.items():
            directions = orthogonalised(torch.stack([self._nesterov(matrix) for matrix in matrices]))
            steps = directions.float() * (group["lr"] * _ADAMW_STEP * max(shape) ** 0.5)
            for matrix, step in zip(matrices, steps):
                matrix.mul_(decay).sub_(step)

    def _nesterov(self, matrix: Tensor) -> Tensor:
        assert matrix.grad is not None
        if not (state := self.state[matrix]):
            state["momentum"] = torch.zeros_like(matrix)
        momentum = state["momentum"].lerp_(matrix.grad, 1 - _MUON_MOMENTUM)
        return matrix.grad.lerp(momentum, _MUON_MOMENTUM)


def orthogonalised(matrices: Tensor) -> Tensor:
    """(count, rows, columns), with the same singular vectors and all singular values near 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    first, third, fifth = _NEWTON_SCHULZ
    sizes = matrices.square().sum((1, 2), keepdim=True).sqrt().clamp(min=1e-7)
    matrices = (matrices / sizes).to(torch.bfloat16 if has_bfloat16(matrices.device) else torch.float32)
    with torch.autocast(matrices.device.type, enabled=False):
        for _ in range(_NEWTON_SCHULZ_STEPS):
            gram = matrices @ matrices.mT
            polynomial = torch.baddbmm(gram, gram, gram, beta=third, alpha=fifth)
            matrices = torch.baddbmm(matrices, polynomial, matrices, beta=first)
    return matrices


def rate_share(step: int, steps: int) -> float:
    """The share of the peak rate at ``step``, from 0: it rises over the first 5%, then falls along a cosine.

    It would reach 0 one step after the last, so that no step is wasted.
    """
    peak = max(2, round(_WARM_UP * steps)) - 1
    if step <= peak:
        return _FIRST_RATE + (1 - _FIRST_RATE) * (1 - math.cos(math.pi * step / peak)) / 2
    return (1 + math.cos(math.pi * (step - peak) / (steps - peak))) / 2
