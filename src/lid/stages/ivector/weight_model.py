"""Counts explained by a subspace: ``w = softmax(log w0 + Tw z)`` (JHU eq. 2).

The softmax runs within groups: one group for unit counts, one per history for n-grams. With counts ``n``,
group totals ``N`` and ``log p = Σ n log w``, the gradient in ``z`` is ``Twᵀ (n - N w)`` and the negative
Hessian is ``Σ_groups N Twᵀ (diag(w) - w wᵀ) Tw``.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from lid.core.stage import Totals

_MAX_LOGIT_STEP = 1.0  # RMS change of one event's logit in one update
_PSEUDO_COUNT = 0.1  # added to every event, so that none has a probability of zero


class WeightModel(nn.Module):
    """Counts are (batch, events) and ``z`` is (batch, rank); the subspace has an L2 ``penalty``."""

    groups: Tensor  # (events,)
    log_background: Tensor  # (events,)
    subspace: Tensor  # Tw: (events, rank)

    def __init__(self, penalty: float) -> None:
        super().__init__()
        self.penalty = penalty
        for name in ("groups", "log_background", "subspace"):
            self.register_buffer(name, torch.empty(0))
        self._counted: tuple[Tensor, int] | None = None

    @property
    def group_count(self) -> int:
        """Read from the device once, until ``groups`` is replaced."""
        if self._counted is None or self._counted[0] is not self.groups:
            self._counted = (self.groups, int(self.groups.max()) + 1)
        return self._counted[1]

    def start(self, counts: Tensor, groups: Tensor, subspace: Tensor) -> None:
        """``counts`` (events,) are those of the whole training set."""
        self.groups = groups
        self.subspace = subspace
        smoothed = counts[None].double() + _PSEUDO_COUNT
        self.log_background = (smoothed / self.group_sums(smoothed))[0].log().float()

    def group_sums(self, values: Tensor) -> Tensor:
        """For each event, the sum over its group."""
        sums = values.new_zeros(len(values), self.group_count).index_add_(1, self.groups, values)
        return sums.index_select(1, self.groups)

    def log_weights(self, latent: Tensor) -> Tensor:
        """``log w`` (batch, events)."""
        logits = self.log_background + latent @ self.subspace.to(latent.dtype).T
        logits = logits - logits.detach().amax(1, keepdim=True)
        return logits - self.group_sums(logits.exp()).clamp(min=1e-300).log()

    def evaluate(self, counts: Tensor, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``log p`` relative to the background (batch,), its gradient, and the expected counts ``N w``."""
        log_weights = self.log_weights(latent)
        expected = self.group_sums(counts) * log_weights.exp()
        value = (counts * (log_weights - self.log_background)).sum(1)
        return value, (counts - expected) @ self.subspace.to(latent.dtype), expected

    def curvature(self, expected: Tensor) -> Tensor:
        """The negative Hessian (batch, rank, rank)."""
        subspace = self.subspace.to(expected.dtype)
        weighted = expected[..., None] * subspace
        sums = weighted.new_zeros(len(expected), self.group_count, subspace.shape[1])
        group_roots = self.group_sums(expected).clamp(min=1e-30).sqrt()
        sums.index_add_(1, self.groups, weighted / group_roots[..., None])
        return weighted.mT @ subspace - sums.mT @ sums

    def diagonal_curvature(self, expected: Tensor) -> Tensor:
        """(batch, rank): the diagonal of the first term, an upper bound on the Hessian's own."""
        return expected @ self.subspace.to(expected.dtype).square()

    def new_totals(self) -> Totals:
        """Zeroed statistics for ``step``."""
        events, rank = self.subspace.shape
        shapes = {"gradient": (events, rank), "event_mass": (events,), "latent_spread": (rank, rank)}
        return {name: self.subspace.new_zeros(shape, dtype=torch.float64) for name, shape in shapes.items()}

    def accumulate(self, totals: Totals, counts: Tensor, latent: Tensor) -> None:
        """Add a batch, with its estimates of ``z``, to ``totals``."""
        expected = self.evaluate(counts, latent)[2]
        totals["gradient"].addmm_((counts - expected).T, latent)
        mass = torch.maximum(counts, expected)
        totals["event_mass"] += mass.sum(0)
        totals["latent_spread"].addmm_(latent.T * mass.sum(1), latent)

    def log_prior(self) -> Tensor:
        """What the penalty takes from the objective."""
        return -self.penalty / 2 * self.subspace.double().square().sum()

    def step(self, totals: Totals) -> Tensor:
        """A Newton step for ``Tw``. Every event's Hessian is taken as its mass times one shared matrix."""
        spread, axes = torch.linalg.eigh(totals["latent_spread"] / totals["event_mass"].sum())
        spread = spread.clamp(min=0)
        gradient = (totals["gradient"] - self.penalty * self.subspace) @ axes
        step = gradient / (totals["event_mass"][:, None] * spread + self.penalty + 1e-6)
        logit_change = (step.square() * spread).sum(1, keepdim=True).sqrt()
        limited = step * (_MAX_LOGIT_STEP / logit_change.clamp(min=_MAX_LOGIT_STEP))
        return (limited @ axes.T).float()


Local = tuple[Tensor, Tensor]


def ascend(at: Callable[[Tensor], Local], start: Tensor, iterations: int) -> Local:
    """Maximise a batch of concave functions; ``at(z)`` gives the values and the Newton directions.

    An item's step grows while it helps, and is taken back and halved when it does not (JHU 2.3).
    """
    latent = start
    value, direction = at(start)
    step = torch.ones_like(value)
    for _ in range(iterations):
        trial = latent + step[:, None] * direction
        trial_value, trial_direction = at(trial)
        better = trial_value >= value
        latent = torch.where(better[:, None], trial, latent)
        direction = torch.where(better[:, None], trial_direction, direction)
        value = torch.where(better, trial_value, value)
        step = torch.where(better, (step * 1.5).clamp(max=1), step / 2)
    return latent, value


class Backtracking(nn.Module):
    """Keeps an EM-like update from lowering its objective: a step that did is halved and tried again."""

    best: Tensor  # the highest objective so far
    origin: Tensor  # the subspace that reached it
    step: Tensor  # what is being tried from there

    def __init__(self) -> None:
        super().__init__()
        for name in ("best", "origin", "step"):
            self.register_buffer(name, torch.empty(0))

    def advance(self, objective: Tensor, subspace: Tensor, step: Tensor) -> Tensor:
        """The next subspace to try, given the ``objective`` that ``subspace`` reached."""
        if self.best.numel() and objective < self.best:
            self.step = self.step / 2
        else:
            self.best = objective.clone()
            self.origin = subspace
            self.step = step
        return self.origin + self.step

    def settle(self) -> Tensor:
        """The best subspace that was measured. Frees the rest."""
        origin = self.origin
        for name in ("best", "origin", "step"):
            setattr(self, name, origin.new_empty(0))
        return origin
