"""Multinomial i-vectors (JHU 2.2) and the subspace n-gram model (BUT 3.4): MAP ``z`` by Newton's method."""

from typing import Literal

import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Data, EmOnRows, Spec, Stage, Totals
from lid.numerics.cholesky import cholesky, solve
from lid.stages.ivector.weight_model import Backtracking, Local, WeightModel, ascend
from lid.support.devices import chunk_elements

_START_ITEMS = 5000
# The first subspace is kept small, since the deviations of rare events are mostly sampling noise.
_START_SCALE = 0.3
_MIN_DEVIATION = 0.3


class Occupancy(Stage):
    """An alignment's count of each unit, as one vector."""

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.context.input.units)}

    def forward(self, alignment: Batch) -> Batch:
        units, posteriors = (alignment.values * alignment.mask[..., None]).chunk(2, dim=2)
        counts = posteriors.new_zeros(len(alignment), self.context.input.units)
        return alignment.with_vectors(counts.scatter_add_(1, units.flatten(1).long(), posteriors.flatten(1)))


class MultinomialSubspace(EmOnRows):
    """A low-dimensional vector that explains a recording's counts of units or n-grams.

    If it uses the stage that made the count vectors, each of that stage's ``groups`` has its own softmax.

    Settings:
        rank: Size of the vector.
        passes: Training passes over the data.
        iterations: Newton steps in the search for each recording's vector.
        hessian: Whether those steps use the full Hessian, or its diagonal, which is cheaper at a high rank.
        penalty: Strength of the L2 penalty on the subspace.
    """

    cached = True

    def __init__(
        self,
        context: Context,
        *,
        rank: PositiveInt = 60,
        passes: PositiveInt = 8,
        iterations: PositiveInt = 6,
        hessian: Literal["full", "diagonal"] = "full",
        penalty: NonNegativeFloat = 1.0,
    ) -> None:
        super().__init__(context)
        self.rank = min(rank, context.input.dim)
        self.passes = passes
        self.iterations = iterations
        self.hessian = hessian
        self.model = WeightModel(penalty)
        self.search = Backtracking()

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.rank)}

    def start(self, data: Data) -> None:
        """Start from the principal axes of the counts' standardised deviations from the background."""
        counts = torch.cat([examples.inputs[0].vectors for examples in data.batches(_START_ITEMS)])
        parents = self.context.parents
        groups = parents[0].get_buffer("groups").clone() if parents else torch.zeros_like(counts[0]).long()
        subspace = counts.new_zeros(counts.shape[1], self.rank)
        self.model.start(counts.sum(0), groups.to(counts.device), subspace)
        expected = self.model.group_sums(counts) * self.model.log_background.exp()
        deviation = (expected.mean(0) + 1e-3).sqrt()
        rank = min(self.rank, len(counts))
        _, values, axes = torch.svd_lowrank((counts - expected) / deviation, q=rank, niter=4)
        shrunk_axes = _START_SCALE * axes * values / len(counts) ** 0.5
        self.model.subspace[:, :rank] = shrunk_axes / deviation.clamp(min=_MIN_DEVIATION)[:, None]

    def estimate(self, counts: Tensor) -> Local:
        """MAP ``z`` (batch, rank) and the log posterior (batch,) there."""

        def at(latent: Tensor) -> Local:
            value, gradient, expected = self.model.evaluate(counts, latent)
            value = value - latent.square().sum(1) / 2  # the prior N(0, I)
            gradient = gradient - latent
            if self.hessian == "diagonal":
                return value, gradient / (1 + self.model.diagonal_curvature(expected))
            curvature = self.model.curvature(expected) + torch.eye(self.rank, device=latent.device)
            return value, solve(cholesky(curvature), gradient)

        return ascend(at, counts.new_zeros(len(counts), self.rank), self.iterations)

    def rows(self, *inputs: Batch) -> tuple[Tensor, ...]:
        """Each item's counts."""
        return (inputs[0].vectors,)

    def rows_at_once(self) -> int:
        subspace = self.model.subspace
        return chunk_elements(subspace.device) // (
            len(subspace) * (self.rank if self.hessian == "full" else 8)
        )

    def forward(self, counts: Batch) -> Batch:
        latents = [self.estimate(chunk.double())[0] for chunk in counts.vectors.split(self.block)]
        return counts.with_vectors(torch.cat(latents).float())

    def new_totals(self) -> Totals:
        zero = self.model.subspace.new_zeros((), dtype=torch.float64)
        return self.model.new_totals() | {"objective": zero, "count": zero.clone()}

    def add_rows(self, totals: Totals, *rows: Tensor) -> None:
        counts = rows[0].double()
        latent, value = self.estimate(counts)
        self.model.accumulate(totals, counts, latent)
        totals["objective"] += value.sum()
        totals["count"] += counts.sum()

    def update(self, totals: Totals) -> float:
        objective = (totals["objective"] + self.model.log_prior()) / totals["count"]
        self.model.subspace = self.search.advance(objective, self.model.subspace, self.model.step(totals))
        return float(self.search.best)

    def finish(self, data: Data) -> None:
        self.model.subspace = self.search.settle()
