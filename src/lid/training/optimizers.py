"""The optimiser and the schedule that a recipe asks for."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import OneCycleLR

from lid.core.stage import Network
from lid.support.devices import has_bfloat16

_WARM_UP = 0.05  # of all steps
_SGD_MOMENTUM = 0.9
_MUON_MOMENTUM = 0.95
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # a polynomial that drives every singular value towards 1
_NEWTON_SCHULZ_STEPS = 5
_ADAMW_STEP = 0.2  # the usual root mean square of AdamW's update


def new_optimizer(network: Network) -> torch.optim.Optimizer:
    """Biases and gains have no weight decay."""
    recipe = network.recipe
    matrices = [parameter for parameter in network.parameters() if parameter.dim() > 1]
    biases_and_gains = [parameter for parameter in network.parameters() if parameter.dim() <= 1]
    undecayed = {"params": biases_and_gains, "weight_decay": 0.0}
    decayed = {"params": matrices, "weight_decay": recipe.weight_decay}
    if recipe.sgd:
        return torch.optim.SGD([decayed, undecayed], recipe.learning_rate, momentum=_SGD_MOMENTUM)
    if not recipe.muon:
        return torch.optim.AdamW([decayed, undecayed], recipe.learning_rate)
    # A language's row of the last layer should move by that language's errors alone.
    not_hidden = {1, len(network.context.languages)}
    is_hidden = [matrix.dim() == 2 and len(matrix) not in not_hidden for matrix in matrices]
    hidden = decayed | {"params": [m for m, flag in zip(matrices, is_hidden) if flag], "orthogonal": True}
    outputs = decayed | {"params": [m for m, flag in zip(matrices, is_hidden) if not flag]}
    return Muon([hidden, outputs, undecayed], recipe.learning_rate)


class Muon(torch.optim.AdamW):
    """AdamW, but a group that is marked ``orthogonal`` steps along its orthogonalised momentum.

    That is Muon (Jordan et al.), scaled to share AdamW's learning rate as in "Muon is Scalable for LLM
    Training" (Liu et al.). Neighbouring bands and frames are so alike that a few directions take up nearly
    all of a plain gradient. Muon moves as far in each of the others.

    Torch's own class takes only matrices, whereas Lightning steps one optimiser. It also works in bfloat16
    on hardware that has none, and on one matrix at a time.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step for all groups."""
        with torch.enable_grad():
            loss = closure() if closure else None
        groups = self.param_groups
        self.param_groups = [group for group in groups if not group.get("orthogonal")]
        try:
            super().step()
        finally:
            self.param_groups = groups
        for group in groups:
            if group.get("orthogonal"):
                self._orthogonal_step(group)
        return loss

    @torch.no_grad()
    def _orthogonal_step(self, group: dict[str, Any]) -> None:
        by_shape = defaultdict(list)
        for matrix in group["params"]:
            if matrix.grad is not None:
                by_shape[matrix.shape].append(matrix)
        for shape, matrices in by_shape.items():
            directions = orthogonalised(torch.stack([self._nesterov(matrix) for matrix in matrices]))
            step = group["lr"] * _ADAMW_STEP * max(shape) ** 0.5
            for matrix, direction in zip(matrices, directions):
                matrix.mul_(1 - group["lr"] * group["weight_decay"]).sub_(direction, alpha=step)

    def _nesterov(self, matrix: Tensor) -> Tensor:
        assert matrix.grad is not None
        if not (state := self.state[matrix]):
            # AdamW expects a step in every state that it loads.
            state |= {"momentum": torch.zeros_like(matrix), "step": torch.zeros((), device="cpu")}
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


def warm_up_and_decay(optimizer: torch.optim.Optimizer, peak: float, steps: int) -> OneCycleLR:
    """The learning rate rises to ``peak`` over the first 5% of ``steps``, then falls along a cosine."""
    rising = max(2, round(_WARM_UP * steps))
    # The cycle ends at a rate of nearly 0, which is put one step after the last so that no step is wasted.
    cycle = max(steps, rising) + 1
    return OneCycleLR(optimizer, peak, total_steps=cycle, pct_start=rising / cycle, cycle_momentum=False)
