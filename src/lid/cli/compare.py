"""``lid compare``: several evaluated runs in one report, each tested against the first."""

import argparse
import json
from pathlib import Path

from lid.evaluation.publish import compare_runs, show_metrics
from lid.evaluation.report import write_report
from lid.evaluation.run import FORMAT_VERSION, Run
from lid.support.console import say
from lid.support.files import write_text


def main(arguments: list[str]) -> None:
    """Run the command with what follows its name on the command line."""
    parser = argparse.ArgumentParser("lid compare", description="Compare runs on the same trials.")
    parser.add_argument("runs", nargs="+", metavar="RUN", help="folders that train or evaluate wrote")
    parser.add_argument(
        "--output", type=Path, default=Path("comparison.html"), help="the report; a .json goes beside it"
    )
    parser.add_argument("--resamples", type=int, default=1000, help="of the paired bootstrap")
    options = parser.parse_args(arguments)
    runs = [Run.load(folder) for folder in options.runs]
    comparisons = compare_runs(runs, max(1, options.resamples))
    show_metrics("Runs", {run.name: run.metrics for run in runs})
    write_report(options.output, runs, comparisons)
    found = {"format_version": FORMAT_VERSION, "base": runs[0].name, "differences": comparisons}
    write_text(options.output.with_suffix(".json"), json.dumps(found, indent=1) + "\n")
    say(f"Wrote {options.output}")
