"""Class-balanced cross-entropy, minimised by L-BFGS."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.support.devices import CPU

_SMALL_ELEMENTS = 1 << 22


def balanced_weights(labels: Tensor) -> Tensor:
    """(items,), summing to one and equal in total for every class that occurs."""
    weights = 1 / torch.bincount(labels)[labels].double()
    return weights / weights.sum()


def cross_entropy(scores: Tensor, labels: Tensor, smoothing: float = 0.0) -> Tensor:
    """In nats, for scores (items, classes), with the same weight for every class."""
    losses = F.cross_entropy(scores.double(), labels, reduction="none", label_smoothing=smoothing)
    return balanced_weights(labels) @ losses


def fastest_device(inputs: Tensor) -> torch.device:
    """Where to fit a linear model to ``inputs``. A CPU is through a small one before a GPU has started."""
    return CPU if inputs.numel() <= _SMALL_ELEMENTS else inputs.device


def minimise(loss: Callable[[], Tensor], parameters: Sequence[Tensor], iterations: int = 300) -> None:
    """Change ``parameters`` in place to where ``loss()``, which reads them, is lowest.

    L-BFGS compares numbers a hundred times in a step. So it works on a copy on the CPU, and a GPU is waited
    for once in each evaluation.
    """
    point = _flat(parameters).to(CPU)
    optimiser = torch.optim.LBFGS(
        [point], max_iter=iterations, history_size=20, tolerance_change=1e-11, line_search_fn="strong_wolfe"
    )

    def move() -> None:
        parts = point.to(parameters[0].device).split([parameter.numel() for parameter in parameters])
        for parameter, part in zip(parameters, parts):
            parameter.detach().copy_(part.view(parameter.shape))

    def closure() -> Tensor:
        move()
        value = loss()
        found = _flat([value, *torch.autograd.grad(value, parameters, materialize_grads=True)]).to(CPU)
        point.grad = found[1:].to(point.dtype)
        return found[0]

    for parameter in parameters:
        parameter.requires_grad_()
    optimiser.step(closure)
    for parameter in parameters:
        parameter.requires_grad_(False)
    move()


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def fit_weights(scores: Callable[[Tensor], Tensor], labels: Tensor, start: Tensor, steps: Sequence) -> Tensor:
    """The few weights (count,) under which ``scores(weights)``, (items, classes), fit ``labels`` best.

    Each has a Gaussian prior around its ``start``, whose deviation is its step. A step of 0 holds it fixed.
    """
    sizes = start.new_tensor(steps)
    change = torch.zeros_like(start)

    def loss() -> Tensor:
        fit = cross_entropy(scores(start + sizes * change), labels)
        return fit + change.square().sum() / (2 * len(labels))

    minimise(loss, [change], iterations=60)
    return start + sizes * change
