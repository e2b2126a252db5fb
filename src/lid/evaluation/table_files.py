"""The table of a comparison, as CSV, Markdown or LaTeX."""

import re
from pathlib import Path
from typing import Any

from lid.corpora.tables import write_table
from lid.evaluation.metrics import HEADLINE
from lid.evaluation.report import TITLES, formatted
from lid.support.errors import LidError
from lid.support.files import write_text

Systems = dict[str, dict[str, Any]]  # by name: ``System.summary``, and ``minus_first`` for all but the first
_SHOWN = ("accuracy", "cprimary", "min_cprimary", "eer")
_TESTED = ("accuracy", "cprimary")
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line's end it would open an option
    "*": "{*}",
    "±": r"$\pm$",
}


def check_table_name(path: Path) -> None:
    """Refuse an extension that says no format."""
    if path.suffix.lower() not in (".csv", ".md", ".tex"):
        raise LidError(f"--table {path}: the name must end in .csv, .md or .tex.")


def write_systems(path: Path, systems: Systems) -> None:
    """In the format that the extension says."""
    if path.suffix.lower() == ".csv":
        _write_csv(path, systems)
    else:
        write_text(path, _markdown(systems) if path.suffix.lower() == ".md" else _latex(systems))


def for_reading(systems: Systems) -> list[list[str]]:
    """A header, then each system's rounded figures."""
    header = ["System", "Seeds", *(TITLES[name] for name in _SHOWN)]
    rows = [header + [f"{TITLES[name]} minus the first's" for name in _TESTED]]
    for name, found in systems.items():
        figures = [_mean_and_deviation(found, metric) for metric in _SHOWN]
        differences = [_difference(found, metric) for metric in _TESTED]
        rows.append([" ".join(name.split()), str(found["seeds"]), *figures, *differences])
    return rows


def _mean_and_deviation(system: dict[str, Any], metric: str) -> str:
    deviation = system["deviation"][metric]
    return formatted(system["mean"][metric], metric) + (
        "" if deviation is None else f" ± {formatted(deviation, metric)}"
    )


def _difference(system: dict[str, Any], metric: str) -> str:
    if not (found := system.get("minus_first", {}).get(metric)):
        return ""
    value, low, high = (formatted(one, metric, "+") for one in (found["difference"], *found["interval"]))
    return f"{value} ({low} to {high})"


def _write_csv(path: Path, systems: Systems) -> None:
    """One number a cell."""
    parts = ("", "_deviation", "_difference", "_difference_from", "_difference_to")
    rows = []
    for name, found in systems.items():
        row = [name, found["seeds"]]
        for metric in HEADLINE:
            difference = found.get("minus_first", {}).get(metric, {})
            row += [found["mean"][metric], found["deviation"][metric], difference.get("difference")]
            row += difference.get("interval", [None, None])
        rows.append(row)
    write_table(
        path, ["system", "seeds", *(metric + part for metric in HEADLINE for part in parts)], rows, ","
    )


def _markdown(systems: Systems) -> str:
    header, *rows = (
        [re.sub(r"[\\|`*_\[\]<>&~$]", r"\\\g<0>", cell) for cell in row] for row in for_reading(systems)
    )
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))


def _latex(systems: Systems) -> str:
    """For the package booktabs."""
    table = for_reading(systems)
    marks = str.maketrans(_LATEX)
    header, *rows = (" & ".join(cell.translate(marks) for cell in row) + r" \\" for row in table)
    opening = r"\begin{tabular}{l" + "r" * (len(table[0]) - 1) + "}"
    return "\n".join([opening, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", ""])
