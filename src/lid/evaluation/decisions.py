"""The decision as it is deployed: what ``lid identify`` would print for each clip, against the key."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lid.corpora.tables import write_table
from lid.evaluation.bootstrap import share_bounds
from lid.recognise.result import Result

PRECISIONS = (0.95, 0.99)
_CURVE_POINTS = 100
_ONE_SIDED = 0.05  # the chance that a threshold falls short of its precision


@dataclass(frozen=True)
class Decisions:
    """For each segment of ``ids``, its true language and the ``results`` of identifying it."""

    ids: Sequence[str]
    languages: Sequence[str]
    results: Sequence[Result]

    @property
    def outcomes(self) -> list[str]:
        """``right``, ``wrong`` or ``withheld``, by segment."""
        return [*map(_outcome, self.languages, self.results)]

    def summary(self) -> dict[str, Any]:
        """The ``decision`` of ``metrics.json``."""
        outcomes = self.outcomes
        shares = {name: outcomes.count(name) / len(outcomes) for name in ("right", "wrong", "withheld")}
        reasons = Counter(result.reason or "unreadable" for result in self.results if not result.language)
        answered = [at for at, outcome in enumerate(outcomes) if outcome != "withheld"]
        probabilities = np.array([self.results[at].probability for at in answered], dtype=float)
        is_right = np.array([outcomes[at] == "right" for at in answered], dtype=bool)
        return {
            "trials": len(outcomes),
            **shares,
            "reasons": dict(reasons.most_common()),
            **by_threshold(probabilities, is_right, len(outcomes)),
        }

    def write(self, path: Path) -> None:
        """A row a segment."""
        rows = (
            [name, language, result.language, result.probability, result.error or result.reason, outcome]
            for name, language, result, outcome in zip(self.ids, self.languages, self.results, self.outcomes)
        )
        write_table(path, ["segmentid", "language", "identified", "probability", "reason", "outcome"], rows)


def by_threshold(probabilities: np.ndarray, is_right: np.ndarray, trials: int) -> dict[str, Any]:
    """Precision against coverage, for the answers that were given among so many ``trials``.

    ``min_probability_for`` has, for each of ``PRECISIONS``, the lowest threshold whose answers reach it with
    95% confidence, or None where these are too few to show it.
    """
    order = np.argsort(-probabilities, kind="stable")
    thresholds, kept = np.unique(-probabilities[order], return_counts=True)
    thresholds = -thresholds
    kept = kept.cumsum()
    right = is_right[order].cumsum()[kept - 1]
    least, _ = share_bounds(right, kept, 2 * _ONE_SIDED)

    def point(at: int) -> dict[str, float]:
        return {
            "min_probability": float(thresholds[at]),
            "coverage": float(kept[at] / trials),
            "precision": float(right[at] / kept[at]),
        }

    shown = np.unique(np.linspace(0, len(kept) - 1, min(len(kept), _CURVE_POINTS)).round().astype(int))
    reaching = {target: np.flatnonzero(least >= target) for target in PRECISIONS}
    return {
        "min_probability_for": {
            f"{target:g}": point(at[-1]) if len(at) else None for target, at in reaching.items()
        },
        "curve": [*map(point, shown)],
    }


def _outcome(language: str, result: Result) -> str:
    if result.language is None:
        return "withheld"
    return "right" if result.language.casefold() == language.casefold() else "wrong"
