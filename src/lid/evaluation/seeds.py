"""Runs that differ only in their seed, taken as one system."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import t as student

from lid.evaluation.bootstrap import resampled
from lid.evaluation.metrics import HEADLINE, Trials
from lid.evaluation.run import Run

_SAME_RESULT = re.compile(r"(seed|output_dir|cache_dir|logger|resamples|trainer\.(workers|save_seconds))[=.]")


@dataclass(frozen=True)
class System:
    """The ``runs`` of one configuration, a seed each."""

    name: str
    runs: list[Run]

    def summary(self) -> dict[str, Any]:
        """Each headline metric's mean over the seeds, and its standard deviation if there are several."""
        figures = np.array([_headline(run.metrics) for run in self.runs])
        deviations = figures.std(0, ddof=1).tolist() if len(figures) > 1 else [None] * len(HEADLINE)
        return {
            "seeds": len(self.runs),
            "runs": [str(run.folder) for run in self.runs],
            "mean": dict(zip(HEADLINE, figures.mean(0).tolist())),
            "deviation": dict(zip(HEADLINE, deviations)),
        }

    def difference_from(self, base: "System", resamples: int) -> dict[str, dict]:
        """This system minus ``base``, paired by trial."""
        first = base.runs[0]
        before, after = ([run.aligned_to(first).trials for run in one.runs] for one in (base, self))
        return seeded_difference(before, after, first.speakers, resamples)


def systems_of(runs: Sequence[Run]) -> list[System]:
    """In the order of their first runs. Each is named by the overrides that set it apart from the others."""
    groups: list[list[Run]] = []
    for run in runs:
        alike = (group for group in groups if _is_another_seed(run, group))
        if group := next(alike, None):
            group.append(run)
        else:
            groups.append([run])
    systems: list[System] = []
    for group in groups:
        namesakes = [other[0] for other in groups if other[0].name == group[0].name]
        shared = set.intersection(*map(_settings, namesakes))
        name = " ".join([group[0].name, *sorted(_settings(group[0]) - shared)])
        if any(name == system.name for system in systems):
            name += f" #{len(systems) + 1}"
        systems.append(System(name, group))
    return systems


def seeded_difference(
    first: Sequence[Trials], second: Sequence[Trials], speakers: Sequence[str], resamples: int
) -> dict[str, dict]:
    """The mean of ``second`` minus that of ``first``, with a 95% interval for other speakers and other seeds.

    The variance over resampled speakers is added to that of each mean over its seeds. The seeds' part rests
    on few runs, so the interval is Student's, with Welch and Satterthwaite's degrees of freedom.
    """
    samples = resampled([*first, *second], speakers, resamples)
    by_speakers = samples[:, len(first) :].mean(1) - samples[:, : len(first)].mean(1)
    before, after = (np.array([_headline(trials.metrics()) for trials in side]) for side in (first, second))
    by_seeds = [(side.var(0, ddof=1) / len(side), len(side) - 1) for side in (before, after) if len(side) > 1]
    variance = np.ma.masked_invalid(by_speakers).var(0).filled(0) + sum(part for part, _ in by_seeds)
    doubt = sum(part**2 / freedom for part, freedom in by_seeds) + np.zeros_like(variance)
    freedom = np.divide(variance**2, doubt, out=np.full_like(variance, np.inf), where=doubt > 0)
    margins = student.ppf(0.975, freedom) * np.sqrt(variance)
    differences = after.mean(0) - before.mean(0)
    return {
        name: {
            "difference": value,
            "interval": [value - margin, value + margin],
            "differs": abs(value) > margin + 1e-9,
        }
        for name, value, margin in zip(HEADLINE, differences.tolist(), margins.tolist())
    }


def _headline(metrics: dict[str, Any]) -> list[float]:
    return [metrics[name] or 0.0 for name in HEADLINE]


def _overrides(run: Run) -> dict[str, str]:
    """By key, since the last of several counts."""
    plain = (override.lstrip("+") for override in run.overrides or ())
    return {override.partition("=")[0]: override for override in plain}


def _settings(run: Run) -> set[str]:
    return {override for override in _overrides(run).values() if not _SAME_RESULT.match(override)}


def _is_another_seed(run: Run, group: list[Run]) -> bool:
    first = group[0]
    if run.overrides is None or first.overrides is None:
        return False
    seeds = [_overrides(one).get("seed", "seed=0") for one in (run, *group)]
    return run.name == first.name and _settings(run) == _settings(first) and seeds[0] not in seeds[1:]
