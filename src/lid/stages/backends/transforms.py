"""Maps from vectors to vectors."""

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Share, Spec, Stage
from lid.numerics.moments import Moments, discriminants, shrunk, whitener

_SVD_ITEMS = 10_000  # the sample that a randomised SVD is given


def gather(data: Data, limit: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """All vectors (items, features) of a stage's first input, their labels and their places in the data."""
    vectors: list[Tensor] = []
    labels: list[Tensor] = []
    items: list[Tensor] = []
    for examples in data.batches(limit):
        vectors.append(examples.inputs[0].vectors)
        labels.append(examples.labels)
        items.append(examples.items)
    return torch.cat(vectors), torch.cat(labels), torch.cat(items)


class Mean(Stage):
    """The mean of a sequence."""

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.context.input.dim)}

    def forward(self, steps: Batch) -> Batch:
        return steps.with_vectors(steps.mean())


class Select(Stage):
    """Some of a vector's features, such as a larger model's scores for the languages of a fusion.

    Settings:
        numbers: Those to keep, from 0.
    """

    def __init__(self, context: Context, *, numbers: tuple[NonNegativeInt, ...] = (0,)) -> None:
        super().__init__(context)
        self.numbers = list(numbers)

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(len(self.numbers))}

    def forward(self, inputs: Batch) -> Batch:
        return inputs.with_vectors(torch.stack([inputs.vectors[:, number] for number in self.numbers], dim=1))


class _Linear(ClosedForm):
    """``(x - mean) matrix`` on every step.

    Settings:
        length_norm: Scale each result to unit length.
    """

    mean: Tensor  # (features,)
    matrix: Tensor  # (features, dim)

    def __init__(self, context: Context, dim: int, length_norm: bool) -> None:
        super().__init__(context)
        self.dim = min(dim, context.input.dim)
        self.length_norm = length_norm
        self.declare("mean", "matrix")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.dim, self.context.input.rate)}

    def forward(self, inputs: Batch) -> Batch:
        values = (inputs.values - self.mean) @ self.matrix
        return inputs.with_values(F.normalize(values, dim=2) if self.length_norm else values)


class Wccn(_Linear):
    """Within-class covariance normalisation: whitens the spread of vectors around their language's mean.

    Settings:
        shrinkage: How far the within-language covariance is pulled towards its diagonal. At 1 each
            dimension is only standardised.
    """

    def __init__(self, context: Context, *, shrinkage: Share = 0.1, length_norm: bool = True) -> None:
        super().__init__(context, context.input.dim, length_norm)
        self.shrinkage = shrinkage

    def fit(self, data: Data) -> None:
        moments = Moments.of_steps(data, len(self.context.languages))
        self.mean = moments.mean.float()
        self.matrix = whitener(shrunk(moments.within, self.shrinkage)).float()


class Lda(_Linear):
    """Linear discriminant analysis: keeps the directions that best tell the languages apart.

    Settings:
        dim: Dimensions kept; null is one fewer than the languages.
        shrinkage: How far the within-language covariance is pulled towards its diagonal, from 0 to 1.
            Raise it when there are few clips for the size of the vectors.
    """

    def __init__(
        self,
        context: Context,
        *,
        dim: PositiveInt | None = None,
        shrinkage: Share = 0.1,
        length_norm: bool = False,
    ) -> None:
        super().__init__(context, dim or len(context.languages) - 1, length_norm)
        self.shrinkage = shrinkage

    def fit(self, data: Data) -> None:
        moments = Moments.of_steps(data, len(self.context.languages))
        self.mean = moments.mean.float()
        self.matrix = discriminants(moments, self.dim, self.shrinkage).float()


class Pca(_Linear):
    """Principal components of vectors too long for a covariance matrix, such as n-gram counts.

    Settings:
        dim: Components kept.
    """

    def __init__(self, context: Context, *, dim: PositiveInt = 500, length_norm: bool = False) -> None:
        super().__init__(context, dim, length_norm)

    def fit(self, data: Data) -> None:
        vectors = gather(data, _SVD_ITEMS)[0]
        self.mean = vectors.mean(0)
        self.matrix = _leading_axes(vectors - self.mean, self.dim)


class Nap(ClosedForm):
    """Nuisance attribute projection: removes the directions that vary most within a language.

    Settings:
        rank: Directions removed; 0 removes none.
        length_norm: Scale each result to unit length.
    """

    axes: Tensor  # (features, rank)

    def __init__(self, context: Context, *, rank: NonNegativeInt = 0, length_norm: bool = False) -> None:
        super().__init__(context)
        self.rank = rank
        self.length_norm = length_norm
        self.declare("axes")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: self.context.input}

    def fit(self, data: Data) -> None:
        if self.rank:
            vectors, labels, _ = gather(data, _SVD_ITEMS)
            members = F.one_hot(labels).float()
            means = members.T @ vectors / members.sum(0).clamp(min=1)[:, None]
            self.axes = _leading_axes(vectors - means[labels], self.rank)

    def forward(self, inputs: Batch) -> Batch:
        values = inputs.values
        if self.rank:
            values = values - values @ self.axes @ self.axes.T
        return inputs.with_values(F.normalize(values, dim=2) if self.length_norm else values)


def _leading_axes(centred: Tensor, count: int) -> Tensor:
    """(features, count); columns beyond the data's rank are zero."""
    searched = min(count + 10, *centred.shape)  # a few more than are kept makes those accurate
    _, _, axes = torch.svd_lowrank(centred, q=searched, niter=4)
    axes = axes[:, :count]
    return F.pad(axes, (0, count - axes.shape[1]))
