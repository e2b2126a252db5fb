"""The lines that ``lid identify`` prints for one result, in each of its formats."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path

from lid.corpora.rttm import rttm_line
from lid.corpora.tables import table_line
from lid.recognise.messages import json_fields, marks, runner_up
from lid.recognise.result import Result
from lid.support.console import printable
from lid.support.errors import LidError, some
from lid.support.languages import english_name

_UNKNOWN = "unknown"
_CSV_COLUMNS = ["language", "probability", "reason", "duration", "runner_up", "runner_up_probability"]
_OF_A_TRACK = ["track_tag", "iso_639_2"]


def title(path: str, result: Result) -> str:
    """The path, with the track and channel where they were chosen."""
    chosen = [f"{name} {number}" for name, number in marks(result).items()]
    return f"{path} [{', '.join(chosen)}]" if chosen else path


def answer(result: Result, top: int | None) -> str:
    """The likeliest languages in words, or why there is none."""
    best = list(result.probabilities.items())[: top or 1]
    ranked = [f"{_named(name)} {probability:.1%}" for name, probability in best]
    if not result.language:
        ranked = [f"none: {result.reason}", *(ranked if top else [])]
    caveat = " (not calibrated)" if result.language and not result.calibrated else ""
    return ", ".join(ranked) + caveat


def clock(seconds: float) -> str:
    """As in ``1:02:03.4``."""
    minutes, tenths = divmod(round(seconds * 10), 600)
    return f"{minutes // 60}:{minutes % 60:02}:{tenths / 10:04.1f}"


def rttm_ids(paths: Sequence[str]) -> dict[str, str]:
    """Each path's name in RTTM: its stem, or where stems clash, as much of the path as tells them apart."""
    by_stem = defaultdict(set)
    for path in paths:
        by_stem[_one_word(Path(path).stem)].add(os.path.abspath(path))
    ids = {}
    for stem, files in by_stem.items():
        if len(files) == 1:
            ids[files.pop()] = stem
            continue
        common = os.path.commonpath([os.path.dirname(file) for file in files])
        names = {file: Path(file).relative_to(common) for file in files}
        needs_suffix = len({name.with_suffix("") for name in names.values()}) < len(files)
        for file, name in names.items():
            ids[file] = _one_word((name if needs_suffix else name.with_suffix("")).as_posix())
        if len({ids[file] for file in files}) < len(files):
            raise LidError(
                f"{some(sorted(files))} would have one name in RTTM, which has no spaces. Rename one."
            )
    return {path: ids[os.path.abspath(path)] for path in paths}


def _named(language: str | None) -> str:
    name = english_name(language) if language else None
    return (language or _UNKNOWN) if name == language else f"{language} ({name})"


def _one_word(text: str | None) -> str:
    return re.sub(r"\s", "_", printable(text or _UNKNOWN))


def _json(path: str, result: Result, top: int | None) -> list[str]:
    return [json.dumps({"path": path} | json_fields(result, top))]


def _table(path: str, result: Result, top: int | None) -> list[str]:
    lines = [f"{title(path, result)}\t{answer(result, top)}"]
    if len(result.shares) > 1:
        shares = (f"{_named(name)} {share:.0%}" for name, share in result.shares.items())
        lines[0] += f"\tof the speech: {', '.join(shares)}"
    if result.track is not None:
        lines[0] += f"\ttagged {result.track_tag or 'und'}, heard {result.iso_639_2 or 'und'}"
    for span in result.timeline or ():
        sureness = "" if span.probability is None else f" {span.probability:.0%}"
        lines.append(f"  {clock(span.start)} - {clock(span.end)}  {_named(span.language)}{sureness}")
    return [printable(line).replace("\n", "\\n") for line in lines]


def _rttm(recording: str, result: Result, top: int | None) -> list[str]:
    """Takes one of ``rttm_ids``."""
    name = recording + ("" if result.track is None else f"-track{result.track}")
    channel = (result.channel or 0) + 1  # RTTM counts from 1
    return [rttm_line(name, channel, span.start, span.end, span.language) for span in result.timeline or ()]


def _audacity(path: str, result: Result, top: int | None) -> list[str]:
    return [f"{span.start:.2f}\t{span.end:.2f}\t{_one_word(span.language)}" for span in result.timeline or ()]


def csv_header(timeline: bool, by_track: bool) -> str:
    """With a timeline there is a row a span, and else a row a recording."""
    own = ["start", "end", "language", "probability"] if timeline else _CSV_COLUMNS + _OF_A_TRACK * by_track
    return table_line(["path", "audio_track", "channel", *own], ",")


def _csv(path: str, result: Result, top: int | None) -> list[str]:
    place = [printable(path), result.track, result.channel]
    if result.timeline is not None:
        return [table_line([*place, *astuple(span)], ",") for span in result.timeline]
    answer = [result.language, result.probability, result.reason, result.duration, *runner_up(result)]
    answer += [getattr(result, name) for name in _OF_A_TRACK if result.track is not None]
    return [table_line([*place, *answer], ",")]


WRITERS = {"table": _table, "json": _json, "csv": _csv, "rttm": _rttm, "audacity": _audacity}
