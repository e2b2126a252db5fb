"""A linear bottleneck for wide encoder frames."""

from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Share, Spec
from lid.numerics.moments import Moments, discriminants, labelled_steps, principal_axes
from lid.numerics.windows import Windows

_SAMPLE_ITEMS = 5000
_MIN_VARIANCE = 1e-5  # of the mean variance: less is the rounding of the frames


class Projection(ClosedForm):
    """Projects wide frames to a few dimensions of unit variance.

    Settings:
        dim: Dimensions kept; null leaves the frames whole.
        method: pca keeps the largest variance, which is mostly phonetic. discriminant first takes the LDA
            directions of 1 s means, where the language lies, and fills up with the principal axes of the
            rest.
        shrinkage: How far that LDA pulls its within-language covariance towards the diagonal, from 0 to 1.
    """

    cached = True
    mean: Tensor  # (features,)
    matrix: Tensor  # (features, dim)

    def __init__(
        self,
        context: Context,
        *,
        dim: PositiveInt | None = 80,
        method: Literal["pca", "discriminant"] = "discriminant",
        shrinkage: Share = 0.1,
    ) -> None:
        super().__init__(context)
        self.whole = dim is None
        self.method = method
        self.shrinkage = shrinkage
        self.dim = min(dim or context.input.dim, context.input.dim)
        self.declare("mean", "matrix")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.dim, self.context.input.rate)}

    def fit(self, data: Data) -> None:
        if self.whole:
            return
        frames = Moments.of_steps(data, len(self.context.languages), _SAMPLE_ITEMS)
        covariance = frames.total
        if self.method == "discriminant":
            leading = self._discriminants(data)
            matrix = torch.cat([leading, _remaining_axes(covariance, leading, self.dim)], dim=1)
        else:
            matrix = principal_axes(covariance, self.dim)[1].contiguous()
        variance = (matrix.T @ covariance @ matrix).diagonal()
        # Layer normalisation leaves one direction empty, and whitening that would only magnify noise.
        varies = variance > _MIN_VARIANCE * covariance.diagonal().mean() * matrix.square().sum(0)
        self.mean = frames.mean.float()
        self.matrix = (matrix * varies / variance.clamp(min=1e-8).sqrt()).float()

    def _discriminants(self, data: Data) -> Tensor:
        """(features, at most languages - 1), from the mean of each second."""
        classes = len(self.context.languages)
        seconds = Windows.of(self.context.input, window_seconds=1.0, hop_seconds=1.0)
        means = (
            labelled_steps(seconds.means(examples.inputs[0]), examples.labels)
            for examples in data.batches(_SAMPLE_ITEMS)
        )
        return discriminants(Moments(means, classes), min(classes - 1, self.dim), self.shrinkage)

    def forward(self, frames: Batch) -> Batch:
        values = frames.values.float()
        return frames.with_values(values if self.whole else (values - self.mean) @ self.matrix)


def _remaining_axes(covariance: Tensor, leading: Tensor, dim: int) -> Tensor:
    """The principal axes of what the ``leading`` directions do not predict, to make ``dim`` in all."""
    explained = covariance @ leading @ torch.linalg.pinv(leading.T @ covariance @ leading)
    residual = torch.eye(len(covariance), device=leading.device) - leading @ explained.T
    _, axes = principal_axes(residual.T @ covariance @ residual, dim - leading.shape[1])
    return residual @ axes
