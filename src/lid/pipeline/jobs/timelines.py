"""Measuring timelines against a reference RTTM: those of another RTTM, or those that a model gives."""

import json
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from lid.core.chain import Chain
from lid.data.annotations import NO_LANGUAGE, Recordings, rttm_line, rttm_rows, rttm_source
from lid.data.labels import merged, one_spelling, respelled
from lid.evaluation.language_error import Timelines, measured
from lid.evaluation.report import TIMELINE_TITLES, formatted, write_timeline_report
from lid.evaluation.run import FORMAT_VERSION
from lid.inference.recogniser import Recogniser
from lid.inference.result import Span
from lid.pipeline.jobs.decision import Choices
from lid.support.console import progress, say, show_table, warn
from lid.support.errors import LidError, some
from lid.support.files import write_text

ANSWERS = "timeline.rttm"
Place = tuple[str, str]  # a recording's name in RTTM, and its channel there


def from_rttm(answers_path: Path, key: Path, collar: float, folder: Path) -> None:
    """Measure one RTTM against another. No audio is needed."""
    references = _read(key)
    answers = _read(answers_path)
    true_channels, said_channels = _channels(references), _channels(answers)
    # Tools disagree on what to write for the one channel of a recording.
    only = {name: (name, channel) for name, channel in references if true_channels[name] == 1}
    answers = {
        only.get(place[0], place) if said_channels[place[0]] == 1 else place: spans
        for place, spans in answers.items()
    }
    if answers and references and not answers.keys() & references.keys():
        raise LidError(
            f"{answers_path} and {key} share no recording: {some(_titles(answers).values(), 3)} "
            f"against {some(_titles(references).values(), 3)}. Use the same names."
        )
    if extra := sorted(name for name, _ in answers.keys() - references.keys()):
        warn(f"{answers_path}: left out {some(extra)}, which {key} lacks.")
    if lacking := sorted(name for name, _ in references.keys() - answers.keys()):
        warn(f"{answers_path} has nothing for {some(lacking)}, whose speech counts as missed.")
    _publish(answers_path.stem, key, references, answers, collar, folder)


def from_model(
    chain: Chain,
    key: Path,
    audio: Path,
    choices: Choices,
    min_turn: float | None,
    collar: float,
    folder: Path,
) -> None:
    """Find the timeline of each recording of ``key``, from beside it or below ``audio``, and measure it."""
    references = _read(key)
    if (folder / ANSWERS).exists() and (folder / ANSWERS).samefile(key):
        raise LidError(f"output_dir holds {key}, which would be overwritten. Choose another output_dir.")
    recordings = Recordings(audio, "or name its folder as data.manifest")
    by_channel = {name for name, channel in references if channel.isdecimal() and int(channel) > 1}
    sources = [
        rttm_source(name, channel if name in by_channel else None, key, recordings)
        for name, channel in references
    ]
    answers = {}
    results = Recogniser(chain).identify_many(sources, timeline=True, min_turn=min_turn, **choices.given())
    with progress("identifying", len(sources)) as advance:
        for place, result in zip(references, results):
            for remark in (
                [f"{result.error} Its speech counts as missed."] if result.error else result.warnings
            ):
                warn(f"{place[0]}: {remark}")
            answers[place] = result.timeline or []
            advance(1)
    lines = (
        rttm_line(*place, span.start, span.end, span.language)
        for place, spans in answers.items()
        for span in spans
    )
    write_text(folder / ANSWERS, "".join(line + "\n" for line in lines))
    _publish(str(chain.about.get("name", "model")), key, references, answers, collar, folder)


def _read(path: Path) -> dict[Place, list[Span]]:
    timelines: dict[Place, list[Span]] = {}
    for row in rttm_rows(path).values():
        language = None if row.language.lower() in NO_LANGUAGE else row.language
        if row.end > row.start:
            timelines.setdefault((row.name, row.channel), []).append(Span(row.start, row.end, language))
    return timelines


def _channels(places: Iterable[Place]) -> Counter[str]:
    return Counter(name for name, _ in places)


def _titles(places: Collection[Place]) -> dict[Place, str]:
    channels = _channels(places)
    return {
        (name, channel): name if channels[name] == 1 else f"{name}, channel {channel}"
        for name, channel in places
    }


def _publish(
    name: str,
    key: Path,
    references: dict[Place, list[Span]],
    answers: dict[Place, list[Span]],
    collar: float,
    folder: Path,
) -> None:
    if not references:
        raise LidError(
            f"{key} holds no spans. Expected lines of TYPE FILE CHANNEL ONSET DURATION <NA> <NA> LANGUAGE."
        )
    titles = _titles(references)
    true_names = _names(references)
    spelling = dict(zip(true_names, merged(one_spelling(true_names), str(key))))
    true = _renamed(references, titles, spelling)
    said_names = _names(answers)
    spelled = respelled(merged(one_spelling(said_names), name), sorted(set(spelling.values())), name)
    said = _renamed(answers, titles, dict(zip(said_names, spelled)))
    metrics: dict[str, Any] = {"format_version": FORMAT_VERSION, "name": name} | measured(true, said, collar)
    write_text(folder / "metrics.json", json.dumps(metrics, indent=1, ensure_ascii=False) + "\n")
    write_timeline_report(folder / "report.html", metrics, true, said)
    show_table(
        name,
        list(TIMELINE_TITLES.values()),
        [[formatted(metrics[figure], "accuracy") for figure in TIMELINE_TITLES]],
    )
    say(f"Wrote metrics.json and report.html in {folder}")


def _names(timelines: dict[Place, list[Span]]) -> list[str]:
    return sorted({span.language for spans in timelines.values() for span in spans if span.language})


def _renamed(
    timelines: dict[Place, list[Span]], titles: dict[Place, str], spelling: dict[str, str]
) -> Timelines:
    return {
        title: [
            replace(span, language=span.language and spelling[span.language])
            for span in timelines.get(place, [])
        ]
        for place, title in titles.items()
    }
