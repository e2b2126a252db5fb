"""The total variability model ``M(s) = M0 + T y(s)`` with ``y ~ N(0, I)`` (REL II-A).

With statistics and ``T`` whitened by each unit's covariance, the posterior of ``y`` has precision
``L = I + Σ_c N_c T_cᵀ T_c`` and mean ``L⁻¹ b``, where ``b = Tᵀ F``. That mean is the i-vector. EM raises
``(bᵀ L⁻¹ b - log|L|) / 2``, the part of the log-likelihood that depends on ``T``.
"""

import math

import torch
from pydantic import PositiveInt
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Data, EmOnRows, Spec, Totals
from lid.numerics.cholesky import cholesky, inverse, solve, solve_many
from lid.stages.ivector.background import Background
from lid.stages.ivector.gmm import MIN_COUNT, Covariance
from lid.stages.ivector.packed import pack, packed_size, unpack
from lid.support.devices import chunk_elements

_CPU_ROWS = 16
_BLOCK_COLUMNS = 512  # one block of every unit's TᵀT fits a CPU's cache; a GPU takes them whole


class TotalVariability(EmOnRows):
    """The i-vector extractor. Takes frames and their alignment, and gives one i-vector a recording.

    Settings:
        rank: Size of the i-vector.
        passes: EM passes over the training data.
        covariance: Whether each unit's statistics are whitened by a diagonal or a full covariance.
    """

    cached = True
    subspace: Tensor  # T: (units, features, rank)

    def __init__(
        self,
        context: Context,
        *,
        rank: PositiveInt = 200,
        passes: PositiveInt = 6,
        covariance: Covariance = "diagonal",
    ) -> None:
        super().__init__(context)
        self.rank = rank
        self.passes = passes
        self.background = Background(context.inputs[1].units, covariance)
        self.declare("subspace")
        self._grams: tuple[Tensor, Tensor] | None = None

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.rank)}

    @property
    def chunk(self) -> int:
        """How many matrices of (rank, rank) are handled at once."""
        return max(1, chunk_elements(self.subspace.device) // self.rank**2 >> self.halvings)

    def grams(self) -> Tensor:
        """Each unit's packed ``T_cᵀ T_c`` as (blocks, units, columns), kept until ``T`` is replaced."""
        if self._grams is None or self._grams[0] is not self.subspace:
            self._grams = None  # frees the old ones first: a gigabyte at the papers' size
            self._grams = (self.subspace, self._new_grams())
        return self._grams[1]

    def _new_grams(self) -> Tensor:
        size = packed_size(self.rank)
        units = len(self.subspace)
        columns = min(_BLOCK_COLUMNS, size) if self.subspace.is_cpu else size
        blocks = self.subspace.new_empty(math.ceil(size / columns), units, columns)
        for first in range(0, units, self.chunk):
            part = self.subspace[first : first + self.chunk]
            padded = torch.nn.functional.pad(pack(part.mT @ part), (0, -size % columns))
            blocks[:, first : first + self.chunk] = padded.unflatten(1, (-1, columns)).transpose(0, 1)
        return blocks

    def precision(self, blocks: Tensor) -> Tensor:
        """``L`` (count, rank, rank) from ``Σ_c N_c T_cᵀ T_c`` as (blocks, count, columns)."""
        matrices = unpack(blocks.transpose(0, 1).flatten(1)[:, : packed_size(self.rank)])
        matrices.diagonal(0, 1, 2).add_(1)
        return matrices

    def terms(self, zeroth: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
        """``L`` (batch, rank, rank) and ``b`` (batch, rank) from dense statistics, in float64."""
        linear = first.flatten(1) @ self.subspace.flatten(0, 1)
        return self.precision(zeroth @ self.grams()).double(), linear.double()

    def estimate(self, zeroth: Tensor, factor: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        """The i-vectors (batch, rank) and the objective (batch,) at them, less ``log|L| / 2``."""
        means = solve(factor, linear)
        return means, (means * linear).sum(1) / 2

    def extract(self, frames: Batch, alignment: Batch, weights: Tensor | None = None) -> Batch:
        """The i-vectors, with each frame counted by its ``weights`` (batch, frames) if those are given."""
        zeroth, first = self.background.dense(frames, alignment, weights)
        vectors = []
        for counts, sums in zip(zeroth.split(self.chunk), first.split(self.chunk)):
            precision, linear = self.terms(counts, sums)
            vectors.append(self.estimate(counts, cholesky(precision), linear)[0])
        return frames.with_vectors(torch.cat(vectors).float())

    def forward(self, frames: Batch, alignment: Batch) -> Batch:
        return self.extract(frames, alignment)

    def start(self, data: Data) -> None:
        self.background.fit(data, len(self.context.languages))
        means = self.background.means
        self.subspace = torch.randn(*means.shape, self.rank, device=means.device) * (0.1 / self.rank**0.5)

    def new_totals(self) -> Totals:
        units, dim, rank = self.subspace.shape
        shapes = {
            "weighted_second": (units, packed_size(rank)),  # Σ N_c E[y yᵀ]
            "cross": (units * dim, rank),  # Σ F E[y]ᵀ
            "second": (rank, rank),
            "counts": (units,),
            "items": (),
            "objective": (),
        }
        return {name: self.subspace.new_zeros(shape, dtype=torch.float64) for name, shape in shapes.items()}

    def rows(self, *inputs: Batch) -> tuple[Tensor, ...]:
        """Each item's dense statistics."""
        return self.background.dense(inputs[0], inputs[1])

    def rows_at_once(self) -> int:
        units, dim, rank = self.subspace.shape
        fitting = chunk_elements(self.subspace.device) // max(rank**2, units * dim)
        # A CPU is fastest on a few matrices, unless there are many units whose totals each block must update.
        return min(fitting, max(_CPU_ROWS, units // _CPU_ROWS)) if self.subspace.is_cpu else fitting

    def add_rows(self, totals: Totals, *rows: Tensor) -> None:
        self.add_statistics(totals, *rows)

    def add_statistics(self, totals: Totals, zeroth: Tensor, first: Tensor) -> Tensor:
        """The E step on dense statistics; returns the i-vectors."""
        precision, linear = self.terms(zeroth, first)
        factor = cholesky(precision)
        means, objective = self.estimate(zeroth, factor, linear)
        second = inverse(factor).addcmul_(means[:, :, None], means[:, None])
        totals["weighted_second"].addmm_(zeroth.T.double(), pack(second))
        totals["cross"].addmm_(first.flatten(1).T.double(), means)
        totals["second"] += second.sum(0)
        totals["counts"] += zeroth.sum(0)
        totals["items"] += len(zeroth)
        totals["objective"] += objective.sum() - factor.diagonal(0, 1, 2).log().sum()
        return means

    def update(self, totals: Totals) -> float:
        self.maximise(totals)
        # Minimum divergence: fold the i-vectors' spread into T, so that the prior is N(0, I) again.
        self.subspace = self.subspace @ torch.linalg.cholesky(totals["second"] / totals["items"]).float()
        return float(totals["objective"] / totals["counts"].sum())

    def maximise(self, totals: Totals) -> None:
        """``T_c = (Σ F_c E[y]ᵀ)(Σ N_c E[y yᵀ])⁻¹`` for the units that were seen."""
        subspace = self.subspace.clone()
        cross = totals["cross"].view(subspace.shape)
        seen = (totals["counts"] >= MIN_COUNT).nonzero()[:, 0]
        for units in seen.split(self.chunk):
            factor = cholesky(unpack(totals["weighted_second"][units]))
            subspace[units] = solve_many(factor, cross[units].mT).mT.float()
        self.subspace = subspace
