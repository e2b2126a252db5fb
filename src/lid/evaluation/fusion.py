"""Calibrate and fuse score files from any toolkit, with no audio."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from lid.core.stage import Context, Spec
from lid.evaluation.metrics import Trials
from lid.evaluation.score_files import Scores
from lid.stages.backends.calibration import Calibration, Divisor, Duration, Method
from lid.support.errors import LidError

_JACKKNIFE_METRICS = (
    "accuracy",
    "cprimary",
    "min_cprimary",
    "cavg",
    "min_cavg",
    "pair_cost",
    "min_pair_cost",
)
_FOLDS = 5


@dataclass(frozen=True)
class Members:
    """Several systems' scores on the same segments, in one order, with each segment's seconds."""

    systems: Sequence[np.ndarray]
    seconds: np.ndarray

    def rows(self, keep: np.ndarray) -> "Members":
        """The segments where ``keep`` (segments,) is true."""
        return Members([system[keep] for system in self.systems], self.seconds[keep])

    def tensors(self) -> tuple[list[torch.Tensor], torch.Tensor]:
        """The scores and the seconds, as ``Calibration`` takes them."""
        return [torch.from_numpy(system) for system in self.systems], torch.from_numpy(self.seconds)


def aligned(files: Sequence[Scores]) -> list[Scores]:
    """Every file with the rows and columns of the first."""
    return [scores.like(files[0]) for scores in files]


def fit(
    members: Members,
    labels: np.ndarray,
    languages: Sequence[str],
    method: Method,
    duration: Duration,
    divisors: Sequence[Divisor] = (),
) -> Calibration:
    """The calibration of one system, or the fusion of several. ``labels`` (segments,) index ``languages``."""
    specs = (Spec(1), *(Spec(system.shape[1]) for system in members.systems))
    calibration = Calibration(
        Context(specs, tuple(languages)), method=method, duration=duration, divisors=tuple(divisors)
    )
    calibration.fit_scores(*members.tensors(), torch.from_numpy(labels))
    return calibration


def jackknife(
    members: Members,
    labels: np.ndarray,
    speakers: Sequence[str],
    languages: Sequence[str],
    method: Method,
    duration: Duration,
    repeats: int,
    divisors: Sequence[Divisor] = (),
) -> dict[str, tuple[float, float]]:
    """Mean and deviation of each metric, over repeated five-fold splits by speaker (L2F 4.5)."""
    names, first, speaker = np.unique(np.array(speakers), return_index=True, return_inverse=True)
    if len(names) < _FOLDS:
        raise LidError(f"A jack-knife needs at least {_FOLDS} speakers in the key.")
    size = len(languages)
    results = []
    for repeat in range(repeats):
        # Speakers are dealt out language by language, so that every fold keeps every language.
        order = np.lexsort((np.random.default_rng(repeat).random(len(names)), labels[first]))
        folds = (np.argsort(order) % _FOLDS)[speaker]
        scores = np.zeros((len(labels), size))
        ratios = np.zeros((len(labels), size, size)) if method == "pairs" else None
        for fold in range(_FOLDS):
            held = folds == fold
            calibration = fit(members.rows(~held), labels[~held], languages, method, duration, divisors)
            inputs = members.rows(held).tensors()
            scores[held] = calibration.apply_scores(*inputs).numpy()
            if ratios is not None:
                ratios[held] = calibration.apply_scores(*inputs, pairs=True).view(-1, size, size).numpy()
        trials = Trials(scores, labels)
        found = {**trials.metrics(), **trials.pair_costs(ratios)}
        results.append([found[name] for name in _JACKKNIFE_METRICS])
    columns = zip(_JACKKNIFE_METRICS, np.array(results, dtype=float).T)
    return {name: (float(values.mean()), float(values.std())) for name, values in columns}
