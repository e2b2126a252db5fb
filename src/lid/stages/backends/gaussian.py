"""Classifiers that are linear in the vector: cosine, shared-covariance Gaussian, and its MMI refinement."""

from typing import Literal

import torch
from pydantic import NonNegativeFloat
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Share, Spec
from lid.numerics.moments import Moments, discriminants, shrunk
from lid.numerics.optimise import cross_entropy, fastest_device, minimise
from lid.stages.backends.transforms import gather

MAX_ITEMS = 200_000  # classifiers that hold their data in memory are fitted on a sample of this size


def gaussian_weights(moments: Moments, shrinkage: float) -> tuple[Tensor, Tensor]:
    """``Σ⁻¹ μ`` (features, classes) and ``-μᵀ Σ⁻¹ μ / 2``, for vectors centred on their mean."""
    means = moments.means - moments.mean
    weight = torch.linalg.solve(shrunk(moments.within, shrinkage), means.T)
    bias = -(means * weight.T).sum(1) / 2 - moments.mean @ weight
    return weight, bias


class LinearClassifier(ClosedForm):
    """Scores ``x weight + bias``. Subclasses differ in how they fit the two."""

    weight: Tensor  # (features, languages)
    bias: Tensor  # (languages,)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.declare("weight", "bias")

    def forward(self, vectors: Batch) -> Batch:
        return vectors.with_values(vectors.values @ self.weight + self.bias)


class Cosine(LinearClassifier):
    """The cosine between a vector and each language's mean (LEAP 3.4)."""

    def fit(self, data: Data) -> None:
        means = Moments.of_steps(data, len(self.context.languages)).means
        self.weight = F.normalize(means, dim=1).T.float()
        self.bias = torch.zeros_like(self.weight[0])

    def forward(self, vectors: Batch) -> Batch:
        return super().forward(vectors.with_values(F.normalize(vectors.values, dim=2)))


class Gaussian(LinearClassifier):
    """One Gaussian a language with a shared covariance (L2F 3.3.3), also known as a shrinkage LDA.

    Settings:
        shrinkage: How far the within-language covariance is pulled towards its diagonal, from 0 to 1.
            Raise it when there are few clips for the size of the vectors.
        by_source: Fit one Gaussian for each language and value of the manifest's source column.
            calibration=gaussian then maps their scores to languages (L2F 4.1.1).
    """

    reads_columns = ("source",)

    def __init__(self, context: Context, *, shrinkage: Share = 0.1, by_source: bool = False) -> None:
        super().__init__(context)
        self.shrinkage = shrinkage
        self.by_source = by_source

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(len(self.bias))}

    def fit(self, data: Data) -> None:
        if self.by_source:
            moments = _moments_by_source(data)
        else:
            moments = Moments.of_steps(data, len(self.context.languages))
        weight, bias = gaussian_weights(moments, self.shrinkage)
        self.weight = weight.float()
        self.bias = bias.float()


def _moments_by_source(data: Data) -> Moments:
    """With each pair of a language and a source as a class."""
    pairs = list(zip(data.column("language"), data.column("source")))
    numbers = {pair: number for number, pair in enumerate(sorted(set(pairs)))}
    classes = [numbers[pair] for pair in pairs]
    batches = (
        (examples.inputs[0].vectors, examples.items.new_tensor(classes)[examples.items])
        for examples in data.batches()
    )
    return Moments(batches, len(numbers))


class MmiGaussian(ClosedForm):
    """The two-covariance model in LDA space, refined by MMI: first a scale, then the means (JHU 3.3, 4.1).

    In that space the within-class covariance is I and the across-class one a diagonal ``a``. After ``n``
    cuts, a language's predictive Gaussian has ``n a / (n a + 1)`` of the sample mean as its mean, and the
    variance ``1 + a / (n a + 1)``.

    Settings:
        start: The Gaussians that MMI starts from: ml (the sample means), bayesian (the predictive
            Gaussians) or single-cut (those, as if each language had been heard once).
        shrinkage: How far the within-language covariance is pulled towards its diagonal, from 0 to 1.
            Raise it when there are few clips for the size of the vectors.
        penalty: Strength of the L2 penalty on how far MMI moves the means.
    """

    centre: Tensor  # (features,)
    projection: Tensor  # (features, dim)
    means: Tensor  # (languages, dim)
    variances: Tensor  # (languages, dim)

    def __init__(
        self,
        context: Context,
        *,
        start: Literal["ml", "bayesian", "single-cut"] = "ml",
        shrinkage: Share = 0.1,
        penalty: NonNegativeFloat = 0.01,
    ) -> None:
        super().__init__(context)
        self.start = start
        self.shrinkage = shrinkage
        self.penalty = penalty
        self.declare("centre", "projection", "means", "variances")

    def fit(self, data: Data) -> None:
        classes = len(self.context.languages)
        moments = Moments.of_steps(data, classes)
        projection = discriminants(moments, min(classes - 1, self.context.input.dim), self.shrinkage)
        means, variances = self._first_gaussians(moments, projection)
        vectors, labels, _ = gather(data, MAX_ITEMS)
        points = (vectors - moments.mean) @ projection
        device = fastest_device(points)
        points, labels, means, variances = (one.to(device) for one in (points, labels, means, variances))
        log_scale = means.new_zeros(())
        shift = torch.zeros_like(means)
        smoothing = 1 / (len(labels) + 2)  # keeps the scale finite where the languages are separable

        def loss() -> Tensor:
            scores = _log_densities(points, means + shift, variances * log_scale.exp())
            return cross_entropy(scores, labels, smoothing) + self.penalty * shift.square().sum() / classes

        objectives = [-float(loss())]
        for parameter in (log_scale, shift):
            minimise(loss, [parameter])
            objectives.append(-float(loss()))
        self.notes["mmi_objective"] = [round(value, 5) for value in objectives]
        self.centre = moments.mean.float()
        self.projection = projection.float()
        self.means = (means + shift).float()
        self.variances = (variances * log_scale.exp()).float()
        self.to(vectors.device)

    def _first_gaussians(self, moments: Moments, projection: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances, both (languages, dim), that ``start`` asks for."""
        means = (moments.means - moments.mean) @ projection
        if self.start == "ml":
            return means, torch.ones_like(means)
        across = (projection.T @ moments.between @ projection).diagonal()
        cuts = moments.counts[:, None] if self.start == "bayesian" else torch.ones_like(means)
        evidence = cuts * across + 1
        return means * cuts * across / evidence, 1 + across / evidence

    def forward(self, vectors: Batch) -> Batch:
        points = (vectors.vectors - self.centre) @ self.projection
        return vectors.with_vectors(_log_densities(points, self.means, self.variances))


def _log_densities(points: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """(items, dim) to (items, languages), under diagonal Gaussians and up to one constant."""
    constant = (means.square() / variances + variances.log()).sum(1)
    return points @ (means / variances).T - (points.square() @ variances.reciprocal().T + constant) / 2
