"""Choose probes, and how to weigh them, by their scores on speakers that they were not fitted on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from lid.numerics.optimise import balanced_weights
from lid.stages.selection.probes import BackEnd, Fitter, Part, Probe

Member = Probe | str  # a string names scores that need no fitting
_FIRST_RIDGE = 0.3  # at which the parts are compared; the best sets of them then try the others
_RIDGES: dict[BackEnd, tuple[float, ...]] = {"lda": (0.03, 0.1, 0.3, 1.0), "logistic": (0.003, 0.03)}
_TUNED_SETS = 2
_MIN_GAIN = 0.02  # of the loss, for a further member: smaller gains on the folds are mostly luck


@dataclass
class CrossValidation:
    """Of ``vectors`` (clips, features), whose ``labels`` and ``folds`` are (clips,).

    ``scores`` holds the out-of-fold scores (clips, classes) of every member that has been tried.
    """

    vectors: Tensor
    labels: Tensor
    folds: Tensor
    scores: dict[Member, Tensor] = field(default_factory=dict)

    def run(self, members: Iterable[Member]) -> None:
        """Add the scores of those that have none."""
        probes = [probe for probe in members if isinstance(probe, Probe) and probe not in self.scores]
        shape = len(self.labels), int(self.labels.max()) + 1
        found = {probe: self.vectors.new_zeros(shape) for probe in probes}
        for fold in self.folds.unique():
            held = self.folds == fold
            fitter = Fitter(self.vectors, self.labels, ~held)
            for probe, scores in found.items():
                scores[held] = fitter.held_out_scores(probe)
        self.scores.update(found.items())

    def accuracy(self, scores: Tensor) -> float:
        """The share of the clips for which ``scores`` (clips, classes) are right."""
        return float((scores.argmax(1) == self.labels).double().mean())

    def loss(self, *members: Member) -> float:
        """What candidates are compared by. Unlike accuracy, it does not jump with single clips."""
        return self.fused(members)[1]

    def fused(self, members: Sequence[Member]) -> tuple[list[float], float]:
        """The weights, none negative, that give the least class-balanced cross-entropy; and that loss."""
        terms = np.stack([self.scores[member].double().cpu().numpy() for member in members], axis=2)
        terms -= terms.mean(1, keepdims=True)
        spreads = terms.std((0, 1)).clip(min=1e-12)
        terms /= spreads
        clips, classes, _ = terms.shape
        # Targets stop just short of 0 and 1, so that a corpus with no errors gives finite weights.
        smoothing = 1 / (clips + 2)
        targets = (1 - smoothing) * np.eye(classes)[self.labels.cpu().numpy()] + smoothing / classes
        shares = balanced_weights(self.labels).cpu().numpy()[:, None]

        def loss_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
            log_posteriors = log_softmax(terms @ weights, axis=1)
            errors = shares * (np.exp(log_posteriors) - targets)
            return -(shares * targets * log_posteriors).sum(), np.tensordot(errors, terms)

        start = np.full(len(members), 1 / len(members))
        best = minimize(loss_and_gradient, start, jac=True, bounds=[(0, None)] * len(members))
        return (best.x / spreads).tolist(), float(best.fun)


def alone(part: Part) -> Probe:
    """The probe by which a part is judged on its own."""
    return Probe((part,), "lda", _FIRST_RIDGE)


def candidates(
    trials: CrossValidation, parts: Sequence[Part], max_layers: int | None, back_ends: Sequence[BackEnd]
) -> list[Probe]:
    """Try every part alone, then the best layers together, then the back ends on the best of those."""
    singles = [alone(part) for part in parts]
    trials.run(singles)
    joined = [Probe(chosen, "lda", _FIRST_RIDGE) for chosen in _sets(trials, parts, max_layers)]
    trials.run(joined)
    screened = list(dict.fromkeys([*singles, *joined]))
    tuned = [
        Probe(probe.parts, back_end, ridge)
        for probe in sorted(screened, key=trials.loss)[:_TUNED_SETS]
        for back_end in back_ends
        for ridge in _RIDGES[back_end]
    ]
    trials.run(tuned)
    return [probe for probe in dict.fromkeys([*screened, *tuned]) if probe.back_end in back_ends]


def _sets(trials: CrossValidation, parts: Sequence[Part], max_layers: int | None) -> list[tuple[Part, ...]]:
    """The best 1, 2, 4... layers, under each pooling and under all; each with the other parts and without."""
    layered = [part for part in parts if part.layer]
    others = tuple(part for part in parts if not part.layer)
    ranked = sorted(layered, key=lambda part: trials.loss(alone(part)))
    layers = list(dict.fromkeys(part.layer for part in ranked))[:max_layers]
    counts = sorted({min(2**power, len(layers)) for power in range(len(layers).bit_length() + 1)})
    sets = []
    for count in counts:
        pooled = tuple(part for part in layered if part.layer in layers[:count])
        by_best_pooling = tuple(part for part in pooled if part.name == ranked[0].name)
        sets += [pooled, by_best_pooling, pooled + others]
    return list(dict.fromkeys(sets))


def best_fusion(trials: CrossValidation, offered: Sequence[Member], most: int) -> list[Member]:
    """Start from the best, and add the member that helps most for as long as one helps enough."""
    chosen: list[Member] = []
    loss = np.inf
    while len(chosen) < min(most, len(offered)):
        losses = {member: trials.loss(*chosen, member) for member in offered if member not in chosen}
        best = min(losses, key=losses.__getitem__)
        if losses[best] > (1 - _MIN_GAIN) * loss:
            break
        chosen.append(best)
        loss = losses[best]
    return chosen
