"""NIST's RTTM, with a language where the speaker would stand. No line is passed over by mistake."""

import math
import re
import unicodedata
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from lid.corpora.tables import as_number
from lid.corpora.text import stream_lines
from lid.support.console import printable
from lid.support.errors import LidError

_LANGUAGE, _SPEAKER, _UNSCORED = "LANGUAGE", "SPEAKER", "NOSCORE"
_OTHER_TYPES = {"SPKR-INFO", "SEGMENT", "NO_RT_METADATA", "LEXEME", "NON-LEX", "NON-SPEECH", "FILLER"}
_OTHER_TYPES |= {"EDIT", "IP", "SU", "CB", "A/P"}
_FIELDS = 10
_LABEL = 7
_NOTHING = "<NA>"
# Where files were joined, and the first lacked its last line break.
_JOINED = re.compile(r"(?<=\S)(?=(?:SPEAKER|LANGUAGE|NOSCORE)\s+\S+\s+\S+\s+[\d.]+\s+[\d.]+\s+<NA>)")
_EXPECTED = "expected TYPE FILE CHANNEL ONSET DURATION <NA> <NA> LANGUAGE, with no space in FILE"


class RttmRow(NamedTuple):
    """One span of the recording ``name``, from that ``line``. ``onset`` is its start as it was written."""

    line: int
    name: str
    channel: str
    onset: str
    start: float
    end: float
    language: str


class Rttm(NamedTuple):
    """The ``spans`` of language, and the stretches that are marked as ``unscored``."""

    spans: list[RttmRow]
    unscored: list[RttmRow]


def read_rttm(path: Path) -> Rttm:
    """A recording that has LANGUAGE lines keeps its real speakers in the SPEAKER ones, which are left out."""
    rows: dict[str, list[RttmRow]] = {_LANGUAGE: [], _SPEAKER: [], _UNSCORED: []}
    for number, line in enumerate(stream_lines(path), start=1):
        text = unicodedata.normalize("NFC", line.replace("\ufeff", "")).partition(";;")[0]
        for words in map(str.split, _JOINED.split(text)):
            if not words or words[0].startswith("#") or (kind := words[0].upper()) in _OTHER_TYPES:
                continue
            if kind not in rows:
                raise LidError(f"{path}, line {number}: '{words[0][:40]}' is no type of RTTM; {_EXPECTED}.")
            if not _is_in_place(words, kind):
                raise LidError(f"{path}, line {number}: {_EXPECTED}.")
            _, name, channel, onset, duration, *_ = words
            start = as_number(onset)
            end = round(start + as_number(duration), 9)
            rows[kind].append(RttmRow(number, name, channel, onset, start, end, _label(words)))
    with_languages = {row.name for row in rows[_LANGUAGE]}
    spans = rows[_LANGUAGE] + [row for row in rows[_SPEAKER] if row.name not in with_languages]
    return Rttm(sorted(spans, key=lambda row: row.line), rows[_UNSCORED])


def rttm_line(name: str, channel: object, start: float, end: float, language: str | None) -> str:
    """As a SPEAKER line, for diarisation tools."""
    label = re.sub(r"\s", "_", printable(language or "unknown"))
    return f"SPEAKER {name} {channel} {start:.2f} {end - start:.2f} <NA> <NA> {label} <NA> <NA>"


def picks_a_channel(channel: str) -> bool:
    """Channel 1 is also what tools write for a mix, so only a higher one shows that they are told apart."""
    return channel.isdecimal() and int(channel) > 1


def _is_in_place(words: list[str], kind: str) -> bool:
    """A space in the file's name shifts the times to where no number belongs."""
    if len(words) < (5 if kind == _UNSCORED else _LABEL + 1):
        return False
    return all(map(_is_number, words[3:5])) and not any(map(_is_number, words[5:_LABEL]))


def _label(words: list[str]) -> str:
    """It may hold spaces. The two fields after it are numbers or nothing, and may be absent."""
    label = words[_LABEL : max(len(words) - 2, _LABEL + 1)] if _is_blank(words[-1]) else words[_LABEL:]
    if len(words) == _FIELDS and not _is_blank(words[-2]):
        label = words[_LABEL:-1]
    return " ".join([*label[:1], *takewhile(lambda word: word.upper() != _NOTHING, label[1:])])


def _is_blank(word: str) -> bool:
    return word.upper() == _NOTHING or _is_number(word)


def _is_number(word: str) -> bool:
    return 0 <= as_number(word) < math.inf
