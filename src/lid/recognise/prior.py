"""How common each language is taken to be, before a recording is heard."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from lid.support.errors import LidError
from lid.support.languages import match_languages

Prior = str | os.PathLike[str] | Mapping[str, float] | None
_COLUMNS = {
    "language": ("language_code", "lang", "locale", "code"),
    "share": ("prior", "probability", "weight", "percent", "percentage", "count", "hours", "traffic"),
}
_TOTAL = re.compile(r"(grand |sub)?(total|totals|totaal|totale|sum|summe|gesamt|all)\W*", re.IGNORECASE)
_TOTAL_TOLERANCE = 0.02  # the rows above may be rounded


def log_prior(prior: Prior, known: Sequence[str], default: np.ndarray) -> np.ndarray:
    """(languages,), up to a constant. A language that a user's shares leave out gets minus infinity.

    ``prior`` is None or ``"default"`` for the model's own, ``"flat"``, a table's path, or shares by language.
    """
    if prior is None or prior == "default":
        return default
    if prior == "flat":
        return np.zeros(len(known))
    if isinstance(prior, Mapping):
        where = "the prior"
        rows = [(f"the prior, at '{name}'", str(name), share) for name, share in prior.items()]
    elif isinstance(prior, str | os.PathLike):
        where = os.fspath(prior)
        rows = _without_totals(_read_rows(Path(prior).expanduser()), known)
    else:
        raise LidError("The prior is 'flat', the path of a table, or a mapping from language to share.")
    shares = _shares(rows, known)
    if not shares.any():
        raise LidError(f"{rows[0][0] if rows else where}: every share is zero. Give some language a share.")
    with np.errstate(divide="ignore"):
        return np.log(shares / shares.max())


def _read_rows(path: Path) -> list[tuple[str, str, float]]:
    """Each row's place, for messages, its language and its share."""
    from lid.corpora.tables import read_table

    if not path.exists():
        raise LidError(f"{path}: no such file. The prior is 'flat', or a table of language and share.")
    table = read_table(path, _COLUMNS, ("language", "share"))
    cells = table.columns["share"]
    if (row := _ambiguous_row(cells)) is not None:
        remedy = "Write thousands with no mark, or give decimals a fourth digit."
        raise table.error(row, f"the mark in '{cells[row]}' may be for thousands or for decimals. {remedy}")
    in_percent = ["%" in cell for cell in cells]
    table.columns["share"] = [cell.strip("% \xa0\u202f") for cell in cells]
    shares = table.numbers("share")
    bare = [row for row, share in enumerate(shares) if share and not in_percent[row]]
    if bare and any(in_percent):
        cause = f"'{cells[bare[0]]}' has no percent sign, but '{cells[in_percent.index(True)]}' has"
        raise table.error(bare[0], f"{cause}. Give all the shares in one unit.")
    names = table.columns["language"]
    return [(f"{path}, line {line}", name, share) for line, name, share in zip(table.lines, names, shares)]


def _without_totals(rows: list[tuple[str, str, float]], known: Sequence[str]) -> list[tuple[str, str, float]]:
    """A row of totals is called so, or has no name and holds the sum of the others."""
    kept = []
    everything = sum(share for _, _, share in rows)
    for place, name, share in rows:
        is_sum = math.isclose(share, everything - share, rel_tol=_TOTAL_TOLERANCE)
        if not name and not is_sum:
            raise LidError(f"{place}: 'language' is empty. Fill it in or remove the row.")
        if name in known or (name and not _TOTAL.fullmatch(name)):
            kept.append((place, name, share))
    return kept


def _ambiguous_row(cells: Sequence[str]) -> int | None:
    """The first cell like ``1,200``, unless other cells show its mark to be decimal or all are alike."""
    for mark in ",.":
        doubtful = [bool(re.fullmatch(rf"[1-9]\d{{0,2}}\{mark}\d{{3}}", cell)) for cell in cells]
        others = [cell for cell, is_doubtful in zip(cells, doubtful) if not is_doubtful]
        if any(doubtful) and others and not any(cell.count(mark) == 1 for cell in others):
            return doubtful.index(True)
    return None


def _shares(rows: Sequence[tuple[str, str, float]], known: Sequence[str]) -> np.ndarray:
    """Rows that name one language add up; a language with several dialects divides its share among them."""
    shares = np.zeros(len(known))
    for place, name, share in rows:
        if not isinstance(share, int | float | np.number) or not math.isfinite(share) or share < 0:
            raise LidError(f"{place}: the share of '{name}' is {share}. Give a number that is not negative.")
        try:
            labels = match_languages([name], known)
        except LidError as error:
            raise LidError(f"{place}: {error}") from None
        shares[np.isin(known, labels)] += share / len(labels)
    return shares
