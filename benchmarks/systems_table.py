"""Training a list of systems on one corpus, each beside its baseline, with every result kept as it comes.

A system's figures go into ``results/CORPUS.json`` as soon as it has run, and it is not run again unless it is
named with --only. So the hours that a table takes can be spread over several days and machines.
"""

import argparse
import json
import platform
import re
import shlex
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from pages import RESULTS, table

from lid.cli.main import main as lid
from lid.evaluation.metrics import HEADLINE
from lid.evaluation.report import formatted
from lid.evaluation.run import Run
from lid.support.files import write_text

Record = dict[str, Any]


@dataclass(frozen=True)
class Row:
    """A ``system`` with its overrides, what it ``reads``, and the name of its ``baseline``'s row."""

    system: str
    reads: str
    baseline: str
    overrides: str = ""
    note: str = ""

    @property
    def title(self) -> str:
        return f"`{self.system}`" + (f", {self.note}" if self.note else "")


def parser_for(rows: Iterable[str], description: str | None, runs: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("manifest", type=Path)
    parser.add_argument("--runs", "--output", type=Path, default=Path(runs))
    listing = f"run these, even if they have results; with no name, only write the tables\n{' '.join(rows)}"
    parser.add_argument("--only", nargs="*", metavar="NAME", help=listing)
    return parser


class Records:
    """Results by name, in ``results/NAME.json`` or in another ``folder``."""

    def __init__(self, name: str, folder: Path = RESULTS) -> None:
        self.path = folder / f"{name}.json"

    @property
    def records(self) -> dict[str, Record]:
        return json.loads(self.path.read_text(encoding="utf-8")) if self.path.exists() else {}

    def keep(self, name: str, record: Record) -> None:
        with self._changing() as records:
            records[name] = json.loads(json.dumps(record), parse_float=_rounded)

    def drop(self, names: Sequence[str]) -> None:
        with self._changing() as records:
            for name in names:
                records.pop(name, None)

    @contextmanager
    def _changing(self) -> Iterator[dict[str, Record]]:
        """Several processes may be filling one table. An empty one has no file."""
        with FileLock(Path(tempfile.gettempdir(), "lid-benchmark-records.lock")):
            records = self.records
            yield records
            lines = [f" {json.dumps(key)}: {json.dumps(records[key])}" for key in sorted(records)]
            if lines:
                write_text(self.path, "{\n" + ",\n".join(lines) + "\n}\n")
            else:
                self.path.unlink(missing_ok=True)


class Bench(Records):
    """The ``rows`` by name on the corpus that the overrides ``data`` name."""

    def __init__(self, corpus: str, rows: dict[str, Row], data: Sequence[str], folder: Path) -> None:
        super().__init__(corpus)
        self.rows = rows
        self.data = data
        self.folder = folder
        self._trained: set[str] = set()

    def call(self, command: str, *overrides: str) -> None:
        if lid([command, *overrides, *self.data]):
            raise SystemExit(f"failed: lid {command} {shlex.join(overrides)}")

    def train(self, name: str, again: bool = False) -> Path:
        """The run's folder. Fitted stages come from lid's cache where it has them."""
        row = self.rows[name]
        folder = self.folder / name
        if name not in self._trained and (again or not (folder / "metrics.json").exists()):
            self.call("train", f"system={row.system}", *shlex.split(row.overrides), f"output_dir={folder}")
            self._trained.add(name)
        return folder

    def measure(self, name: str) -> None:
        row = self.rows[name]
        folder = self.train(name, again=True)
        run = Run.load(folder)
        stages = json.loads((folder / "training.json").read_text(encoding="utf-8"))["stages"]
        record = figures_of(run.metrics) | {
            "fit_seconds": sum(stage["seconds"] for stage in stages),
            "machine": f"{_processor()}, {torch.get_num_threads()} thread(s)",
            "warnings": run.metrics.get("warnings", []),
        }
        if row.baseline != name:
            baseline = Run.load(self.train(row.baseline))
            if _folds(run) != _folds(baseline):
                raise SystemExit(f"{folder} has other clips or folds than {baseline.folder}. Remove that.")
            differences = run.difference_from(baseline)
            record["minus_baseline"] = {metric: differences[metric] for metric in ("accuracy", "cprimary")}
        self.keep(name, record)

    def wanted(self, only: Sequence[str] | None, names: Sequence[str]) -> list[str]:
        """Those of ``names`` that are asked for, or else that have no result yet."""
        if unknown := set(only or ()) - set(names):
            raise SystemExit(f"--only takes {', '.join(names)}; not {', '.join(unknown)}.")
        return [name for name in names if name not in self.records] if only is None else list(only)

    def summary(self, names: Sequence[str]) -> str:
        """For the docs: each system's accuracy and cost, and its accuracy against its baseline."""
        lines = []
        for row, record in self._measured(names):
            against = (
                change(record["minus_baseline"], "accuracy") if "minus_baseline" in record else "baseline"
            )
            figures = [formatted(record[metric], metric) for metric in ("accuracy", "cprimary")]
            lines.append([row.title, row.reads, *figures, against])
        header = ["System", "Reads", "Accuracy", "`cprimary`", "Accuracy minus the baseline's"]
        return table(header, lines) + self._missing(names)

    def details(self) -> str:
        """Every figure of every row."""
        lines = []
        for row, record in self._measured(list(self.rows)):
            differences = record.get("minus_baseline")
            baseline = self.rows[row.baseline]
            lines.append(
                [
                    row.title,
                    row.reads,
                    *(with_interval(record, metric) for metric in ("accuracy", "cprimary")),
                    *(formatted(record[name], name) for name in ("balanced_accuracy", "min_cprimary", "eer")),
                    f"{baseline.title} on {baseline.reads}" if differences else "",
                    *(
                        change(differences, metric) if differences else ""
                        for metric in ("accuracy", "cprimary")
                    ),
                    f"{record['fit_seconds']:.0f} s",
                ]
            )
        header = ["System", "Reads", "Accuracy", "`cprimary`", "Balanced accuracy", "`min_cprimary`", "EER"]
        header += ["Baseline", "Accuracy minus its", "`cprimary` minus its", "Fitting"]
        machines = sorted({record["machine"] for _, record in self._measured(list(self.rows))})
        fitting = (
            f"Fitting is the time of all a system's fitted stages, on: {'; '.join(machines)}. "
            "It leaves out feature extraction and scoring, and other jobs shared the processor."
        )
        return f"{table(header, lines)}{self._missing(list(self.rows))}\n\n{fitting}"

    def _measured(self, names: Sequence[str]) -> list[tuple[Row, Record]]:
        records = self.records
        return [(self.rows[name], records[name]) for name in names if name in records]

    def _missing(self, names: Sequence[str]) -> str:
        rows = [self.rows[name] for name in names if name not in self.records]
        sentences = [
            f"Not yet measured on {reads}: {'; '.join(row.title for row in rows if row.reads == reads)}."
            for reads in dict.fromkeys(row.reads for row in rows)
        ]
        return "\n\n" + " ".join(sentences) if rows else ""


def figures_of(metrics: dict[str, Any]) -> Record:
    intervals = {name: metrics["intervals"][name] for name in ("accuracy", "cprimary")}
    return {name: metrics[name] for name in ("trials", *HEADLINE)} | {"intervals": intervals}


def with_interval(record: Record, metric: str) -> str:
    value, low, high = (formatted(one, metric) for one in (record[metric], *record["intervals"][metric]))
    return f"{value} ({low} to {high})"


def change(differences: Record, metric: str) -> str:
    found = differences[metric]
    value, low, high = (formatted(one, metric, "+") for one in (found["difference"], *found["interval"]))
    return f"{value} ({low} to {high})"


def _rounded(number: str) -> float:
    return round(float(number), 5)


def _folds(run: Run) -> dict[str, str]:
    return dict(zip(run.key["segmentid"], run.key.get("fold", ())))


def _processor() -> str:
    with suppress(OSError, TypeError):
        return re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    return platform.processor()
