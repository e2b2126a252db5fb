"""Means and covariances by class, accumulated in float64 from a stream."""

from collections.abc import Iterable

import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import Data

_RIDGE = 1e-6  # relative to the mean variance; keeps a rank-deficient covariance invertible


class Moments:
    """Of batches of vectors (count, features) with their labels (count,).

    Attributes:
        counts: (classes,). A class that never occurs has a count of 0, and the overall mean as its own.
        mean: (features,), over all vectors.
        means: (classes, features).
        total: The covariance (features, features) of all vectors.
        within: The covariance around each vector's class mean.
        between: The covariance of the class means.
    """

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
        occurs = self.counts > 0
        self.means = torch.where(occurs[:, None], sums / self.counts[:, None].clamp(min=1), self.mean)
        self.total = scatter / count - torch.outer(self.mean, self.mean)
        self.within = (scatter - sums.T @ self.means) / count
        # Each class counts once, so that large languages do not choose the directions.
        spread = self.means[occurs] - self.means[occurs].mean(0)
        self.between = spread.T @ spread / len(spread)

    @classmethod
    def of_steps(cls, data: Data, classes: int, limit: int | None = None) -> "Moments":
        """Every step of a stage's first input, under its item's label."""
        steps = (labelled_steps(examples.inputs[0], examples.labels) for examples in data.batches(limit))
        return cls(steps, classes)


def labelled_steps(batch: Batch, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The real steps (steps, features) of all items, and each step's label (steps,)."""
    return batch.values[batch.mask], labels.repeat_interleave(batch.lengths)


def shrunk(covariance: Tensor, shrinkage: float) -> Tensor:
    """The covariance pulled towards its own diagonal: not at all by 0, wholly by 1."""
    diagonal = covariance.diagonal()
    return (1 - shrinkage) * covariance + torch.diag(shrinkage * diagonal + _RIDGE * diagonal.mean() + 1e-12)


def whitener(covariance: Tensor) -> Tensor:
    """``W`` with ``Wᵀ covariance W = I``, for one matrix or a batch."""
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), identity, upper=False).mT


def principal_axes(covariance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues (count,) and their vectors (features, count), each with a fixed sign."""
    values, vectors = torch.linalg.eigh(covariance)
    values = values.flip(0)[:count]
    vectors = vectors.flip(1)[:, :count]
    largest_entries = vectors.gather(0, vectors.abs().argmax(0, keepdim=True))
    return values, vectors * largest_entries.sign()


def discriminants(moments: Moments, count: int, shrinkage: float, nuisance: Tensor | float = 0.0) -> Tensor:
    """LDA: (features, count), whitening the within-class covariance and diagonalising the between.

    ``nuisance`` (features, features) is further spread that counts as within-class.
    """
    whiten = whitener(shrunk(moments.within, shrinkage) + nuisance)
    return whiten @ principal_axes(whiten.T @ moments.between @ whiten, count)[1]
