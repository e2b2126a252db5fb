"""One-versus-rest support vector machines, fitted by scikit-learn and applied in torch."""

import warnings
from typing import Literal

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import Context, Data
from lid.stages.backends.gaussian import MAX_ITEMS, LinearClassifier
from lid.stages.backends.transforms import gather

_MAX_ELEMENTS = 1 << 28  # of the matrix handed to scikit-learn


class Svm(LinearClassifier):
    """An RBF machine is linear in its kernel values with the support vectors.

    ``gamma`` is relative to the inputs' total variance. The exact RBF solver takes quadratic time, so above
    ``exact_items`` examples it gives way to Nyström's approximation on ``landmarks`` of them.
    """

    support: Tensor  # (vectors, features)
    width: Tensor

    def __init__(
        self,
        context: Context,
        *,
        kernel: Literal["rbf", "linear"] = "rbf",
        c: PositiveFloat = 1.0,
        gamma: PositiveFloat = 1.0,
        exact_items: PositiveInt = 10_000,
        landmarks: PositiveInt = 300,
    ) -> None:
        super().__init__(context)
        self.kernel, self.c, self.gamma, self.exact_items, self.landmarks = (
            kernel,
            c,
            gamma,
            exact_items,
            landmarks,
        )
        self.declare("support", "width")

    def fit(self, data: Data) -> None:
        limit = min(MAX_ITEMS, _MAX_ELEMENTS // self.context.input.dim)
        vectors, labels, _ = gather(data, limit)
        variance = vectors.var(0, correction=0).sum().clamp(min=1e-12)
        if self.kernel == "linear":
            mean = vectors.mean(0)
            weight, bias = self._linear((vectors - mean) / variance.sqrt(), labels)
            self.weight = weight / variance.sqrt()
            self.bias = bias - mean @ self.weight
            return
        self.width = self.gamma / variance
        if len(vectors) <= self.exact_items:
            self._exact(vectors, labels)
            return
        self.support = vectors[torch.randperm(len(vectors), device=vectors.device)[: self.landmarks]]
        values, axes = torch.linalg.eigh(self._kernel(self.support).double())
        root = (axes * values.clamp(min=1e-4).rsqrt()).float()
        weight, self.bias = self._linear(self._kernel(vectors) @ root, labels)
        self.weight = root @ weight
        self.notes["approximated_with_landmarks"] = len(self.support)

    def forward(self, vectors: Batch) -> Batch:
        return super().forward(
            vectors if self.kernel == "linear" else vectors.with_vectors(self._kernel(vectors.vectors))
        )

    def _kernel(self, vectors: Tensor) -> Tensor:
        squared = (
            vectors.square().sum(1, keepdim=True)
            - 2 * vectors @ self.support.T
            + self.support.square().sum(1)
        )
        return (-self.width * squared).exp()

    def _exact(self, vectors: Tensor, labels: Tensor) -> None:
        from sklearn.svm import SVC

        points, targets = vectors.cpu().numpy(), labels.cpu().numpy()
        duals, biases = np.zeros((len(points), len(self.context.languages))), []
        for language in range(duals.shape[1]):
            machine = SVC(C=self.c, gamma=float(self.width), class_weight="balanced").fit(
                points, targets == language
            )
            duals[machine.support_, language] = machine.dual_coef_[0]
            biases.append(machine.intercept_[0])
        weight = vectors.new_tensor(duals)
        self.support, self.weight, self.bias = (
            vectors[weight.any(1)],
            weight[weight.any(1)],
            vectors.new_tensor(biases),
        )

    def _linear(self, vectors: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        from sklearn.svm import LinearSVC

        machine = LinearSVC(C=self.c, class_weight="balanced", random_state=0)
        with warnings.catch_warnings(action="ignore"):
            machine.fit(vectors.cpu().numpy(), labels.cpu().numpy())
        weight, bias = vectors.new_tensor(machine.coef_).T, vectors.new_tensor(machine.intercept_)
        if len(bias) == 1:  # two languages need one machine
            weight, bias = torch.cat([-weight, weight], dim=1), torch.cat([-bias, bias])
        return weight, bias
