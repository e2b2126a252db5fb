"""The clips whose label a model that never heard them disputes most."""

from dataclasses import astuple, dataclass, fields
from pathlib import Path

import numpy as np
from scipy.special import log_softmax

from lid.corpora.tables import write_table
from lid.evaluation.run import Run


@dataclass(frozen=True)
class Suspect:
    """A row of ``suspects.tsv``. ``proposed`` is the best language; the probabilities take equal priors."""

    id: str
    language: str
    proposed: str
    p_language: float
    p_proposed: float
    speaker: str
    path: str
    start: str
    end: str


def suspects(run: Run) -> list[Suspect]:
    """Every clip that has a score for its label, the least probable label first."""
    scores = run.scores
    labels = scores.labels(run.key["language"])
    rows = np.flatnonzero((labels >= 0) & (np.ptp(scores.values, axis=1) > 0))
    log_posteriors = log_softmax(scores.values, axis=1)
    own = log_posteriors[np.arange(len(labels)), labels]
    cells = {name: run.key.get(name) or [""] * len(labels) for name in ("speaker", "path", "start", "end")}
    return [
        Suspect(
            id=scores.ids[row],
            language=scores.languages[labels[row]],
            proposed=scores.languages[log_posteriors[row].argmax()],
            p_language=float(np.exp(own[row])),
            p_proposed=float(np.exp(log_posteriors[row].max())),
            **{name: column[row] for name, column in cells.items()},
        )
        for row in rows[np.argsort(own[rows], kind="stable")]
    ]


def write_suspects(run: Run, path: Path) -> None:
    """Only out-of-fold scores make this list mean anything: a model agrees with the labels it has seen."""
    write_table(path, [column.name for column in fields(Suspect)], map(astuple, suspects(run)))
