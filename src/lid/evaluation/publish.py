"""Writing and showing the results of an evaluation."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from lid.core.batch import Batch
from lid.core.chain import AUDIO, Chain
from lid.corpora.corpus import Corpus
from lid.data.view import View
from lid.evaluation.metrics import HEADLINE
from lid.evaluation.plots import AttentionExample
from lid.evaluation.report import floored, formatted, write_report
from lid.evaluation.run import Run
from lid.evaluation.suspects import write_suspects
from lid.numerics.spectra import log_mel
from lid.support.console import say, show_table, warn
from lid.support.errors import LidError, suggest

_ATTENTION_EXAMPLES = 3
_MAX_ATTENTION_CLIPS = 50


def show_metrics(title: str, rows: dict[str, dict[str, Any]]) -> None:
    """A table of the headline figures. ``rows`` has each label's metrics."""
    names = list(HEADLINE)
    if any("cavg_open_set" in found for found in rows.values()):
        names.append("cavg_open_set")
    cells = (
        [label, found["trials"], *(formatted(found.get(name), name) for name in names)]
        for label, found in rows.items()
    )
    show_table(title, ["", "trials", *(name.replace("_accuracy", "") for name in names)], cells)


def compare_runs(runs: Sequence[Run], resamples: int) -> dict[str, Any]:
    """Each later run against the first, on the plain audio and in every condition that both have."""
    _tell_apart(runs)
    first = runs[0]
    comparisons = {}
    for run in runs[1:]:
        comparisons[run.name] = run.difference_from(first, resamples)
        for condition in run.conditions:
            if condition in first.conditions:
                comparisons[f"{run.name}, {condition}"] = run.difference_from(first, resamples, condition)
    rows = []
    for label, differences in comparisons.items():
        for name in ("accuracy", "cprimary"):
            found = differences[name]
            figures = [formatted(value, name, "+") for value in (found["difference"], *found["interval"])]
            rows.append([label, name, *figures, "yes" if found["differs"] else "no"])
    if rows:
        header = ["", "metric", "difference", "from", "to", "differs"]
        show_table(f"Minus {first.name}, with the 95% interval", header, rows)
    return comparisons


def _tell_apart(runs: Sequence[Run]) -> None:
    """Rename the runs whose names clash: by their folders, and failing that by number."""
    names = [run.name for run in runs]
    for number, run in enumerate(runs):
        if run.folder and names.count(run.name) > 1:
            run.name += f" ({run.folder.resolve().name})"
        if any(run.name == earlier.name for earlier in runs[:number]):
            run.name += f" #{number + 1}"


def publish(
    run: Run,
    folder: Path,
    others: Sequence[Run] = (),
    attention: Sequence[AttentionExample] = (),
    resamples: int = 1000,
) -> None:
    """Save a measured run with its report, against ``others``, and show its figures."""
    run.save(folder)
    rows = "test"
    written = "scores.tsv, metrics.json and report.html"
    if "folds" in run.metrics:
        write_suspects(run, folder / "suspects.tsv")
        rows = f"{run.metrics['folds']} folds"
        written = f"suspects.tsv, {written}"
    synthetic = " (synthetic speech)" if "synthetic" in run.key.get("source", ()) else ""
    shown = {rows: run.metrics}
    for name, found in run.metrics["conditions"].items():
        shown[name] = found
        if matched := run.metrics["matched_durations"].get(name):
            shown[f"{name} clips, whole"] = matched["whole"]
    show_metrics(run.name + synthetic, shown)
    if decision := run.metrics.get("decision"):
        _show_decision(decision)
    runs = [run, *others]
    write_report(folder / "report.html", runs, compare_runs(runs, resamples or 1000), attention)
    say(f"Wrote {written} in {folder}")


def _show_decision(decision: dict[str, Any]) -> None:
    shares = ", ".join(f"{decision[name]:.1%} {name}" for name in ("right", "wrong", "withheld"))
    say(f"As lid identify decides: {shares}.")
    for precision, point in decision["min_probability_for"].items():
        if point:
            flag = f"--min-probability {floored(point['min_probability'])}"
            say(f"{flag} gives {float(precision):.0%} precision, and answers {point['coverage']:.1%}.")


def named_rows(corpus: Corpus, names: Sequence[str]) -> list[int]:
    """The rows of the clips that a user names by id, path or file name."""
    rows = []
    for name in names:
        by_id = [row for row, own in enumerate(corpus["id"]) if own == name]
        place = os.path.abspath(os.path.expanduser(name))
        paths = enumerate(corpus["path"])
        by_path = [row for row, path in paths if path == place or path.endswith(os.sep + name)]
        if not by_id and not by_path:
            hint = suggest(name, corpus["id"])
            raise LidError(f"attention: '{name}' is not among the evaluated clips of {corpus.name}. {hint}")
        rows += by_id or by_path
    if len(rows) > _MAX_ATTENTION_CLIPS:
        raise LidError(f"attention names {len(rows)} clips. The report shows at most {_MAX_ATTENTION_CLIPS}.")
    return rows


def attention_examples(
    chain: Chain, corpus: Corpus, problems: Sequence[str], rows: Sequence[int] = ()
) -> list[AttentionExample]:
    """For those ``rows``, or else for clips spread over the corpus, where the system has attention."""
    for row in rows:
        if problems[row]:
            warn(f"The attention of '{corpus['id'][row]}' cannot be shown: {problems[row]}")
    usable = [row for row, problem in enumerate(problems) if not problem and "attention" in chain.roles]
    view = View("test", corpus)
    examples = []
    spread = usable[:: len(usable) // _ATTENTION_EXAMPLES + 1]
    for row in [row for row in rows if row in usable] if rows else spread:
        waveform = torch.from_numpy(next(view.waveforms(row, chain.sample_rate)))
        audio = Batch.of_waveforms([waveform], chain.sample_rate).named([(corpus["id"][row], 0.0)])
        weights = chain.compute([chain.roles["attention"]], {AUDIO: audio})[0].to(waveform.device)
        spectrogram = log_mel(audio, chain.sample_rate, 40).values[0].numpy()
        title = f"{corpus['id'][row]} ({corpus['language'][row]})"
        examples.append(
            AttentionExample(
                title,
                spectrogram,
                float(audio.seconds),
                weights.times[0].numpy(),
                weights.values[0, :, 0].numpy(),
            )
        )
    return examples
