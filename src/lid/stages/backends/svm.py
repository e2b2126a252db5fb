"""One-versus-rest support vector machines, fitted by scikit-learn and applied in torch."""

import warnings
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Data, Spec
from lid.stages.backends.gaussian import MAX_ITEMS, LinearClassifier
from lid.stages.backends.transforms import gather

_MAX_ELEMENTS = 1 << 28  # of the matrix handed to scikit-learn
_MIN_EIGENVALUE = 1e-4  # of the landmarks' kernel matrix, which is nearly singular


class _Problem(NamedTuple):
    """What one machine is fitted on: these ``rows``, of which some are ``positive``."""

    rows: np.ndarray | slice
    positive: np.ndarray


class Svm(LinearClassifier):
    """One machine a language. An RBF machine is linear in its kernel values with the support vectors.

    Settings:
        kernel: ``rbf`` or ``linear``.
        c: The cost of a margin violation. Lower values regularise more.
        gamma: The RBF kernel's sharpness, relative to the inputs' total variance.
        exact_items: The exact RBF solver takes quadratic time, so above this many examples it gives way to
            Nyström's approximation.
        landmarks: The examples that this approximation is built on.
        by_source: One machine for each language and value of the manifest's ``source`` column, which ignores
            that language's other sources (L2F 3.1.3). ``calibration=gaussian`` maps them to languages.
    """

    reads_columns = ("source",)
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
        by_source: bool = False,
    ) -> None:
        super().__init__(context)
        self.kernel = kernel
        self.c = c
        self.gamma = gamma
        self.exact_items = exact_items
        self.landmarks = landmarks
        self.by_source = by_source
        self.declare("support", "width")

    @property
    def specs(self) -> dict[str, Spec]:
        """One score a machine."""
        return {MAIN: Spec(len(self.bias))} if self.by_source else super().specs

    def fit(self, data: Data) -> None:
        """On a sample, where the vectors are too many for memory."""
        limit = min(MAX_ITEMS, _MAX_ELEMENTS // self.context.input.dim)
        vectors, labels, items = gather(data, limit)
        sources = np.array(data.column("source"))[items.cpu().numpy()] if self.by_source else None
        problems = list(_problems(labels.cpu().numpy(), sources))
        variance = vectors.var(0, correction=0).sum().clamp(min=1e-12)
        if self.kernel == "linear":
            self._fit_linear(vectors, problems, variance.sqrt())
            return
        self.width = self.gamma / variance
        if len(vectors) <= self.exact_items:
            self._fit_exact(vectors, problems)
        else:
            self._fit_approximate(vectors, problems)

    def forward(self, vectors: Batch) -> Batch:
        """Each machine's decision value."""
        if self.kernel == "rbf":
            vectors = vectors.with_vectors(self._kernel(vectors.vectors))
        return super().forward(vectors)

    def _kernel(self, vectors: Tensor) -> Tensor:
        products = vectors @ self.support.T
        distances = vectors.square().sum(1, keepdim=True) - 2 * products + self.support.square().sum(1)
        return (-self.width * distances).exp()

    def _fit_linear(self, vectors: Tensor, problems: list[_Problem], deviation: Tensor) -> None:
        mean = vectors.mean(0)
        weight, bias = self._hyperplanes((vectors - mean) / deviation, problems)
        self.weight = weight / deviation
        self.bias = bias - mean @ self.weight

    def _fit_exact(self, vectors: Tensor, problems: list[_Problem]) -> None:
        from sklearn.svm import SVC

        points = vectors.cpu().numpy()
        numbers = np.arange(len(points))
        duals = np.zeros((len(points), len(problems)))
        biases = []
        for column, (rows, positive) in enumerate(problems):
            machine = SVC(C=self.c, gamma=float(self.width), class_weight="balanced")
            machine.fit(points[rows], positive)
            duals[numbers[rows][machine.support_], column] = machine.dual_coef_[0]
            biases.append(machine.intercept_[0])
        weight = vectors.new_tensor(duals)
        supporting = weight.any(1)
        self.support = vectors[supporting]
        self.weight = weight[supporting]
        self.bias = vectors.new_tensor(biases)

    def _fit_approximate(self, vectors: Tensor, problems: list[_Problem]) -> None:
        self.support = vectors[torch.randperm(len(vectors), device=vectors.device)[: self.landmarks]]
        values, axes = torch.linalg.eigh(self._kernel(self.support).double())
        inverse_root = (axes * values.clamp(min=_MIN_EIGENVALUE).rsqrt()).float()
        weight, self.bias = self._hyperplanes(self._kernel(vectors) @ inverse_root, problems)
        self.weight = inverse_root @ weight
        self.notes["approximated_with_landmarks"] = len(self.support)

    def _hyperplanes(self, vectors: Tensor, problems: list[_Problem]) -> tuple[Tensor, Tensor]:
        """The weights (features, machines) and biases (machines,) of linear machines."""
        from sklearn.svm import LinearSVC

        points = vectors.cpu().numpy()
        if self.by_source:
            tasks = [(problem.rows, problem.positive) for problem in problems]
        else:  # one call fits all languages, and copies the points once
            tasks = [(slice(None), np.argmax([problem.positive for problem in problems], axis=0))]
        machines = [LinearSVC(C=self.c, class_weight="balanced", random_state=0) for _ in tasks]
        with warnings.catch_warnings(action="ignore"):
            for machine, (rows, targets) in zip(machines, tasks):
                machine.fit(points[rows], targets)
        weight = vectors.new_tensor(np.concatenate([machine.coef_ for machine in machines])).T
        bias = vectors.new_tensor(np.concatenate([machine.intercept_ for machine in machines]))
        if len(bias) == 1:  # two languages need one machine
            return torch.cat([-weight, weight], dim=1), torch.cat([-bias, bias])
        return weight, bias


def _problems(labels: np.ndarray, sources: np.ndarray | None) -> Iterator[_Problem]:
    """One for each language, or for each language and source."""
    for language in np.unique(labels):
        own = labels == language
        if sources is None:
            yield _Problem(slice(None), own)
            continue
        for source in np.unique(sources[own]):
            rows = ~own | (sources == source)
            yield _Problem(rows, own[rows])
