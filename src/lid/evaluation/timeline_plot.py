"""Timelines as a picture: a row for each recording and language."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from lid.evaluation.plots import short, styled
from lid.recognise.result import Span
from lid.support.languages import english_name

_MAX_RECORDINGS = 50


def draw(timelines: Sequence[tuple[str, Sequence[Span]]], path: Path, kind: str) -> None:
    """``timelines`` are titles with their spans; ``kind`` is an image format, such as png."""
    timelines = timelines[:_MAX_RECORDINGS]
    rows = [list(dict.fromkeys(span.language for span in spans)) for _, spans in timelines]
    languages = dict.fromkeys(name for names in rows for name in names)
    colours = {name: f"C{at}" for at, name in enumerate(languages)}
    heights = [0.9 + 0.3 * len(names) for names in rows]
    with styled():
        figure = Figure(figsize=(10, sum(heights)), layout="constrained")
        panels = figure.subplots(len(rows), squeeze=False, height_ratios=heights)[:, 0]
        for axes, (title, spans), names in zip(panels, timelines, rows):
            for row, name in enumerate(names):
                bars = [(span.start, span.end - span.start) for span in spans if span.language == name]
                axes.broken_barh(bars, (row - 0.35, 0.7), color=colours[name])
            axes.set_yticks(
                range(len(names)), [short(english_name(name)) if name else "unknown" for name in names]
            )
            axes.set(xlim=(0, None), xlabel="Seconds")
            axes.set_title(short(title, 90), loc="left")
            axes.invert_yaxis()
        figure.savefig(path, format=kind, dpi=120)
