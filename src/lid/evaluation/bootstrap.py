"""Percentile intervals from resampling speakers, since one speaker's clips are not independent."""

from collections.abc import Sequence

import numpy as np

from lid.evaluation.metrics import HEADLINE, Trials

_LEVELS = (2.5, 97.5)
_MAX_SCORES = 200_000_000  # resamples times scores; large tests get fewer resamples
_MIN_RESAMPLES = 100


def _resampled(systems: Sequence[Trials], speakers: Sequence[str], resamples: int) -> np.ndarray:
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
    return _bounds(_resampled([trials], speakers, resamples)[:, 0]) if resamples else {}


def paired_difference(
    first: Trials, second: Trials, speakers: Sequence[str], resamples: int
) -> dict[str, dict]:
    """Second minus first, on the same trials. They differ where the 95% interval leaves out zero."""
    samples = _resampled([first, second], speakers, resamples)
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
