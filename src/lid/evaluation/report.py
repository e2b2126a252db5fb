"""``report.html``: one file that works offline, for one run or several."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from lid.evaluation import plots
from lid.evaluation.language_error import Timelines
from lid.evaluation.metrics import HEADLINE
from lid.evaluation.run import DURATION, Run
from lid.evaluation.suspects import Suspect, suspects
from lid.support.files import write_text
from lid.support.languages import english_name

_WORST = 15
_PERCENTAGES = ("accuracy", "balanced_accuracy", "eer")
_NOISE_CONDITIONS = {
    ", whole clip": r"noise_(.+)db",
    ", first half": r"half_noise_(.+)db",
    ", random place": r"partial_noise_(.+)db",
}
TITLES = {
    "accuracy": "Accuracy",
    "balanced_accuracy": "Balanced accuracy",
    "cprimary": "Cprimary",
    "min_cprimary": "min Cprimary",
    "cavg": "Cavg",
    "eer": "EER",
    "cross_entropy": "Cross-entropy (bits)",
}
TIMELINE_TITLES = {
    "language_error_rate": "Language error rate",
    "missed": "Missed",
    "false_alarm": "False alarm",
    "confusion": "Confused",
    "language_error_rate_mapped": "Under the best mapping",
}
_OTHERS = {
    "cost_beta1": "Cost at β = 1",
    "cost_beta9": "Cost at β = 9",
    "min_cavg": "min Cavg",
    "cavg_within_clusters": "Cavg within clusters",
    "cavg_open_set": "Cavg, open set",
    "cprimary_equalized_by_data_source": "Cprimary, sources equalised",
    "pair_cost": "Pair cost",
    "min_pair_cost": "min pair cost",
    "expected_calibration_error": "Calibration error",
}


def formatted(value: float | None, metric: str = "", sign: str = "") -> str:
    """A metric as tables show it. A ``sign`` of "+" marks a difference."""
    if value is None:
        return "–"
    return f"{100 * value:{sign}.1f}%" if metric in _PERCENTAGES else f"{value:{sign}.3f}"


def floored(threshold: float) -> str:
    """A ``--min-probability`` to type. It is rounded down, so that the answer at the threshold stays."""
    return f"{math.floor(threshold * 1e6) / 1e6:g}"


def write_report(
    path: Path,
    runs: Sequence[Run],
    comparisons: dict[str, Any],
    attention: Sequence[plots.AttentionExample] = (),
    systems: Sequence[Sequence[str]] = (),
) -> None:
    """``comparisons`` holds each later run's paired difference from the first.

    ``systems`` is a table, with its header, of the means over seeds.
    """
    with plots.styled():
        figures = {
            "Detection errors, all languages pooled": plots.det(runs),
            "Calibration (a dot's area is its share of trials)": plots.reliability(runs),
            "Cost against duration": plots.cost_against(runs, "Seconds", {"": DURATION}),
            "Accuracy against seconds of speech": plots.accuracy_against_seconds(runs),
            "Precision against coverage": plots.precision_against_coverage(runs),
            "Cost against noise": plots.cost_against(runs, "SNR (dB)", _NOISE_CONDITIONS),
        }
        confusions = [plots.confusion(run) for run in runs]
        searched = [run for run in runs if "selection" in run.metrics]
        searches = [(run, plots.accuracy_by_layer(run.metrics["selection"])) for run in searched]
        curves = [
            (run.name, stage, plots.learning_curve(stage))
            for run in runs
            for stage in run.stages
            if stage["history"] and not stage["stage"].startswith("fold-")
        ]
        examples = [plots.attention(example) for example in attention]
    languages = runs[0].metrics["by_language"]
    page = _template("report.html.jinja").render(
        runs=runs,
        headline={name: TITLES[name] for name in HEADLINE},
        others={name: title for name, title in _OTHERS.items() if any(name in run.metrics for run in runs)},
        comparisons=comparisons,
        figures={title: uri for title, uri in figures.items() if uri},
        confusions=confusions,
        searches=searches,
        systems=systems,
        curves=curves,
        attention=examples,
        languages=sorted(languages, key=lambda name: -languages[name]["cprimary"]),
        worst=[*map(_worst_errors, runs)],
        disputed=[*map(_disputed, runs)],
    )
    write_text(path, page)


def write_timeline_report(
    path: Path, metrics: dict[str, Any], references: Timelines, answers: Timelines
) -> None:
    """The error rates by recording, and pictures of the worst."""
    by_recording = sorted(metrics["by_recording"].items(), key=lambda item: -item[1]["language_error_rate"])
    with plots.styled():
        pictures = [
            (name, plots.timelines(references[name], answers[name])) for name, _ in by_recording[:_WORST]
        ]
    page = _template("timeline_report.html.jinja").render(
        metrics=metrics, titles=TIMELINE_TITLES, rows=[("All", metrics), *by_recording], pictures=pictures
    )
    write_text(path, page)


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {
        "figure": formatted,
        "english": english_name,
        "floored": floored,
        "file": lambda path: Path(path).name,
    }
    return environment.get_template(name)


def _disputed(run: Run) -> list[Suspect]:
    """The top of ``suspects.tsv``, for a run that was cross-validated."""
    ranked = suspects(run) if "folds" in run.metrics else []
    return [suspect for suspect in ranked if suspect.proposed != suspect.language][:_WORST]


def _worst_errors(run: Run) -> list[dict[str, Any]]:
    trials = run.trials
    names = run.targets.languages
    ids = run.column("segmentid")
    paths = run.column("path")
    own = trials.log_posteriors[np.arange(len(trials.labels)), trials.labels]
    wrong = [row for row in np.argsort(own, kind="stable") if trials.decisions[row] != trials.labels[row]]
    return [
        {
            "id": ids[row],
            "file": Path(paths[row]).name,
            "true": names[trials.labels[row]],
            "chosen": names[trials.decisions[row]] if trials.decisions[row] >= 0 else "no answer",
            "sure": float(np.exp(trials.log_posteriors[row].max())),
            "own": float(np.exp(own[row])),
        }
        for row in wrong[:_WORST]
    ]
