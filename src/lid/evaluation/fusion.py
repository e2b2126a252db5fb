"""Calibrate and fuse score files from any toolkit, with no audio."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from lid.core.stage import Context, Spec
from lid.evaluation.metrics import Trials
from lid.evaluation.score_files import Scores
from lid.stages.backends.calibration import Calibration, Duration, Method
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
        return Members([system[keep] for system in self.systems], self.seconds[keep])

    def tensors(self) -> tuple[list[torch.Tensor], torch.Tensor]:
        return [torch.from_numpy(system) for system in self.systems], torch.from_numpy(self.seconds)


def aligned(files: Sequence[Scores]) -> list[Scores]:
    return [scores.like(files[0]) for scores in files]


def fit(
    members: Members, labels: np.ndarray, languages: Sequence[str], method: Method, duration: Duration
) -> Calibration:
    specs = (Spec(1), *(Spec(system.shape[1]) for system in members.systems))
    calibration = Calibration(Context(specs, tuple(languages)), method=method, duration=duration)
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
) -> dict[str, tuple[float, float]]:
    """Mean and deviation of each metric, over repeated five-fold splits by speaker (L2F 4.5)."""
    names, first, speaker = np.unique(np.array(speakers), return_index=True, return_inverse=True)
    if len(names) < _FOLDS:
        raise LidError(f"A jack-knife needs at least {_FOLDS} speakers in the key.")
    results, size = [], len(languages)
    for repeat in range(repeats):
        # Speakers are dealt out language by language, so that every fold keeps every language.
        order = np.lexsort((np.random.default_rng(repeat).random(len(names)), labels[first]))
        folds = (np.argsort(order) % _FOLDS)[speaker]
        scores, ratios = (
            np.zeros((len(labels), size)),
            np.zeros((len(labels), size, size)) if method == "pairs" else None,
        )
        for held in (folds == fold for fold in range(_FOLDS)):
            calibration = fit(members.rows(~held), labels[~held], languages, method, duration)
            scores[held] = calibration.apply_scores(*members.rows(held).tensors()).numpy()
            if ratios is not None:
                ratios[held] = (
                    calibration.apply_scores(*members.rows(held).tensors(), pairs=True)
                    .view(-1, size, size)
                    .numpy()
                )
        trials = Trials(scores, labels)
        found = {**trials.metrics(), **trials.pair_costs(ratios)}
        results.append([found[name] for name in _JACKKNIFE_METRICS])
    table = np.array(results, dtype=float)
    return dict(zip(_JACKKNIFE_METRICS, zip(table.mean(0).tolist(), table.std(0).tolist())))
