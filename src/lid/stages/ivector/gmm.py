"""The universal background model: a Gaussian mixture, diagonal or full, fitted by EM.

A Gaussian's log density is linear in ``φ(x) = [1, x, x²]`` (for a full covariance, all products ``x_i x_j``),
and the statistics that EM needs are sums of that same ``φ``. A pass is therefore two matrix products a
chunk: ``φ W`` for the log densities and ``γᵀ φ`` for the statistics.
"""

import math
from collections.abc import Iterator
from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Data, EmOnRows, Share, Spec, Totals
from lid.numerics.cholesky import cholesky, inverse
from lid.numerics.products import product
from lid.stages.ivector.packed import pack, packed_size, unpack
from lid.stages.ivector.statistics import pruned_alignment
from lid.stages.ivector.tensor_cores import FLOAT32_FRAMES, moments_in_halves
from lid.support.devices import chunk_elements, is_out_of_memory
from lid.support.errors import LidError, first_line

Covariance = Literal["diagonal", "full"]
VARIANCE_FLOOR = 1e-3  # relative to the variance of all frames; stops a component collapsing onto a point
MIN_COUNT = 3.0  # a component with fewer frames keeps its mean and covariance
_MIN_LOG2_POSTERIOR = -58.0  # products of anything smaller become denormal, and many times slower
_CHUNK_ELEMENTS = {"cpu": 1 << 20, "gpu": 1 << 26}  # of posteriors; on a CPU they stay in its cache
_MIN_BLOCK_FRAMES = 4 * FLOAT32_FRAMES  # which repay working out the coefficients
_HALVES_TOLERANCE = 1e-3  # of the moments of a frame's component, on average
_START_FRAMES_PER_COMPONENT = 200
_START_PASSES = 3  # after each doubling of the components
_START_ITEMS = 2000


class Ubm(EmOnRows):
    """The universal background model: a Gaussian mixture over the frames of all languages.

    Its output is the alignment: each frame's likeliest components and their posteriors. The parameters
    describe frames standardised by ``centre`` and ``scale``, which keeps float32 accurate.

    Settings:
        components: Gaussians in the mixture.
        covariance: Whether each has a diagonal or a full covariance.
        passes: EM passes over all the training frames, after the mixture was grown on a sample.
        top: The most components that a frame is shared among.
        min_posterior: A component with less than this share of a frame is dropped from it.
    """

    cached = True
    centre: Tensor
    scale: Tensor
    weights: Tensor  # (components,)
    means: Tensor  # (components, features)
    covariances: Tensor  # (components, features) or (components, features, features)

    def __init__(
        self,
        context: Context,
        *,
        components: PositiveInt = 256,
        covariance: Covariance = "diagonal",
        passes: PositiveInt = 8,
        top: PositiveInt = 20,
        min_posterior: Share = 0.025,
    ) -> None:
        super().__init__(context)
        self.components = components
        self.covariance = covariance
        self.passes = passes
        self.top = min(top, components)
        self.min_posterior = min_posterior
        self.declare("centre", "scale", "weights", "means", "covariances")
        self.on_tensor_cores = False

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(2 * self.top, self.context.input.rate, self.components)}

    @property
    def _full(self) -> bool:
        return self.covariances.dim() == 3

    def start(self, data: Data) -> None:
        """Grow a diagonal mixture by splitting, on a sample of the frames."""
        self.on_tensor_cores = False
        frames = self._sample(data)
        if len(frames) < self.components:
            raise LidError(
                f"{len(frames)} frames cannot fit {self.components} Gaussians. Lower system.ubm.components."
            )
        self.centre = frames.mean(0)
        self.scale = frames.std(0, correction=0).clamp(min=1e-5)
        self.weights = frames.new_ones(1)
        self.means = torch.zeros_like(frames[:1])
        self.covariances = torch.ones_like(self.means)
        while len(self.weights) < self.components:
            self._split(min(len(self.weights), self.components - len(self.weights)))
            for _ in range(_START_PASSES):
                totals = self.new_totals()
                self.add_in_blocks(totals, frames)
                self.update(totals)
        if self.covariance == "full":
            self.covariances = torch.diag_embed(self.covariances)
        elif frames.is_cuda:
            self.try_tensor_cores(
                frames[torch.randperm(len(frames), device=frames.device)[:_MIN_BLOCK_FRAMES]]
            )

    def try_tensor_cores(self, frames: Tensor) -> None:
        """Use them for the E step from now on, if on (frames, features) they give what float32 does."""
        exact, in_halves = self.new_totals(), self.new_totals()
        self._add_in_float32(exact, frames)
        try:
            self._add_in_halves(in_halves, frames)
            moments = exact["moments"]
            errors = (in_halves["moments"] - moments).norm(dim=1) / moments.norm(dim=1).clamp(min=1e-30)
            error = float(errors @ moments[:, 0] / len(frames))
            problem = "" if error <= _HALVES_TOLERANCE else f"their moments are off by {error:.1e}"
        except RuntimeError as failure:  # as where this torch has no such product for the card
            if is_out_of_memory(failure):
                raise
            problem = first_line(failure)
        self.on_tensor_cores = not problem
        if problem:
            self.notes["without_tensor_cores"] = problem

    def _sample(self, data: Data) -> Tensor:
        """Random frames (frames, features), about as many from every item."""
        wanted = _START_FRAMES_PER_COMPONENT * self.components
        per_item = math.ceil(wanted / min(len(data), _START_ITEMS))
        sample = []
        for examples in data.batches(_START_ITEMS):
            batch = examples.inputs[0]
            frames = batch.values[batch.mask].float()
            shuffled = torch.randperm(len(frames), device=frames.device)
            sample.append(frames[shuffled[: per_item * len(batch)]])
        return torch.cat(sample)

    def new_totals(self) -> Totals:
        components, dim = self.means.shape
        terms = 1 + dim + (packed_size(dim) if self._full else dim)
        return {
            "moments": self.means.new_zeros(components, terms, dtype=torch.float64),
            "log_likelihood": self.means.new_zeros((), dtype=torch.float64),
        }

    def rows(self, *inputs: Batch) -> tuple[Tensor, ...]:
        """The real frames (frames, features)."""
        return (inputs[0].values[inputs[0].mask],)

    def rows_at_once(self) -> int:
        components, dim = self.means.shape
        frames = chunk_elements(self.means.device) // max(components, 8 * dim)  # φ is held in several forms
        return max(_MIN_BLOCK_FRAMES, frames - frames % FLOAT32_FRAMES)

    def add_rows(self, totals: Totals, *rows: Tensor) -> None:
        add = self._add_in_halves if self.on_tensor_cores else self._add_in_float32
        add(totals, *rows)

    def _add_in_halves(self, totals: Totals, frames: Tensor) -> None:
        broadest = self.covariances.log().sum(1).argmax()[None]
        moments, log_likelihood = moments_in_halves(self.expanded(frames), self.coefficients(), broadest)
        totals["moments"] += moments
        totals["log_likelihood"] += log_likelihood

    def _add_in_float32(self, totals: Totals, frames: Tensor) -> None:
        """It works in bits, since ``exp2`` is the faster exponential."""
        coefficients = self.coefficients(1 / math.log(2))
        for block in frames.split(max(FLOAT32_FRAMES, self._chunk_frames())):
            moments = torch.zeros_like(coefficients)
            for expanded, scores in self._log_densities(block, coefficients):
                peak = scores.amax(1, keepdim=True)
                densities = scores.sub_(peak).clamp_(min=_MIN_LOG2_POSTERIOR).exp2_()
                mass = densities.sum(1, keepdim=True)
                # Dividing the narrow φ by the mass is cheaper than normalising the wide posteriors.
                moments += product(expanded.div_(mass).T, densities)
                totals["log_likelihood"] += (peak + mass.log2()).sum(dtype=torch.float64) * math.log(2)
            totals["moments"] += moments.T

    def update(self, totals: Totals) -> float:
        moments = totals["moments"]
        dim = self.means.shape[1]
        counts = moments[:, 0]
        live = counts >= MIN_COUNT
        means, second = (moments[live, 1:] / counts[live, None]).tensor_split([dim], dim=1)
        self.means[live] = means.float()
        self.covariances[live] = floored_covariances(means, second, self._full).float()
        self.weights = (counts / counts.sum()).clamp(min=1e-12).float()
        return float(totals["log_likelihood"] / counts.sum() - self.scale.log().sum())

    def forward(self, frames: Batch) -> Batch:
        chunks = self._log_densities(frames.values[frames.mask], self.coefficients())
        kept = [self.alignment(scores) for _, scores in chunks]
        values = self.means.new_zeros(*frames.mask.shape, 2 * self.top)
        values[frames.mask] = torch.cat(kept)
        return frames.with_values(values)

    def alignment(self, log_densities: Tensor) -> Tensor:
        """(frames, components) to the likeliest components and their posteriors (frames, 2 * top)."""
        best, units = log_densities.topk(self.top, dim=1)
        return pruned_alignment(units, best.softmax(1), self.min_posterior)

    def expanded(self, frames: Tensor) -> Tensor:
        """``φ`` (frames, terms) of the standardised (frames, features)."""
        return expand((frames - self.centre) / self.scale, self._full)

    def _chunk_frames(self) -> int:
        budget = _CHUNK_ELEMENTS["cpu" if self.means.is_cpu else "gpu"]
        return max(64, budget // max(len(self.means), 256))

    def _log_densities(self, frames: Tensor, coefficients: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Chunks of ``φ`` (frames, terms) and weighted log densities (frames, components)."""
        for chunk in frames.split(self._chunk_frames()):
            expanded = self.expanded(chunk)
            yield expanded, product(expanded, coefficients)

    def coefficients(self, factor: float = 1.0) -> Tensor:
        """``W`` (terms, components), times ``factor``."""
        means = self.means.double()
        covariances = self.covariances.double()
        if self._full:
            root = cholesky(covariances)
            precision = inverse(root)
            log_det = 2 * root.diagonal(0, 1, 2).log().sum(1)
            linear = (precision @ means[..., None])[..., 0]
            # A triangle holds each product off the diagonal once, so those count double.
            quadratic = pack(0.5 * torch.diag_embed(precision.diagonal(0, 1, 2)) - precision)
        else:
            log_det = covariances.log().sum(1)
            linear = means / covariances
            quadratic = -0.5 / covariances
        normaliser = log_det + (linear * means).sum(1) + means.shape[1] * math.log(math.tau)
        constant = self.weights.log() - normaliser / 2
        return torch.cat([constant[:, None], linear, quadratic], dim=1).mul(factor).T.float().contiguous()

    def _split(self, count: int) -> None:
        """Make two of each of the ``count`` heaviest components, a little to either side of it."""
        heaviest = self.weights.topk(count).indices
        nudge = 0.2 * self.covariances[heaviest].sqrt() * torch.randn_like(self.means[heaviest])
        self.weights[heaviest] /= 2
        self.means[heaviest] -= nudge
        self.weights = torch.cat([self.weights, self.weights[heaviest]])
        self.means = torch.cat([self.means, self.means[heaviest] + 2 * nudge])
        self.covariances = torch.cat([self.covariances, self.covariances[heaviest]])


def expand(frames: Tensor, full: bool) -> Tensor:
    """``φ``: (frames, features) to (frames, terms)."""
    products = pack(frames[:, :, None] * frames[:, None]) if full else frames.square()
    return torch.cat([torch.ones_like(frames[:, :1]), frames, products], dim=1)


def floored_covariances(means: Tensor, second: Tensor, full: bool) -> Tensor:
    """From second moments. Clamping eigenvalues is the most likely estimate that respects the floor."""
    if not full:
        return (second - means.square()).clamp(min=VARIANCE_FLOOR)
    covariances = unpack(second) - means[:, :, None] * means[:, None]
    # A Cholesky factor shows far more cheaply that all of a matrix's eigenvalues lie above the floor.
    floor = VARIANCE_FLOOR * torch.eye(means.shape[1], dtype=means.dtype, device=means.device)
    too_narrow = torch.linalg.cholesky_ex(covariances - floor).info.nonzero()[:, 0]
    if len(too_narrow):
        values, vectors = torch.linalg.eigh(covariances[too_narrow])
        covariances[too_narrow] = vectors * values.clamp(min=VARIANCE_FLOOR)[:, None] @ vectors.mT
    return covariances
