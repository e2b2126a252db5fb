"""Find the columns that say where a row lies in its recording, and turn them into seconds."""

import math
import re
from dataclasses import dataclass
from itertools import islice

from lid.audio.limits import MAX_HOURS
from lid.corpora.spreadsheets import NO_VALUE
from lid.corpora.tables import Table, as_number
from lid.support.errors import LidError

_ROLES = {
    **dict.fromkeys(("start", "begin", "beg", "onset", "offset", "from", "tmin", "xmin", "stime"), "start"),
    **dict.fromkeys(("end", "stop", "finish", "until", "to", "tmax", "xmax", "etime"), "end"),
    **dict.fromkeys(("duration", "dur", "length"), "duration"),
}
_SECONDS = ("s", "sec", "secs", "second", "seconds")
_MILLISECONDS = ("ms", "msec", "msecs", "millis", "millisecond", "milliseconds")
_CLOCK_WORDS = {"time", "times", "timestamp", "timecode", "ts", "tc"}
# Words that may stand beside a role without changing it, as in "Segment start time (s)".
_FILLERS = {"t", "at", "in", "seg", "segment", "clip", "utt", "utterance", "audio", "hh", "mm", "ss"}
_NEUTRAL = {*_FILLERS, *_CLOCK_WORDS, *_SECONDS, *_MILLISECONDS}
_JOINED = re.compile(r"(?:seg|t)?(start|begin|end|stop)(time|sec|ms)?")
# Words that show a column to be about something other than a place in the recording.
_OTHER_THINGS = {"date", "day", "month", "year", "age", "char", "word", "token", "line", "page", "utc", "id"}
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]?\d(?:[.,]\d+)?)")
_WITH_UNITS = re.compile(
    r"(?:(\d+) ?h ?)?(?:(\d+) ?m(?:in)? ?)?(?:([\d.,]+) ?(ms|s|secs?|seconds?))?", re.IGNORECASE
)
_TIME_LIKE = re.compile(r"[\[(]?\d[\d\s:;.,hms>–-]*[\])]?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?\.\d\d?\.\d{4}|\d\d?/\d\d?/\d\d|\+?\d{10}")  # or seconds since 1970
_SAMPLED_CELLS = 100
_OTHER_UNIT_RATIO = 500  # a segment this many times its stated duration is in milliseconds or samples


@dataclass(frozen=True)
class TimeColumn:
    """A column of times. A bare number in it counts ``unit`` seconds."""

    name: str
    unit: float = 1.0

    def seconds(self, table: Table) -> list[float | None]:
        """None for an empty cell."""
        times: list[float | None] = []
        for row, cell in enumerate(table.columns[self.name]):
            time = as_seconds(cell, self.unit) if cell else None
            if time is not None and not 0 <= time < math.inf:
                raise table.error(row, self._complaint(cell, time))
            times.append(time)
        return times

    def _complaint(self, cell: str, time: float) -> str:
        if time < 0:
            return f"{self.name} is negative. Give it in seconds from 0."
        if cell == NO_VALUE:
            return f"'{self.name}' is a formula with no saved value, and formulas are not evaluated. Type it."
        return f"'{self.name}' is '{cell[:40]}', not a finite number or a time such as 1:02:03.5. Correct it."


def as_seconds(cell: str, unit: float = 1.0) -> float:
    """``62.5``, ``1:02.5``, ``00:01:02,500``, ``1m2.5s`` or ``62500 ms``. NaN for anything else."""
    number = as_number(cell)
    if not math.isnan(number):
        return number if unit == 1 else round(number * unit, 9)
    if clock := _CLOCK.fullmatch(cell):
        seconds = as_number(clock[3])
    elif clock := _WITH_UNITS.fullmatch(cell):
        seconds = as_number(clock[3] or "0") / (1000 if (clock[4] or "").lower() == "ms" else 1)
    else:
        return math.nan
    return round(float(clock[1] or 0) * 3600 + float(clock[2] or 0) * 60 + seconds, 9)


def find_times(table: Table) -> tuple[dict[str, TimeColumn], list[str]]:
    """The columns for ``start``, ``end`` and ``duration``, and other columns that look like times.

    Those others are an error unless the segments are settled without them.
    """
    words = {name: _words(name) for name in table.columns}
    has_onset = any("onset" in found for found in words.values())
    candidates: dict[str, list[TimeColumn]] = {"start": [], "end": [], "duration": []}
    for name in sorted(table.columns, key=lambda name: name not in candidates):
        core = [word for word in words[name] if word not in _NEUTRAL]
        if len(core) == 2 and core[1] == "offset":
            core.pop()  # as in end_offset
        if len(core) != 1 or core[0] not in _ROLES:
            continue
        surely = core[0] in ("offset", "onset", "stop") or bool(_CLOCK_WORDS.intersection(words[name]))
        if name not in candidates and not _holds_times(table, name, surely):
            continue
        # Annotation tools pair offset with onset, and mean the end by it.
        role = "end" if has_onset and core == ["offset"] else _ROLES[core[0]]
        in_milliseconds = set(words[name]) & set(_MILLISECONDS) and "ss" not in words[name]
        candidates[role].append(TimeColumn(name, 0.001 if in_milliseconds else 1.0))
    roles = {role: found[0] for role, found in candidates.items() if found}
    if "end" in roles or "start" not in roles:
        roles.pop("duration", None)
    used = {column.name for column in roles.values()}
    needs_length = roles.keys() == {"start"}
    others = [
        name
        for name in table.columns
        if name not in used and _names_a_time(words[name], needs_length) and _holds_times(table, name)
    ]
    if others and not {"start", "end"} <= used:
        for name in others:
            _refuse_unless_repeated(table, name, roles, candidates)
        others = []
    return roles, others


def with_seconds(table: Table, roles: dict[str, TimeColumn]) -> None:
    """Replace the columns of ``roles`` by ``start`` and ``end`` in seconds."""
    times = {role: column.seconds(table) for role, column in roles.items()}
    stated = TimeColumn("duration").seconds(table) if "duration" in table.columns else None
    starts = times.get("start") or [None] * len(table)
    if lengths := times.pop("duration", None):
        times["end"] = [
            None if length is None else round((start or 0.0) + length, 9)
            for start, length in zip(starts, lengths)
        ]
    if times:
        _check_segments(table, starts, times.get("end"), stated)
    for role, column in roles.items():
        if role != "duration" and column.name != role:
            del table.columns[column.name]
    for name, seconds in (times | ({"duration": stated} if stated else {})).items():
        table.columns[name] = ["" if time is None else repr(time) for time in seconds]


def _check_segments(
    table: Table,
    starts: list[float | None],
    ends: list[float | None] | None,
    stated: list[float | None] | None,
) -> None:
    unknown = [None] * len(table)
    for row, (start, end, duration) in enumerate(zip(starts, ends or unknown, stated or unknown)):
        start = start or 0.0
        if end is not None and end <= start:
            raise table.error(row, f"end ({end:g}) is not after start. Both are seconds in the file.")
        too_long = end is not None and duration and end - start > _OTHER_UNIT_RATIO * duration
        if too_long or start > MAX_HOURS * 3600:
            raise table.error(
                row,
                "these times cannot be seconds. Convert samples to seconds; "
                "for milliseconds, name the columns start_ms and end_ms.",
            )


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    words: list[str] = []
    for word in re.findall(r"[^\W_]+", spaced):
        joined = _JOINED.fullmatch(word)
        words += filter(None, joined.groups()) if joined else [word]
    return words


def _names_a_time(words: list[str], lengths_too: bool) -> bool:
    if _OTHER_THINGS.intersection(words):
        return False
    roles = {_ROLES.get(word) for word in words if word not in ("from", "to") or word == words[0]}
    if "duration" in roles:
        return lengths_too and "speech" not in words
    # "time" alone may be a place in the file; "upload_time" is not.
    bare = set(words) <= _NEUTRAL and _CLOCK_WORDS.intersection(words)
    return bool(roles - {None} or bare or words in (["t0"], ["t1"], ["t2"], ["in"], ["out"]))


def _holds_times(table: Table, name: str, surely: bool = False) -> bool:
    """Whether any of the first filled cells is written like a time. An empty column may be one too.

    Where the name ``surely`` means a time, anything but dates counts.
    """
    cells = list(islice(filter(None, table.columns[name]), _SAMPLED_CELLS))
    return not cells or any(
        surely or cell == NO_VALUE or _TIME_LIKE.fullmatch(cell) or as_seconds(cell) >= 0
        for cell in cells
        if not _DATE.match(cell)
    )


def _refuse_unless_repeated(
    table: Table, name: str, roles: dict[str, TimeColumn], candidates: dict[str, list[TimeColumn]]
) -> None:
    """A column may repeat another's times in another notation, as annotation tools export them."""
    if not any(table.columns[name]):
        return
    for role, columns in candidates.items():
        for column in columns:
            if column.name == name and role in roles:
                pairs = zip(column.seconds(table), roles[role].seconds(table))
                if all(math.isclose(one or 0, other or 0, abs_tol=0.01) for one, other in pairs):
                    return
                raise LidError(
                    f"{table.path}: '{roles[role].name}' and '{name}' both look like the {role} of a "
                    "segment, and they differ. Rename or remove one."
                )
    raise LidError(
        f"{table.path}: the column '{name}' looks like a time, but its meaning is not known. Name it start, "
        "end or duration (in seconds or as 1:02:03.5); if it is none of these, give it another name."
    )
