"""Percentile intervals from resampling speakers, since one speaker's clips are not independent."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from lid.evaluation.metrics import HEADLINE, Trials

_LEVELS = (2.5, 97.5)
_MAX_SCORES = 200_000_000  # resamples times scores; large tests get fewer resamples
_MIN_RESAMPLES = 100
_FEW = 10  # errors or right answers; with fewer, resampling them shows too little of what chance can do
_COST_OF_A_MISS = {"cprimary": 1.0, "min_cprimary": 1.0, "cavg": 0.5, "eer": 0.5}


def resampled(systems: Sequence[Trials], speakers: Sequence[str], resamples: int) -> np.ndarray:
    """(resamples, systems, metrics). All systems meet the same draws."""
    names, speaker = np.unique(np.array(speakers), return_inverse=True)
    random = np.random.default_rng(0)
    count = min(resamples, max(_MIN_RESAMPLES, _MAX_SCORES // systems[0].llrs.size))
    samples = []
    for _ in range(count):
        times_drawn = np.bincount(random.integers(len(names), size=len(names)), minlength=len(names))
        metrics = [system.metrics(times_drawn[speaker]) for system in systems]
        samples.append([[found[name] for name in HEADLINE] for found in metrics])
    return np.array(samples, dtype=float)


def _bounds(samples: np.ndarray) -> dict[str, list[float]]:
    finite = {name: column[np.isfinite(column)] for name, column in zip(HEADLINE, samples.T)}
    return {name: np.percentile(column, _LEVELS).tolist() for name, column in finite.items() if len(column)}


def intervals(trials: Trials, speakers: Sequence[str], resamples: int) -> dict[str, list[float]]:
    """The 95% interval of each headline metric."""
    if not resamples:
        return {}
    samples = resampled([trials], speakers, resamples)[:, 0]
    bounds = _bounds(samples)
    count = len(trials.labels)
    right = int((trials.decisions == trials.labels).sum())
    if min(right, count - right) >= _FEW:
        return bounds
    measured = trials.metrics()
    for name in ("accuracy", "balanced_accuracy"):
        share = measured[name] or 0.0
        variance = samples[:, HEADLINE.index(name)].var()
        # Korn and Graubard's effective number of trials. Where all are alike, each speaker counts once.
        effective = min(count, share * (1 - share) / variance) if variance > 1e-12 else len(set(speakers))
        low, high = share_bounds(share * effective, effective)
        bounds[name] = [min(bounds[name][0], float(low)), max(bounds[name][1], float(high))]
    _, unseen_misses = share_bounds(0, len(set(speakers)) if right == count else count)
    for name in _COST_OF_A_MISS.keys() & bounds.keys():
        bounds[name][1] = max(bounds[name][1], _COST_OF_A_MISS[name] * float(unseen_misses))
    return bounds


def share_bounds(hits: ArrayLike, trials: ArrayLike, risk: float = 0.05) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's interval for a share. It holds however few the trials are."""
    hits = np.asarray(hits, dtype=float)
    misses = np.asarray(trials) - hits
    low = np.where(hits > 0, betaincinv(hits, misses + 1, risk / 2), 0.0)
    return low, np.where(misses > 0, betaincinv(hits + 1, misses, 1 - risk / 2), 1.0)


def paired_difference(
    first: Trials, second: Trials, speakers: Sequence[str], resamples: int
) -> dict[str, dict]:
    """Second minus first, on the same trials. They differ where the 95% interval leaves out zero."""
    samples = resampled([first, second], speakers, resamples)
    before = first.metrics()
    after = second.metrics()
    return {
        name: {
            "difference": (after[name] or 0) - (before[name] or 0),
            "interval": [low, high],
            "differs": low > 1e-9 or high < -1e-9,
        }
        for name, (low, high) in _bounds(samples[:, 1] - samples[:, 0]).items()
    }
