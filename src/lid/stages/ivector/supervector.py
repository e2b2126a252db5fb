"""GMM supervectors for the linear KL kernel (L2F 3.2.2).

MAP adaptation moves a mean by ``(F_c - N_c μ_c) / (N_c + r)``. Scaled by ``√w_c Σ_c^-½``, the dot product of
two such supervectors is the kernel.
"""

from pydantic import PositiveFloat
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Spec
from lid.stages.ivector.background import Background


class Supervector(ClosedForm):
    """The shifts of all the units' means towards a recording, as one long vector (L2F 3.2.2).

    Settings:
        relevance: The frames that a unit needs for its mean to move halfway.
    """

    cached = True

    def __init__(self, context: Context, *, relevance: PositiveFloat = 16.0) -> None:
        super().__init__(context)
        self.relevance = relevance
        self.background = Background(context.inputs[1].units, "diagonal")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.background.units * self.context.input.dim)}

    def fit(self, data: Data) -> None:
        self.background.fit(data, len(self.context.languages))

    def forward(self, frames: Batch, alignment: Batch) -> Batch:
        return frames.with_vectors(self.shifts(*self.background.dense(frames, alignment)))

    def shifts(self, zeroth: Tensor, first: Tensor) -> Tensor:
        """(batch, units * features), from ``N`` (batch, units) and the centred and whitened ``F``."""
        scale = self.background.weights.sqrt() / (zeroth + self.relevance)
        return (first * scale[..., None]).flatten(1)
