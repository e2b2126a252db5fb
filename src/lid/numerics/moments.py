"""Means and covariances by class, accumulated in float64 from a stream."""

from collections.abc import Iterable

import torch
from torch import Tensor

from lid.core.stage import Data

_RIDGE = 1e-6  # relative to the mean variance; keeps a rank-deficient covariance invertible


class Moments:
    """Of vectors (count, features) with labels (count,). Classes that never occur have a count of 0."""

    def __init__(self, batches: Iterable[tuple[Tensor, Tensor]], classes: int) -> None:
        for number, (vectors, labels) in enumerate(batches):
            vectors = vectors.double()
            if number == 0:
                self.counts = vectors.new_zeros(classes)
                sums = vectors.new_zeros(classes, vectors.shape[1])
                scatter = vectors.new_zeros(vectors.shape[1], vectors.shape[1])
            self.counts += torch.bincount(labels, minlength=classes)
            sums.index_add_(0, labels, vectors)
            scatter.addmm_(vectors.T, vectors)
        count = self.counts.sum()
        self.mean = sums.sum(0) / count
        self.means = torch.where(
            self.counts[:, None] > 0, sums / self.counts[:, None].clamp(min=1), self.mean
        )
        self.total = scatter / count - torch.outer(self.mean, self.mean)
        self.within = (scatter - sums.T @ self.means) / count
        # Each class counts once, so that large languages do not choose the directions.
        spread = self.means[self.counts > 0] - self.means[self.counts > 0].mean(0)
        self.between = spread.T @ spread / len(spread)

    @classmethod
    def of_steps(cls, data: Data, classes: int, limit: int | None = None) -> "Moments":
        """Every step of a stage's first input, under its item's label."""
        batches = ((batch.inputs[0], batch.labels) for batch in data.batches(limit))
        return cls(
            ((x.values[x.mask], labels.repeat_interleave(x.lengths)) for x, labels in batches), classes
        )


def shrunk(covariance: Tensor, shrinkage: float) -> Tensor:
    """Pulled towards its own diagonal."""
    diagonal = covariance.diagonal()
    return (1 - shrinkage) * covariance + torch.diag(shrinkage * diagonal + _RIDGE * diagonal.mean() + 1e-12)


def whitener(covariance: Tensor) -> Tensor:
    """``W`` with ``Wᵀ covariance W = I``, for one matrix or a batch."""
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), identity, upper=False).mT


def principal_axes(covariance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues (count,) and their vectors (features, count), each with a fixed sign."""
    values, vectors = torch.linalg.eigh(covariance)
    values, vectors = values.flip(0)[:count], vectors.flip(1)[:, :count]
    return values, vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()


def discriminants(moments: Moments, count: int, shrinkage: float, nuisance: Tensor | float = 0.0) -> Tensor:
    """LDA: (features, count), whitening the within-class covariance and diagonalising the between.

    ``nuisance`` (features, features) is further spread that counts as within-class.
    """
    whiten = whitener(shrunk(moments.within, shrinkage) + nuisance)
    return whiten @ principal_axes(whiten.T @ moments.between @ whiten, count)[1]
