"""NIST's detection costs and their companions, from log-likelihoods and a key.

The detection score of language t is ``llr_t = l_t - log mean_{j≠t} exp(l_j)``. Rates are per true language.
Every metric takes per-trial weights, which serve both the bootstrap and breakdowns by group.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import log_softmax

BETAS = (1, 9)
HEADLINE = ("accuracy", "balanced_accuracy", "cprimary", "min_cprimary", "cavg", "eer", "cross_entropy")
_P_TARGET = 0.5
_P_OUT_OF_SET = 0.2
_RELIABILITY_BINS = 10


def log_sum_of_others(scores: np.ndarray) -> np.ndarray:
    """(trials, languages): ``log Σ_{j≠t} exp(l_j)``, with no subtraction that could cancel."""
    nothing = np.full((len(scores), 1), -np.inf)
    before = np.logaddexp.accumulate(np.hstack([nothing, scores[:, :-1]]), axis=1)
    after = np.logaddexp.accumulate(np.hstack([nothing, scores[:, :0:-1]]), axis=1)[:, ::-1]
    return np.logaddexp(before, after)


def detection_scores(scores: np.ndarray) -> np.ndarray:
    """(trials, languages): the LLRs, rounded so that equal scores stay tied."""
    scores = scores - scores.max(1, keepdims=True)
    return np.round(scores - log_sum_of_others(scores) + np.log(scores.shape[1] - 1), 12)


def _sorted_runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ascending order, and where in it each run of equal values starts."""
    order = np.argsort(values, kind="stable")
    return order, np.flatnonzero(np.diff(values[order], prepend=-np.inf))


@dataclass(frozen=True)
class Trials:
    """Closed-set ``scores`` (trials, languages) with the column of each trial's true language.

    Costs are averaged over the languages that have trials. The other columns still compete in the LLRs.
    """

    scores: np.ndarray
    labels: np.ndarray

    @cached_property
    def present(self) -> np.ndarray:
        """The columns that have trials."""
        return np.unique(self.labels)

    @cached_property
    def llrs(self) -> np.ndarray:
        """(trials, present languages)."""
        return detection_scores(self.scores)[:, self.present]

    @cached_property
    def targets(self) -> np.ndarray:
        """(trials, present languages), true for each trial's own language."""
        return self.labels[:, None] == self.present

    @cached_property
    def log_posteriors(self) -> np.ndarray:
        """(trials, languages), under equal priors."""
        return log_softmax(self.scores, axis=1)

    @cached_property
    def decisions(self) -> np.ndarray:
        """The best column, or -1 where all are equal: no answer must not count as the first language."""
        return np.where(np.ptp(self.scores, axis=1) > 0, self.scores.argmax(1), -1)

    @cached_property
    def _pooled_order(self) -> tuple[np.ndarray, np.ndarray]:
        return _sorted_runs(self.llrs.ravel())

    @cached_property
    def _orders(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [_sorted_runs(column) for column in self.llrs.T]

    def balanced(self, weights: np.ndarray) -> np.ndarray:
        """Weights that sum to one, with the same total for every language."""
        totals = np.bincount(self.labels, weights)
        return weights / np.maximum(totals[self.labels], 1e-300) / np.count_nonzero(totals)

    @property
    def _rivals(self) -> int:
        return max(len(self.present) - 1, 1)

    def trial_costs(self, beta: float) -> np.ndarray:
        """(trials,): a miss, plus ``beta`` times the share of the other languages that accept the trial."""
        accepted = self.llrs > np.log(beta)
        missed = ~accepted[self.targets]
        false_alarms = (accepted & ~self.targets).sum(1)
        return missed + beta * false_alarms / self._rivals

    def error_rates(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Miss and false-alarm rates as one threshold, shared by all languages, rises past every score."""
        order, runs = self._pooled_order
        balanced = self.balanced(weights)[:, None]

        def rejected(kind: np.ndarray) -> np.ndarray:
            by_run = np.add.reduceat((balanced * kind).ravel()[order], runs)
            return np.concatenate([[0], np.cumsum(by_run)])

        rightly_rejected = rejected(~self.targets) / self._rivals
        return rejected(self.targets), rightly_rejected[-1] - rightly_rejected

    def eer(self, weights: np.ndarray) -> float | None:
        """The mean of the languages' equal error rates; None where no language has both kinds of trial."""
        rates = []
        for (order, runs), target in zip(self._orders, self.targets.T):
            hits = np.add.reduceat((weights * target)[order], runs)
            total = np.add.reduceat(weights[order], runs)
            if 0 < hits.sum() < total.sum():
                rates.append(_hull_eer(hits[total > 0], total[total > 0]))
        return float(np.mean(rates)) if rates else None

    def reliability(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By tenth of confidence: the share of trials, and their summed confidence and correctness."""
        confidence = np.exp(self.log_posteriors.max(1))
        shares = weights / weights.sum()
        bins = np.minimum((confidence * _RELIABILITY_BINS).astype(int), _RELIABILITY_BINS - 1)

        def by_bin(values: np.ndarray) -> np.ndarray:
            return np.bincount(bins, values, _RELIABILITY_BINS)

        return by_bin(shares), by_bin(shares * confidence), by_bin(shares * (self.decisions == self.labels))

    def metrics(self, weights: np.ndarray | None = None) -> dict[str, float | None]:
        """Every figure of ``metrics.json`` that needs only these trials, under ``weights`` (trials,)."""
        weights = np.ones(len(self.labels)) if weights is None else weights.astype(float)
        balanced = self.balanced(weights)
        misses, alarms = self.error_rates(weights)
        _, confidence, correctness = self.reliability(weights)
        right = self.decisions == self.labels
        result: dict[str, float | None] = {
            "accuracy": float(np.average(right, weights=weights)),
            "balanced_accuracy": float(np.average(right, weights=balanced)),
        }
        actual = [float(balanced @ self.trial_costs(beta)) for beta in BETAS]
        least = [float((misses + beta * alarms).min()) for beta in BETAS]
        for prefix, (beta1, beta9) in (("", actual), ("min_", least)):
            costs = {
                "cprimary": (beta1 + beta9) / 2,
                "cavg": beta1 / 2,
                "cost_beta1": beta1,
                "cost_beta9": beta9,
            }
            result |= {prefix + name: value for name, value in costs.items()}
        own = self.log_posteriors[np.arange(len(self.labels)), self.labels]
        return result | {
            "eer": self.eer(weights),
            "cross_entropy": float(-balanced @ own / np.log(2)),
            "expected_calibration_error": float(np.abs(confidence - correctness).sum()),
        }

    def confusion(self) -> np.ndarray:
        """Counts of (true, chosen)."""
        size = self.scores.shape[1]
        cells = (self.labels * size + self.decisions)[self.decisions >= 0]
        return np.bincount(cells, minlength=size * size).reshape(size, size)

    def by_language(self) -> dict[int, dict[str, float]]:
        """For each target language: its clips, its accuracy, and the cost of its own detector."""
        counts = self.targets.sum(0)
        costs = np.zeros(len(counts))
        for beta in BETAS:
            # (true language, detector): the share of the trials that it accepts.
            accepted = self.targets.T @ (self.llrs > np.log(beta)).astype(float) / counts[:, None]
            misses = 1 - accepted.diagonal()
            alarms = (accepted.sum(0) - accepted.diagonal()) / self._rivals
            costs += (misses + beta * alarms) / len(BETAS)
        right = (self.decisions == self.labels).astype(float) @ self.targets / counts
        return {
            column: {"trials": int(counts[at]), "accuracy": float(right[at]), "cprimary": float(costs[at])}
            for at, column in enumerate(self.present.tolist())
        }

    def cavg_within_clusters(self, clusters: Sequence[str]) -> float | None:
        """LRE15's cost. ``clusters`` has a name, or an empty string, for each column."""
        costs = []
        for cluster in sorted(set(clusters) - {""}):
            columns = np.flatnonzero(np.array(clusters) == cluster)
            rows = np.isin(self.labels, columns)
            inner = Trials(self.scores[rows][:, columns], np.searchsorted(columns, self.labels[rows]))
            if len(inner.present) > 1:
                costs.append(inner.balanced(np.ones(rows.sum())) @ inner.trial_costs(1) / 2)
        return float(np.mean(costs)) if costs else None

    def pair_costs(self, ratios: np.ndarray | None = None) -> Mapping[str, float]:
        """LRE11: a pair costs the mean of its two miss rates, and the N hardest pairs are averaged.

        ``ratios`` (trials, languages, languages) replace score differences where a fusion gives its own.
        """
        rows = [np.flatnonzero(target) for target in self.targets.T]
        costs = []
        for (a, of_a), (b, of_b) in combinations(zip(self.present, rows), 2):
            both = np.concatenate([of_a, of_b])
            llr = self.scores[both, a] - self.scores[both, b] if ratios is None else ratios[both, a, b]
            # With every trial accepted as a, the cost is 0.5. This is what rejecting a trial adds to it.
            change = np.concatenate(
                [np.full(len(of_a), 0.5 / len(of_a)), np.full(len(of_b), -0.5 / len(of_b))]
            )
            order, runs = _sorted_runs(llr)
            least = 0.5 + min(0, np.cumsum(np.add.reduceat(change[order], runs)).min())
            actual = 0.5 + change[llr <= 0].sum()
            costs.append((max(least, 0), max(actual, 0)))
        if not costs:
            return {}
        hardest = sorted(np.round(costs, 12).tolist(), reverse=True)[: len(self.present)]
        mean_least, mean_actual = np.mean(hardest, axis=0)
        return {"pair_cost": float(mean_actual), "min_pair_cost": float(mean_least)}


def _hull_eer(hits: np.ndarray, total: np.ndarray) -> float:
    """Where the ROC's convex hull meets the diagonal; the arguments are weights by ascending score."""
    blocks = isotonic_regression(hits / total, weights=total).blocks
    misses = np.concatenate([[0], np.cumsum(hits)])[blocks] / hits.sum()
    alarms = 1 - np.concatenate([[0], np.cumsum(total - hits)])[blocks] / (total - hits).sum()
    return float(np.interp(0, misses - alarms, misses))


def cavg_open_set(scores: np.ndarray, out_of_set: np.ndarray | None, labels: np.ndarray) -> float:
    """A label of -1 is out of set. Without ``out_of_set`` likelihoods, only the other targets compete."""
    present = np.unique(labels[labels >= 0])
    p_others = 1 - _P_TARGET - _P_OUT_OF_SET
    others = log_sum_of_others(scores) - np.log(scores.shape[1] - 1)
    if out_of_set is not None:
        mixture = np.logaddexp(others + np.log(p_others), out_of_set[:, None] + np.log(_P_OUT_OF_SET))
        others = mixture - np.log(1 - _P_TARGET)
    accepted = (scores - others)[:, present] > 1e-12
    rates = np.stack([accepted[labels == language].mean(0) for language in present])
    alarms = (rates.sum(0) - rates.diagonal()) / max(len(present) - 1, 1)
    outside = accepted[labels < 0].mean(0)
    return float(np.mean(_P_TARGET * (1 - rates.diagonal()) + p_others * alarms + _P_OUT_OF_SET * outside))
