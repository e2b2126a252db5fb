"""Measuring timelines against a reference RTTM: those of another RTTM, or those that a model gives."""

import json
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from lid.core.chain import Chain
from lid.corpora.annotations import NO_LANGUAGE, Recordings, rttm_source
from lid.corpora.labels import merged, one_spelling, respelled
from lid.corpora.rttm import RttmRow, picks_a_channel, read_rttm, rttm_line
from lid.engines.pytorch import TorchEngine
from lid.evaluation.language_error import Timelines, measured
from lid.evaluation.report import TIMELINE_TITLES, formatted, write_timeline_report
from lid.evaluation.run import FORMAT_VERSION
from lid.pipeline.jobs.decision import Choices
from lid.recognise.recogniser import Recogniser
from lid.recognise.result import Span
from lid.support.console import progress, say, show_table, warn
from lid.support.errors import LidError, some
from lid.support.files import write_text
from lid.support.languages import plain_tag

ANSWERS = "timeline.rttm"
Place = tuple[str, str]  # a recording's name in RTTM, and its channel there
Spans = dict[Place, list[Span]]


def from_rttm(answers_path: Path, key: Path, collar: float, folder: Path) -> None:
    """Measure one RTTM against another. No audio is needed."""
    references, unscored = _read(key)
    answers, _ = _read(answers_path)
    warnings = []
    if mixed := _mixed_on_one_side(references, answers):
        warnings.append(
            f"Only one of {answers_path} and {key} tells the channels of {some(sorted(mixed))} apart, "
            "so they are scored as one."
        )
    true_channels, said_channels = _channels(references), _channels(answers)
    # Tools disagree on what to write for the one channel of a recording.
    as_one = mixed | {name for name, count in true_channels.items() if count == said_channels[name] == 1}
    references, answers, unscored = (_pooled(one, as_one) for one in (references, answers, unscored))
    if answers and references and not answers.keys() & references.keys():
        raise LidError(
            f"{answers_path} and {key} share no recording: {some(_titles(answers).values(), 3)} "
            f"against {some(_titles(references).values(), 3)}. Use the same names."
        )
    if extra := sorted(name for name, _ in answers.keys() - references.keys()):
        warnings.append(f"{answers_path}: left out {some(extra)}, which {key} lacks.")
    if lacking := sorted(name for name, _ in references.keys() - answers.keys()):
        warnings.append(f"{answers_path} has nothing for {some(lacking)}, whose speech counts as missed.")
    _publish(answers_path.stem, key, (references, answers, unscored), collar, folder, warnings)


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
    references, unscored = _read(key)
    recordings = Recordings(audio, "or name its folder as data.manifest")
    by_channel = {name for name, channel in references if picks_a_channel(channel)}
    sources = [
        rttm_source(name, channel if name in by_channel else None, key, recordings)
        for name, channel in references
    ]
    answers = {}
    warnings = []
    results = Recogniser(TorchEngine(chain)).identify_many(
        sources, timeline=True, min_turn=min_turn, **choices.given()
    )
    with progress("identifying", len(sources)) as advance:
        for place, result in zip(references, results):
            for remark in (
                [f"{result.error} Its speech counts as missed."] if result.error else result.warnings
            ):
                warnings.append(f"{place[0]}: {remark}")
            answers[place] = result.timeline or []
            advance(1)
    lines = (
        rttm_line(*place, span.start, span.end, span.language)
        for place, spans in answers.items()
        for span in spans
    )
    write_text(folder / ANSWERS, "".join(line + "\n" for line in lines))
    name = str(chain.about.get("name", "model"))
    _publish(name, key, (references, answers, unscored), collar, folder, warnings)


def _read(path: Path) -> tuple[Spans, Spans]:
    """The spans of language, and those that are not to be scored."""
    spans, unscored = read_rttm(path)
    return _by_place(spans), _by_place(unscored)


def _by_place(rows: Iterable[RttmRow]) -> Spans:
    timelines: Spans = {}
    for row in rows:
        language = None if row.language.lower() in NO_LANGUAGE else row.language
        if row.end > row.start:
            timelines.setdefault((row.name, row.channel), []).append(Span(row.start, row.end, language))
    return timelines


def _mixed_on_one_side(first: Spans, second: Spans) -> set[str]:
    """The recordings that have several channels in one, and in the other only what tools write for a mix."""
    counts = [(one, _channels(one), _channels(other)) for one, other in ((first, second), (second, first))]
    return {
        name
        for spans, own, others in counts
        for name, channel in spans
        if own[name] == 1 < others[name] and not picks_a_channel(channel)
    }


def _pooled(timelines: Spans, names: Collection[str]) -> Spans:
    """With all the channels of those recordings as the first."""
    pooled: Spans = {}
    for (name, channel), spans in timelines.items():
        pooled.setdefault((name, "1" if name in names else channel), []).extend(spans)
    return pooled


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
    timelines: tuple[Spans, Spans, Spans],
    collar: float,
    folder: Path,
    warnings: list[str],
) -> None:
    """``timelines`` are the references, the answers, and the stretches that are not scored."""
    references, answers, unscored = timelines
    if not references:
        raise LidError(
            f"{key} holds no spans. Expected lines of TYPE FILE CHANNEL ONSET DURATION <NA> <NA> LANGUAGE."
        )
    titles = _titles(references)
    true_spelling, said_spelling = _spellings(_names(references), _names(answers), str(key), name)
    true = _renamed(references, titles, true_spelling)
    said = _renamed(answers, titles, said_spelling)
    left_out = {title: unscored.get(place, []) for place, title in titles.items()}
    metrics: dict[str, Any] = {"format_version": FORMAT_VERSION, "name": name}
    metrics |= measured(true, said, collar, left_out) | ({"warnings": warnings} if warnings else {})
    for warning in warnings:
        warn(warning)
    write_text(folder / "metrics.json", json.dumps(metrics, indent=1, ensure_ascii=False) + "\n")
    write_timeline_report(folder / "report.html", metrics, true, said)
    show_table(
        name,
        list(TIMELINE_TITLES.values()),
        [[formatted(metrics[figure], "accuracy") for figure in TIMELINE_TITLES]],
    )
    say(f"Wrote metrics.json and report.html in {folder}")


def _spellings(
    true: list[str], said: list[str], key: str, name: str
) -> tuple[dict[str, str], dict[str, str]]:
    """One label for each language, for those of the reference and for those of the answer."""

    def unified(labels: list[str], where: str) -> list[str]:
        # RTTM is written with underscores for spaces.
        return merged(
            one_spelling([one if plain_tag(one) else one.replace("_", " ") for one in labels]), where
        )

    references = unified(true, key)
    answers = respelled(unified(said, name), sorted(set(references)), name)
    # de is right for de-DE, unless the reference itself tells the two apart.
    wider = sorted(set(answers) - set(references))
    widened = {label: respelled([label], wider, key)[0] for label in set(references) - set(answers)}
    return dict(zip(true, (widened.get(label, label) for label in references))), dict(zip(said, answers))


def _names(timelines: Spans) -> list[str]:
    return sorted({span.language for spans in timelines.values() for span in spans if span.language})


def _renamed(timelines: Spans, titles: dict[Place, str], spelling: dict[str, str]) -> Timelines:
    return {
        title: [
            replace(span, language=span.language and spelling[span.language])
            for span in timelines.get(place, [])
        ]
        for place, title in titles.items()
    }
