"""GMM supervectors for the linear KL kernel (L2F 3.2.2).

MAP adaptation moves a mean by ``(F_c - N_c μ_c) / (N_c + r)``. Scaled by ``√w_c Σ_c^-½``, the dot product of
two such supervectors is the kernel.

In a short clip most units see a few frames, and that kernel all but ignores them. Divided by ``√(N_c + r)``
instead, every unit that was visited has about the same spread by chance, and so the same say.
"""

from typing import Literal

from pydantic import PositiveFloat
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Spec
from lid.stages.ivector.background import Background


class Supervector(ClosedForm):
    """The shifts of all the units' means towards a recording, as one long vector (L2F 3.2.2).

    Settings:
        relevance: The frames that a unit needs for its mean to move halfway.
        scaling: ``map`` is the paper's. ``root`` divides a unit's summed shift by the root of its count plus
            ``relevance``, which suits short clips.
    """

    cached = True

    def __init__(
        self,
        context: Context,
        *,
        relevance: PositiveFloat = 16.0,
        scaling: Literal["map", "root"] = "map",
    ) -> None:
        super().__init__(context)
        self.relevance = relevance
        self.scaling = scaling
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
        counts = zeroth + self.relevance
        scale = counts.rsqrt() if self.scaling == "root" else self.background.weights.sqrt() / counts
        return (first * scale[..., None]).flatten(1)
