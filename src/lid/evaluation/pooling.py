"""One run from the tests of a cross-validation's folds."""

from collections.abc import Sequence

import numpy as np

from lid.evaluation.run import Run
from lid.evaluation.score_files import Scores


def pooled(folds: Sequence[Run], order: Sequence[str]) -> Run:
    """The folds' trials together, with the ids in ``order``. The key gains the column ``fold``, from 1."""
    first = folds[0]
    fold_column = "fold"
    while fold_column in first.key:  # the corpus's own column is kept
        fold_column += "_"
    key = {name: [cell for run in folds for cell in run.key[name]] for name in first.key}
    key[fold_column] = [str(number) for number, run in enumerate(folds, start=1) for _ in run.scores.ids]
    row_of = {segment: row for row, segment in enumerate(key["segmentid"])}
    rows = [row_of[segment] for segment in order]
    result = Run(
        first.name,
        _stacked([run.scores for run in folds], order),
        {name: [cells[row] for row in rows] for name, cells in key.items()},
        first.clusters,
        metrics={"folds": len(folds)},
    )
    for name in dict.fromkeys(name for run in folds for name in run.conditions):
        parts = [run.conditions[name] for run in folds if name in run.conditions]
        result.conditions[name] = _stacked(parts, order)
    if ratios := [run.pair_ratios for run in folds if run.pair_ratios is not None]:
        result.pair_ratios = np.concatenate(ratios)[rows]
    return result


def _stacked(parts: Sequence[Scores], order: Sequence[str]) -> Scores:
    languages = parts[0].languages
    ids = [segment for part in parts for segment in part.ids]
    values = np.concatenate([part.columns(languages, "the first fold").values for part in parts])
    scored = set(ids)
    return Scores(ids, languages, values).rows([segment for segment in order if segment in scored], "the key")
