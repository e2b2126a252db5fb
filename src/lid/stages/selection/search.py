"""Choose probes, and how to weigh them, by their scores on speakers that they were not fitted on."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from lid.numerics.optimise import balanced_weights
from lid.stages.selection.probes import BackEnd, Fitter, Part, Probe

Member = Probe | str  # a string names scores that need no fitting
_FIRST_RIDGE = 0.3  # at which the parts are compared; the best sets of them then try the others
_RIDGES: dict[BackEnd, tuple[float, ...]] = {"lda": (0.03, 0.1, 0.3, 1.0), "logistic": (0.003, 0.03)}
OFFSET_PENALTY = 1.0  # light, since a probe's bias against its small classes is large
_MIN_GAIN = 0.02  # of the loss, for a further member: smaller gains on the folds are mostly luck
_TOLERANCE = 1e-5  # of a loss; far below that gain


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

    def averaged(self, probe: Probe) -> tuple[Tensor, Tensor]:
        """Add the probe's scores, and give the mean of the folds' weights (features, classes) and biases.

        Fitting once more on all the clips would do worse. With few clips, the scale of the scores and their
        bias against small classes depend on how many there are, so the folds' calibration would not hold.
        """
        scores = self.vectors.new_zeros(len(self.labels), int(self.labels.max()) + 1)
        weights = []
        biases = []
        for fold in self.folds.unique():
            held = self.folds == fold
            weight, bias = Fitter(self.vectors, self.labels, ~held).weights(probe)
            scores[held] = self.vectors[held] @ weight + bias
            weights.append(weight)
            biases.append(bias)
        self.scores[probe] = scores
        return torch.stack(weights).mean(0), torch.stack(biases).mean(0)

    def accuracy(self, scores: Tensor) -> float:
        """The share of the clips for which ``scores`` (clips, classes) are right."""
        return float((scores.argmax(1) == self.labels).double().mean())

    def loss(self, *members: Member) -> float:
        """What candidates are compared by. Unlike accuracy, it does not jump with single clips."""
        return self.fused(members)[1]

    def fused(self, members: Sequence[Member]) -> tuple[list[float], float]:
        """The weights, none negative, that give the least class-balanced cross-entropy; and that loss.

        An offset for each class is fitted with them, as the calibration will do.
        """
        terms = np.stack([self.scores[member].double().cpu().numpy() for member in members], axis=2)
        terms -= terms.mean(1, keepdims=True)
        spreads = terms.std((0, 1)).clip(min=1e-12)
        terms /= spreads
        clips, classes, count = terms.shape
        # Targets stop just short of 0 and 1, so that a corpus with no errors gives finite weights.
        smoothing = 1 / (clips + 2)
        targets = (1 - smoothing) * np.eye(classes)[self.labels.cpu().numpy()] + smoothing / classes
        shares = balanced_weights(self.labels).cpu().numpy()[:, None]

        pull = OFFSET_PENALTY / clips

        def loss_and_gradient(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            weights, offsets = np.split(parameters, [count])
            log_posteriors = log_softmax(terms @ weights + offsets, axis=1)
            loss = -(shares * targets * log_posteriors).sum() + pull / 2 * offsets @ offsets
            errors = shares * (np.exp(log_posteriors) - targets)
            return loss, np.concatenate([np.tensordot(errors, terms), errors.sum(0) + pull * offsets])

        start = np.concatenate([np.full(count, 1 / count), np.zeros(classes)])
        bounds = [(0, None)] * count + [(None, None)] * classes
        best = minimize(loss_and_gradient, start, jac=True, bounds=bounds, tol=_TOLERANCE)
        return (best.x[:count] / spreads).tolist(), float(best.fun)


def alone(part: Part) -> Probe:
    """The probe by which a part is judged on its own."""
    return Probe((part,), "lda", _FIRST_RIDGE)


def candidates(
    trials: CrossValidation, parts: Sequence[Part], max_layers: int | None, back_ends: Sequence[BackEnd]
) -> list[Probe]:
    """Try every part alone, then the best layers together, then the back ends on the best of each kind."""
    singles = [alone(part) for part in parts]
    trials.run(singles)
    joined = [Probe(chosen, "lda", _FIRST_RIDGE) for chosen in _sets(trials, parts, max_layers)]
    trials.run(joined)
    screened = list(dict.fromkeys([*singles, *joined]))
    tuned = [
        Probe(probe.parts, back_end, ridge)
        for probe in _best_of_each_kind(trials, screened)
        if isinstance(probe, Probe)
        for back_end in back_ends
        for ridge in _RIDGES[back_end]
    ]
    trials.run(tuned)
    return [probe for probe in dict.fromkeys([*screened, *tuned]) if probe.back_end in back_ends]


def _sets(trials: CrossValidation, parts: Sequence[Part], max_layers: int | None) -> list[tuple[Part, ...]]:
    """The best 1, 2, 4... layers, under each pooling and under all of them."""
    layered = [part for part in parts if part.layer]
    losses = {part: trials.loss(alone(part)) for part in layered}
    layer_losses: dict[int, float] = defaultdict(float)
    for part, loss in losses.items():
        layer_losses[part.layer] += loss
    layers = sorted(layer_losses, key=layer_losses.__getitem__)[:max_layers]
    counts = sorted({min(2**power, len(layers)) for power in range(len(layers).bit_length() + 1)})
    poolings = dict.fromkeys(part.name for part in layered)
    sets = []
    for count in counts:
        pooled = tuple(part for part in layered if part.layer in layers[:count])
        sets.append(pooled)
        sets += [tuple(part for part in pooled if part.name == pooling) for pooling in poolings]
    return list(dict.fromkeys(sets))


def _best_of_each_kind(trials: CrossValidation, members: Sequence[Member]) -> list[Member]:
    """Probes are of one kind if they differ only in their layers and back end."""
    best: dict[object, Member] = {}
    for member in sorted(members, key=trials.loss):
        kind = frozenset(part.name for part in member.parts) if isinstance(member, Probe) else member
        best.setdefault(kind, member)
    return list(best.values())


def best_fusion(trials: CrossValidation, offered: Sequence[Member], most: int) -> list[Member]:
    """At most ``most`` members. Two weak ones may beat the best, so a fusion is grown from each kind."""

    def cost(members: list[Member]) -> float:
        return trials.loss(*members) * (1 + _MIN_GAIN) ** len(members)

    def grown(members: list[Member]) -> list[Member]:
        while len(members) < min(most, len(offered)):
            larger = min(([*members, other] for other in offered if other not in members), key=cost)
            if cost(larger) >= cost(members):
                break
            members = larger
        return members

    return min((grown([first]) for first in _best_of_each_kind(trials, offered)), key=cost)
