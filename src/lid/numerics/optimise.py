"""Class-balanced cross-entropy, minimised by L-BFGS."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional as F


def balanced_weights(labels: Tensor) -> Tensor:
    """(items,), summing to one and equal in total for every class that occurs."""
    weights = 1 / torch.bincount(labels)[labels].double()
    return weights / weights.sum()


def cross_entropy(scores: Tensor, labels: Tensor, smoothing: float = 0.0) -> Tensor:
    """In nats, for scores (items, classes), with the same weight for every class."""
    losses = F.cross_entropy(scores.double(), labels, reduction="none", label_smoothing=smoothing)
    return balanced_weights(labels) @ losses


def minimise(loss: Callable[[], Tensor], parameters: Sequence[Tensor], iterations: int = 300) -> None:
    """Change ``parameters`` in place to where ``loss()``, which reads them, is lowest."""
    optimiser = torch.optim.LBFGS(
        [parameter.requires_grad_() for parameter in parameters],
        max_iter=iterations,
        history_size=20,
        tolerance_change=1e-11,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        optimiser.zero_grad()
        value = loss()
        value.backward()
        return value.detach()

    with torch.enable_grad():
        optimiser.step(closure)
    for parameter in parameters:
        parameter.requires_grad_(False)
        parameter.grad = None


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
