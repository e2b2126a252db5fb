"""Joint i-vectors: one ``z`` for the means, ``m = m0 + Tm z``, and the weights, ``softmax(log w0 + Tw z)``.

As in JHU 2.3, the search starts at the acoustic i-vector and takes adaptive steps with a diagonal Hessian,
and training starts with ``Tw = 0``.
"""

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from lid.core.stage import Context, Data, Totals
from lid.numerics.cholesky import solve
from lid.stages.ivector.gmm import Covariance
from lid.stages.ivector.total_variability import TotalVariability
from lid.stages.ivector.weight_model import Backtracking, Local, WeightModel, ascend


class JointSubspace(TotalVariability):
    """One i-vector that explains both the means and the weights of the units (JHU 2.3).

    It uses a fitted i-vector stage, which gives its rank and the start of ``Tm``.

    Settings:
        passes: Training passes over the data.
        iterations: Steps in the search for each recording's i-vector.
        penalty: Strength of the L2 penalty on the weights' subspace.
        count_scale: The weight of the counts' evidence against that of the means.
    """

    def __init__(
        self,
        context: Context,
        *,
        passes: PositiveInt = 5,
        iterations: PositiveInt = 10,
        penalty: NonNegativeFloat = 1.0,
        count_scale: PositiveFloat = 1.0,
    ) -> None:
        acoustic = context.parent(TotalVariability)
        covariance: Covariance = "full" if acoustic.background.full else "diagonal"
        super().__init__(context, rank=acoustic.rank, passes=passes, covariance=covariance)
        self.iterations = iterations
        self.count_scale = count_scale
        self.model = WeightModel(penalty)
        self.search = Backtracking()

    def start(self, data: Data) -> None:
        acoustic = self.context.parent(TotalVariability)
        inherited = {name: value.clone() for name, value in acoustic.state_dict().items()}
        self.restore(self.state_dict() | inherited)
        weights = self.background.weights
        counts = weights * 1e9  # so many that the smoothing of counts leaves the weights as they are
        one_group = torch.zeros_like(weights).long()
        self.model.start(counts, one_group, subspace=weights.new_zeros(len(weights), self.rank))

    def local(
        self, counts: Tensor, factor: Tensor, linear: Tensor, latent: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The log posterior (batch,), its gradient and its diagonal curvature (batch, rank) at ``latent``."""
        value, gradient, expected = self.model.evaluate(counts, latent)
        pulled = (factor @ (factor.mT @ latent[..., None]))[..., 0]  # L z
        value = value + (latent * (linear - pulled / 2)).sum(1)
        return value, gradient + linear - pulled, self.model.diagonal_curvature(expected)

    def estimate(self, zeroth: Tensor, factor: Tensor, linear: Tensor) -> Local:
        counts = zeroth.double() * self.count_scale
        diagonal = factor.square().sum(2)  # of the acoustic precision L

        def at(latent: Tensor) -> Local:
            value, gradient, curvature = self.local(counts, factor, linear, latent)
            return value, gradient / (diagonal + curvature)

        return ascend(at, solve(factor, linear), self.iterations)

    def new_totals(self) -> Totals:
        return super().new_totals() | self.model.new_totals()

    def add_statistics(self, totals: Totals, zeroth: Tensor, first: Tensor) -> Tensor:
        latent = super().add_statistics(totals, zeroth, first)
        self.model.accumulate(totals, zeroth.double() * self.count_scale, latent)
        return latent

    def update(self, totals: Totals) -> float:
        objective = (totals["objective"] + self.model.log_prior()) / totals["counts"].sum()
        before = self._stacked()
        self.maximise(totals)
        self.model.subspace = self.model.subspace + self.model.step(totals)
        self._unstack(self.search.advance(objective, before, self._stacked() - before))
        return float(self.search.best)

    def finish(self, data: Data) -> None:
        self._unstack(self.search.settle())

    def _stacked(self) -> Tensor:
        """``Tm`` and ``Tw`` as one tensor (units, features + 1, rank), so that they step back together."""
        return torch.cat([self.subspace, self.model.subspace[:, None]], dim=1)

    def _unstack(self, stacked: Tensor) -> None:
        self.subspace = stacked[:, :-1].contiguous()
        self.model.subspace = stacked[:, -1].contiguous()
