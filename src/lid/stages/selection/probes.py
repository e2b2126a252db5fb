"""Linear classifiers on chosen parts of a long vector, fitted in the dual.

A small corpus has fewer clips than an encoder has features. So a back end sees only the inner products
``K = Z Zᵀ`` of the standardised clips, and returns ``A`` for the weights ``Zᵀ A``. The ``K`` of several parts
joined is the sum of theirs, which makes every further candidate cheap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.numerics.optimise import cross_entropy, fastest_device, minimise

BackEnd = Literal["lda", "logistic"]
_VARIANCE_FLOOR = 1e-3  # of a part's median variance; for a feature that no clip of a class changes
_JITTER = 1e-4  # on the diagonal of K, whose mean is near 1; keeps it positive definite in float32
_LOGISTIC_ITERATIONS = 50


@dataclass(frozen=True)
class Part:
    """``width`` features of the vector, from ``start``. ``layer`` is 0 for a part of no encoder layer.

    The features of a ``scaled`` part have their weights already, which standardising each would undo.
    """

    name: str
    layer: int
    start: int
    width: int
    scaled: bool = False

    @property
    def features(self) -> slice:
        """Where it lies in the vector."""
        return slice(self.start, self.start + self.width)


@dataclass(frozen=True)
class Probe:
    """A back end on some parts. ``ridge`` is its penalty on a corpus's summed loss, for clips of length 1."""

    parts: tuple[Part, ...]
    back_end: BackEnd
    ridge: float

    def __str__(self) -> str:
        layers: dict[str, list[int]] = {}
        for part in self.parts:
            layers.setdefault(part.name, []).append(part.layer)
        names: dict[str, list[str]] = {}
        for name, numbers in layers.items():
            where = f" of layer{'s' * (len(numbers) > 1)} {_ranges(numbers)}" if any(numbers) else ""
            names.setdefault(where, []).append(name)
        vector = ", with ".join(" and ".join(found) + where for where, found in names.items())
        return f"{vector}; {self.back_end}, ridge {self.ridge:g}"


def _ranges(numbers: Sequence[int]) -> str:
    """``3, 5-7``."""
    firsts = sorted(number for number in numbers if number - 1 not in numbers)
    lasts = sorted(number for number in numbers if number + 1 not in numbers)
    return ", ".join(f"{first}-{last}" if last > first else str(first) for first, last in zip(firsts, lasts))


def lda(products: Tensor, labels: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """Gaussians that share the covariance ``within + ridge I``, inverted by Woodbury's identity.

    Takes ``K`` (clips, clips). Returns ``A`` (clips, classes) and the bias (classes,).
    """
    averaging = _averaging(labels).to(products)

    def centred(rows: Tensor) -> Tensor:
        """Each clip's row, less the mean of its class."""
        return rows - (averaging.T @ rows)[labels]

    within = centred(centred(products).T)
    within.diagonal().add_(len(labels) * ridge)
    explained = torch.cholesky_solve(centred(products @ averaging), torch.linalg.cholesky(within))
    coefficients = (averaging - centred(explained)) / ridge
    scores_of_means = averaging.T @ products @ coefficients
    return coefficients, -scores_of_means.diagonal() / 2


def logistic(products: Tensor, labels: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """Minimises the class-balanced cross-entropy plus ``ridge / 2 ‖weights‖²``. Shapes as for ``lda``."""
    home, device = products.device, fastest_device(products)
    products, labels = products.to(device), labels.to(device)
    # With K = R Rᵀ, the rows of R have the clips' inner products, so they can stand for the clips.
    root = torch.linalg.cholesky(products + _JITTER * torch.eye(len(labels)).to(products))
    weight = root.new_zeros(len(labels), int(labels.max()) + 1)
    bias = weight[0].clone()

    def loss() -> Tensor:
        return cross_entropy(root @ weight + bias, labels) + ridge / 2 * weight.square().sum()

    minimise(loss, [weight, bias], _LOGISTIC_ITERATIONS)
    return torch.linalg.solve_triangular(root.T, weight, upper=True).to(home), bias.to(home)


_BACK_ENDS = {"lda": lda, "logistic": logistic}


def _averaging(labels: Tensor) -> Tensor:
    """(clips, classes): its transpose takes each class's mean."""
    members = F.one_hot(labels).float()
    return members / members.sum(0)


class Fitter:
    """Fits probes on the ``fitted`` (clips,) rows of ``vectors`` (clips, features), where every class occurs.

    A probe's ridge is spread over all the clips, fitted or not, so that every fold has the same penalty.
    """

    def __init__(self, vectors: Tensor, labels: Tensor, fitted: Tensor) -> None:
        self.vectors = vectors
        self.fitted = fitted
        self.labels = labels[fitted]
        self._products: dict[Part, Tensor] = {}

    def held_out_scores(self, probe: Probe) -> Tensor:
        """(clips that are not fitted, classes)."""
        for part in probe.parts:
            if part not in self._products:
                self._products[part] = self._products_of(part)
        products = sum(self._products[part] for part in probe.parts) / _width(probe)
        assert isinstance(products, Tensor)
        coefficients, bias = self._fit(probe, products[self.fitted])
        return products[~self.fitted] @ coefficients + bias

    def weights(self, probe: Probe) -> tuple[Tensor, Tensor]:
        """The probe as weights (features, classes) and a bias (classes,), for the whole vector."""
        products = self.vectors.new_zeros(len(self.labels), len(self.labels))
        for part in probe.parts:
            products += self._products_of(part)[self.fitted] / _width(probe)
        coefficients, bias = self._fit(probe, products)
        weight = self.vectors.new_zeros(self.vectors.shape[1], len(bias))
        for part in probe.parts:
            standard, deviation = self._standardised(part)
            weight[part.features] = (standard[self.fitted] / deviation).T @ coefficients / _width(probe)
        return weight, bias - self.vectors[self.fitted].mean(0) @ weight

    def _fit(self, probe: Probe, products: Tensor) -> tuple[Tensor, Tensor]:
        return _BACK_ENDS[probe.back_end](products, self.labels, probe.ridge / len(self.vectors))

    def _products_of(self, part: Part) -> Tensor:
        """(clips, fitted clips)."""
        standard, _ = self._standardised(part)
        return standard @ standard[self.fitted].T

    def _standardised(self, part: Part) -> tuple[Tensor, Tensor]:
        """Every clip (clips, width), centred and divided by the deviation (width,) within the classes."""
        values = self.vectors[:, part.features]
        values = values - values[self.fitted].mean(0)
        own = values[self.fitted]
        class_means = _averaging(self.labels).to(own).T @ own
        variance = (own - class_means[self.labels]).square().mean(0)
        if part.scaled:
            variance = variance.mean().expand_as(variance)
        floor = _VARIANCE_FLOOR * own.square().mean(0).median() + torch.finfo(own.dtype).eps ** 2
        deviation = variance.clamp(min=floor).sqrt()
        return values / deviation, deviation


def _width(probe: Probe) -> int:
    return sum(part.width for part in probe.parts)
