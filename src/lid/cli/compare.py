"""``lid compare``: several evaluated runs in one report, each tested against the first."""

import argparse
import json
from contextlib import suppress
from pathlib import Path

from lid.evaluation.publish import compare_runs, show_metrics
from lid.evaluation.report import write_report
from lid.evaluation.run import FORMAT_VERSION, Run, run_folders
from lid.evaluation.seeds import System, systems_of
from lid.evaluation.table_files import Systems, check_table_name, for_reading, write_systems
from lid.support.console import say, show_table
from lid.support.errors import LidError
from lid.support.files import write_text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("lid compare", description="Compare runs on the same trials.")
    add = parser.add_argument
    add("runs", nargs="+", metavar="RUN", help="folders that train or evaluate wrote, or a sweep's folder")
    add("--output", type=Path, default=Path("comparison.html"), help="the report; a .json goes beside it")
    add("--table", type=Path, action="append", default=[], metavar="FILE", help="a .csv, .md or .tex")
    add("--resamples", type=int, default=1000, help="of the paired bootstrap")
    return parser


def main(arguments: list[str]) -> None:
    """Run the command with what follows its name on the command line."""
    options = _parser().parse_args(arguments)
    resamples = max(1, options.resamples)
    for path in options.table:
        check_table_name(path)
    _check_output(options.output)
    named = [Path(folder).expanduser() for folder in options.runs]
    folders = [found for folder in named for found in run_folders(folder)]
    runs = [*map(Run.load, folders)]
    grouped = systems_of(runs)
    systems = _summaries(grouped, resamples)
    header, *rows = for_reading(systems)
    comparisons = {}
    if folders != named and len(grouped) < len(runs):
        # Single seeds of a sweep are not tested against each other, and the details show one of each.
        runs = [system.runs[0] for system in grouped]
        for run, system in zip(runs, grouped):
            run.name = f"{system.name}, first seed" if len(system.runs) > 1 else system.name
    else:
        comparisons = compare_runs(runs, resamples)
        show_metrics("Runs", {run.name: run.metrics for run in runs})
    has_seeds = len(grouped) < len(folders)
    if has_seeds:
        show_table("Means over seeds; the 95% intervals cover seeds and speakers", header, rows)
    write_report(options.output, runs, comparisons, systems=[header, *rows] if has_seeds else ())
    found = {"format_version": FORMAT_VERSION, "base": runs[0].name, "differences": comparisons}
    write_text(options.output.with_suffix(".json"), json.dumps(found | {"systems": systems}, indent=1) + "\n")
    for path in options.table:
        write_systems(path, systems)
    say(f"Wrote {', '.join(map(str, [options.output, *options.table]))}")


def _check_output(report: Path) -> None:
    """Only an earlier comparison may be replaced."""
    figures = report.with_suffix(".json")
    if report == figures:
        raise LidError(f"--output {report} names the report, and the .json goes beside it. End it in .html.")
    if report.name == "report.html" and report.with_name("metrics.json").exists():
        raise LidError(f"{report} is a run's own report. Choose another --output.")
    with suppress(OSError, ValueError, TypeError):
        if "differences" in json.loads(figures.read_bytes()):
            return
    if figures.exists():
        raise LidError(f"{figures} is no comparison, and would be overwritten. Choose another --output.")


def _summaries(systems: list[System], resamples: int) -> Systems:
    first, *others = systems
    summaries = {system.name: system.summary() for system in systems}
    for system in others:
        summaries[system.name]["minus_first"] = system.difference_from(first, resamples)
    return summaries
