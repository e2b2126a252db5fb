"""Classifiers that are linear in the vector: cosine, shared-covariance Gaussian, and its MMI refinement."""

from typing import Literal

import torch
from pydantic import NonNegativeFloat
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Share, Spec
from lid.numerics.moments import Moments, discriminants, shrunk
from lid.numerics.optimise import cross_entropy, minimise
from lid.stages.backends.transforms import gather

MAX_ITEMS = 200_000  # classifiers that hold their data in memory are fitted on a sample of this size


def gaussian_weights(moments: Moments, shrinkage: float) -> tuple[Tensor, Tensor]:
    """``Σ⁻¹ μ`` (features, classes) and ``-μᵀ Σ⁻¹ μ / 2``, for vectors centred on their mean."""
    means = moments.means - moments.mean
    weight = torch.linalg.solve(shrunk(moments.within, shrinkage), means.T)
    return weight, -(means * weight.T).sum(1) / 2 - moments.mean @ weight


class LinearClassifier(ClosedForm):
    weight: Tensor  # (features, languages)
    bias: Tensor

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.declare("weight", "bias")

    def forward(self, vectors: Batch) -> Batch:
        return vectors.with_values(vectors.values @ self.weight + self.bias)


class Cosine(LinearClassifier):
    """The cosine between a vector and each language's mean (LEAP 3.4)."""

    def fit(self, data: Data) -> None:
        self.weight = F.normalize(Moments.of_steps(data, len(self.context.languages)).means, dim=1).T.float()
        self.bias = torch.zeros_like(self.weight[0])

    def forward(self, vectors: Batch) -> Batch:
        return super().forward(vectors.with_values(F.normalize(vectors.values, dim=2)))


class Gaussian(LinearClassifier):
    """One Gaussian a language with a shared covariance (L2F 3.3.3); with ``shrinkage``, a shrinkage LDA.

    With ``by_source`` there is one model for each language and value of the manifest's ``source`` column,
    and a Gaussian calibration maps their scores to languages (L2F 4.1.1).
    """

    reads_columns = ("source",)

    def __init__(self, context: Context, *, shrinkage: Share = 0.1, by_source: bool = False) -> None:
        super().__init__(context)
        self.shrinkage, self.by_source = shrinkage, by_source

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(len(self.bias))}

    def fit(self, data: Data) -> None:
        if self.by_source:
            pairs = list(zip(data.column("language"), data.column("source")))
            number = {pair: at for at, pair in enumerate(sorted(set(pairs)))}
            models = [number[pair] for pair in pairs]
            batches = ((e.inputs[0].vectors, e.items.new_tensor(models)[e.items]) for e in data.batches())
            moments = Moments(batches, len(number))
        else:
            moments = Moments.of_steps(data, len(self.context.languages))
        self.weight, self.bias = (part.float() for part in gaussian_weights(moments, self.shrinkage))


class MmiGaussian(ClosedForm):
    """The two-covariance model in LDA space, refined by MMI: first a scale, then the means (JHU 3.3, 4.1).

    There the within-class covariance is I and the across-class one a diagonal ``a``. ``ml`` starts from the
    sample means. ``bayesian`` scores by the predictive Gaussian after ``n`` cuts, with mean
    ``n a / (n a + 1)`` of the sample mean and variance ``1 + a / (n a + 1)``; ``single-cut`` takes ``n = 1``.
    """

    centre: Tensor
    projection: Tensor
    means: Tensor  # (languages, dim)
    variances: Tensor

    def __init__(
        self,
        context: Context,
        *,
        start: Literal["ml", "bayesian", "single-cut"] = "ml",
        shrinkage: Share = 0.1,
        penalty: NonNegativeFloat = 0.01,
    ) -> None:
        super().__init__(context)
        self.start, self.shrinkage, self.penalty = start, shrinkage, penalty
        self.declare("centre", "projection", "means", "variances")

    def fit(self, data: Data) -> None:
        classes = len(self.context.languages)
        moments = Moments.of_steps(data, classes)
        projection = discriminants(moments, min(classes - 1, self.context.input.dim), self.shrinkage)
        means = (moments.means - moments.mean) @ projection
        variances = torch.ones_like(means)
        if self.start != "ml":
            across = (projection.T @ moments.between @ projection).diagonal()
            cuts = moments.counts[:, None] if self.start == "bayesian" else variances
            means, variances = means * cuts * across / (cuts * across + 1), 1 + across / (cuts * across + 1)
        vectors, labels, _ = gather(data, MAX_ITEMS)
        points, log_scale, shift = (
            (vectors - moments.mean) @ projection,
            means.new_zeros(()),
            torch.zeros_like(means),
        )

        def loss() -> Tensor:
            scores = _log_densities(points, means + shift, variances * log_scale.exp())
            return (
                cross_entropy(scores, labels, 1 / (len(labels) + 2))
                + self.penalty * shift.square().sum() / classes
            )

        objectives = [-float(loss())]
        for parameter in (log_scale, shift):
            minimise(loss, [parameter])
            objectives.append(-float(loss()))
        self.notes["mmi_objective"] = [round(value, 5) for value in objectives]
        self.centre, self.projection = moments.mean.float(), projection.float()
        self.means, self.variances = (means + shift).float(), (variances * log_scale.exp()).float()

    def forward(self, vectors: Batch) -> Batch:
        points = (vectors.vectors - self.centre) @ self.projection
        return vectors.with_vectors(_log_densities(points, self.means, self.variances))


def _log_densities(points: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    constant = (means.square() / variances + variances.log()).sum(1)
    return points @ (means / variances).T - (points.square() @ variances.reciprocal().T + constant) / 2
