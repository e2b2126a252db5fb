"""A linear bottleneck for wide encoder frames."""

from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Share, Spec
from lid.numerics.moments import Moments, discriminants, principal_axes
from lid.numerics.windows import Windows

_SAMPLE_ITEMS = 5000


class Projection(ClosedForm):
    """To ``dim`` dimensions of unit variance; a ``dim`` of None leaves the frames whole.

    ``pca`` keeps the largest variance, which is mostly phonetic. ``discriminant`` first takes the LDA
    directions of 1 s means, where the language lies, and fills up with the principal axes of the rest.
    """

    cached = True
    mean: Tensor
    matrix: Tensor

    def __init__(
        self,
        context: Context,
        *,
        dim: PositiveInt | None = 80,
        method: Literal["pca", "discriminant"] = "discriminant",
        shrinkage: Share = 0.1,
    ) -> None:
        super().__init__(context)
        self.whole, self.method, self.shrinkage = dim is None, method, shrinkage
        self.dim = min(dim or context.input.dim, context.input.dim)
        self.declare("mean", "matrix")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.dim, self.context.input.rate)}

    def fit(self, data: Data) -> None:
        if self.whole:
            return
        classes = len(self.context.languages)
        frames = Moments.of_steps(data, classes, _SAMPLE_ITEMS)
        covariance, leading = frames.total, frames.total[:, :0]
        if self.method == "discriminant":
            second = Windows.of(self.context.input, 1.0, 1.0)
            means = ((second.means(batch.inputs[0]), batch.labels) for batch in data.batches(_SAMPLE_ITEMS))
            moments = Moments(((x.values[x.mask], y.repeat_interleave(x.lengths)) for x, y in means), classes)
            leading = discriminants(moments, min(classes - 1, self.dim), self.shrinkage)
            # What the discriminants already predict of a frame is taken out before the PCA.
            explained = covariance @ leading @ torch.linalg.pinv(leading.T @ covariance @ leading)
            residual = torch.eye(len(covariance), device=leading.device) - leading @ explained.T
            axes = (
                residual @ principal_axes(residual.T @ covariance @ residual, self.dim - leading.shape[1])[1]
            )
        else:
            axes = principal_axes(covariance, self.dim)[1]
        matrix = torch.cat([leading, axes], dim=1)
        deviation = (matrix.T @ covariance @ matrix).diagonal().clamp(min=1e-8).sqrt()
        self.mean, self.matrix = frames.mean.float(), (matrix / deviation).float()

    def forward(self, frames: Batch) -> Batch:
        values = frames.values.float()
        return frames.with_values(values if self.whole else (values - self.mean) @ self.matrix)
