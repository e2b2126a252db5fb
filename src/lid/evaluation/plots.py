"""The report's figures, each returned as a data URI so that the page is one file."""

import base64
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from lid.evaluation.run import DURATION, Run
from lid.recognise.result import Span
from lid.support.console import printable

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
_STYLE: dict = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": f"cycler(color={list(_COLOURS)})",
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "lid",
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
}
_SIZE = (4.6, 3.8)
_MAX_NUMBERED_COLUMNS = 30  # of a confusion matrix; beyond it the cells are too small for counts
_DET_TICKS = np.array([0.1, 0.5, 2, 5, 10, 20, 40, 60])


@dataclass(frozen=True)
class AttentionExample:
    """``spectrogram`` is (frames, bands) over ``seconds``; ``weights`` lie at ``times``."""

    title: str
    spectrogram: np.ndarray
    seconds: float
    times: np.ndarray
    weights: np.ndarray


@contextmanager
def styled() -> Iterator[None]:
    """The look of every figure that is drawn within the block."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")
        yield


def short(text: str, limit: int = 32) -> str:
    """A name that fits a label."""
    text = printable(text).lstrip("_")  # legends skip labels that start with an underscore
    return text if len(text) <= limit else text[: limit - 1] + "…"


def _axes(xlabel: str, ylabel: str, size: tuple[float, float] = _SIZE, grid: bool = True) -> Axes:
    axes = Figure(figsize=size, layout="constrained").add_subplot(xlabel=xlabel, ylabel=ylabel)
    axes.grid(grid)
    return axes


def _uri(axes: Axes) -> str:
    image = io.BytesIO()
    figure = axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None, "Type": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def det(runs: Sequence[Run]) -> str:
    """Misses against false alarms, on normal-deviate axes."""
    axes = _axes("False alarms (%)", "Misses (%)")
    for run in runs:
        rates = run.trials.error_rates(np.ones(len(run.trials.labels)))
        misses, alarms = ndtri(np.clip(rates, 1e-5, 1 - 1e-5))
        # Points too close to be seen apart would only enlarge the page.
        kept = np.unique(((misses - alarms) * 100).round(), return_index=True)[1]
        axes.plot(alarms[kept], misses[kept], label=short(run.name))
    ticks = ndtri(_DET_TICKS / 100)
    labels = [f"{tick:g}" for tick in _DET_TICKS]
    axes.set(
        xticks=ticks, yticks=ticks, xticklabels=labels, yticklabels=labels, xlim=(-3.3, 0.6), ylim=(-3.3, 0.6)
    )
    axes.legend(loc="best", fontsize=8)
    return _uri(axes)


def reliability(runs: Sequence[Run]) -> str:
    """How often the best language is right, against how sure the system says it is."""
    axes = _axes("Stated probability of the best language", "Share that is right")
    axes.plot([0, 1], [0, 1], ":", color="#777777")
    for run in runs:
        share, sure, right = run.trials.reliability(np.ones(len(run.trials.labels)))
        filled = share > 0
        stated = sure[filled] / share[filled]
        observed = right[filled] / share[filled]
        (line,) = axes.plot(stated, observed, linewidth=1, label=short(run.name))
        axes.scatter(stated, observed, 8 + 250 * share[filled], line.get_color(), alpha=0.7, clip_on=False)
    axes.set(xlim=(0, 1), ylim=(0, 1))
    axes.legend(loc="upper left", fontsize=8)
    return _uri(axes)


def cost_against(runs: Sequence[Run], xlabel: str, series: dict[str, str]) -> str | None:
    """``series`` maps a legend suffix to a pattern that picks conditions and captures their number."""
    axes = _axes(xlabel, "Cprimary")
    ticks: set[float] = set()
    for number, run in enumerate(runs):
        colour = _COLOURS[number % len(_COLOURS)]
        for (suffix, pattern), line in zip(series.items(), ("-o", "--s", ":^")):
            points = sorted(
                (float(match[1]), metrics["cprimary"])
                for name, metrics in run.metrics["conditions"].items()
                if (match := re.fullmatch(pattern, name))
            )
            if points:
                axes.plot(*zip(*points), line, color=colour, markersize=4, label=short(run.name) + suffix)
                ticks |= {x for x, _ in points}
    if not ticks:
        return None
    axes.set(xticks=sorted(ticks), ylim=(0, None))
    axes.legend(fontsize=8)
    return _uri(axes)


def accuracy_against_seconds(runs: Sequence[Run]) -> str | None:
    """Each cut beside the same clips whole, since only the longer clips have the longer cuts."""
    axes = _axes("Seconds of speech", "Accuracy (%)")
    for run, colour in zip(runs, cycle(_COLOURS)):
        points = sorted(
            (
                float(match[1]),
                100 * run.metrics["conditions"][name]["accuracy"],
                100 * found["whole"]["accuracy"],
            )
            for name, found in run.metrics.get("matched_durations", {}).items()
            if (match := re.fullmatch(DURATION, name))
        )
        if points:
            seconds, cut, whole = zip(*points)
            axes.plot(seconds, cut, "-o", color=colour, markersize=4, label=short(run.name))
            axes.plot(seconds, whole, ":s", color=colour, markersize=3, label="the same clips, whole")
    if not axes.lines:
        return None
    axes.legend(fontsize=8)
    return _uri(axes)


def precision_against_coverage(runs: Sequence[Run]) -> str | None:
    """What a higher ``--min-probability`` gains and costs."""
    axes = _axes("Clips that get an answer (%)", "Answers that are right (%)")
    for run in runs:
        if curve := run.metrics.get("decision", {}).get("curve"):
            coverage, precision = (
                [100 * point[name] for point in curve] for name in ("coverage", "precision")
            )
            axes.plot(coverage, precision, "-o", markersize=2, label=short(run.name))
    if not axes.lines:
        return None
    axes.set(xlim=(0, 102), ylim=(min(axes.get_ylim()[0], 95), 100.5))
    axes.legend(loc="lower left", fontsize=8)
    return _uri(axes)


def learning_curve(stage: dict[str, Any]) -> str:
    """One of the ``stages`` of ``training.json``, with the epoch that was kept."""
    history = stage["history"]
    epochs = [record["epoch"] for record in history]
    axes = _axes("Epoch", "Loss" if "dev_loss" in history[0] else "Objective", (4.6, 2.8))
    for name in ("objective", "train_loss", "dev_loss"):
        if name in history[0]:
            axes.plot(
                epochs, [record[name] for record in history], "-o", markersize=3, label=name.replace("_", " ")
            )
    if kept := stage.get("kept_epoch"):
        axes.axvline(kept, linestyle="--", color="black", linewidth=1, label=f"kept: epoch {kept}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(fontsize=8)
    return _uri(axes)


def accuracy_by_layer(selection: dict[str, Any]) -> str:
    """Each part of the encoder alone, and the chosen fusion, from the ``selection`` of a run's metrics."""
    axes = _axes("Encoder layer", "Accuracy on the inner folds (%)")
    colours = cycle(_COLOURS)
    for pooling, accuracies in selection["layers"].items():
        layers = range(1, len(accuracies) + 1)
        axes.plot(layers, 100 * np.array(accuracies), "-o", color=next(colours), markersize=4, label=pooling)
    for name, accuracy in selection["others"].items():
        axes.axhline(100 * accuracy, linestyle=":", color=next(colours), label=short(name))
    axes.axhline(100 * selection["accuracy"], linestyle="--", color="black", label="what was chosen")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(fontsize=8)
    return _uri(axes)


def confusion(run: Run) -> str:
    """Rows are true languages, in cluster order; a column appears if it is true or was chosen."""
    counts = run.trials.confusion()
    names = [short(name, 20) for name in run.targets.languages]
    clusters = run.language_clusters
    rows = sorted(
        run.trials.present.tolist(),
        key=lambda at: (not clusters[at], clusters[at], run.targets.languages[at]),
    )
    columns = rows + [at for at in np.flatnonzero(counts.sum(0)).tolist() if at not in rows]
    counts = counts[np.ix_(rows, columns)]
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    roomy = len(columns) <= _MAX_NUMBERED_COLUMNS
    cell = 0.36 if roomy else 0.15  # inches
    font = 9 if roomy else 8
    margin = 1.0 + 0.06 * max(len(names[at]) for at in columns)
    axes = _axes("Chosen", "True", (margin + 1 + cell * len(columns), margin + cell * len(rows)), grid=False)
    axes.imshow(np.sqrt(shares), cmap="Blues", vmin=0, vmax=1, interpolation="none")
    axes.set_xticks(range(len(columns)), [names[at] for at in columns], rotation=90, fontsize=font)
    axes.set_yticks(range(len(rows)), [names[at] for at in rows], fontsize=font)
    if roomy:
        for row, column in zip(*np.nonzero(counts)):
            colour = "white" if shares[row, column] > 0.4 else "black"
            axes.text(
                column, row, str(counts[row, column]), ha="center", va="center", fontsize=8, color=colour
            )
    _box_clusters(axes, [clusters[at] for at in rows], len(columns), font)
    return _uri(axes)


def _box_clusters(axes: Axes, row_clusters: list[str], columns: int, font: int) -> None:
    """A square around each cluster's block of the matrix, named at the right edge."""
    for cluster in sorted(set(row_clusters) - {""}):
        low = row_clusters.index(cluster) - 0.5
        high = low + row_clusters.count(cluster)
        corners = [low, high, high, low, low], [low, low, high, high, low]
        axes.plot(*corners, color="#d55e00", linewidth=0.8, scalex=False, scaley=False)
        middle = (low + high) / 2
        axes.text(columns - 0.2, middle, short(cluster, 16), va="center", fontsize=font, color="#a84800")


def timelines(reference: Sequence[Span], answer: Sequence[Span]) -> str:
    """The reference above the answer, in one colour a language."""
    axes = _axes("Seconds", "", (9.4, 1.7), grid=False)
    languages = dict.fromkeys(span.language for span in (*reference, *answer))
    for language, colour in zip(languages, cycle(_COLOURS)):
        for row, spans in enumerate((answer, reference)):
            bars = [(span.start, span.end - span.start) for span in spans if span.language == language]
            label = short(language or "unknown", 16) if row else None
            axes.broken_barh(bars, (row - 0.4, 0.8), color=colour, linewidth=0, label=label)
    axes.set_yticks([0, 1], ["Answer", "Reference"])
    axes.set(xlim=(0, None))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, ncols=1 + len(languages) // 6)
    return _uri(axes)


def attention(example: AttentionExample) -> str:
    """Attention weights over their spectrogram."""
    axes = _axes("Seconds", "Mel band", (9.4, 2.2), grid=False)
    extent = (0, example.seconds, 0, example.spectrogram.shape[1])
    axes.imshow(example.spectrogram.T, origin="lower", aspect="auto", extent=extent, cmap="Greys")
    axes.set_title(short(example.title, 90), loc="left", fontsize=10)
    weights = axes.twinx()
    weights.plot(example.times, example.weights, "-o", color=_COLOURS[1], markersize=3)
    weights.set(ylim=(0, None), ylabel="Attention")
    return _uri(axes)
