"""Timelines beside their audio, as RTTM or Audacity labels: what lid writes and people correct."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from operator import eq
from pathlib import Path

from lid.audio.folders import AUDIO_SUFFIXES, audio_files
from lid.audio.source import Source
from lid.corpora.rttm import picks_a_channel, read_rttm
from lid.corpora.tables import Row, Table, as_number, clean, gathered, table_of
from lid.corpora.text import opening, stream_lines
from lid.support.console import say
from lid.support.errors import LidError, some

SUFFIXES = (".rttm", ".txt", ".lab")
NO_LANGUAGE = ("", "unknown", "<na>")
_RTTM_LINE = re.compile(r"^(SPEAKER|LANGUAGE|SPKR-INFO)[ \t]+\S+[ \t]+\S+[ \t]+([\d.]|<NA>)", re.MULTILINE)
_SECONDS = r'"?(\d+(?:[.,]\d+)?)"?'
# Audacity writes tabs; a spreadsheet may have changed them.
_AUDACITY_LINE = re.compile(rf'{_SECONDS}[ \t;,]+{_SECONDS}(?:[ \t;,]+"?(.*?)"?)?')
_LABEL_FILE_TAIL = re.compile(r"[._ -]?labels?$", re.IGNORECASE)
_TRACK = re.compile(r"(.+)-track(\d+)")


class Recordings:
    """Finds audio by the name that an annotation gives it: beside the annotation, or else below ``root``."""

    def __init__(self, root: Path, remedy: str = "or rename one of the two") -> None:
        self.root = root
        self.remedy = remedy
        self._indexes: dict[tuple[Path, bool], dict[str, list[Path]]] = {}

    def matches(self, name: str, annotation: Path) -> list[Path]:
        """The files that ``name`` may stand for. Its folders, as in ``a/call``, tell namesakes apart."""
        *folders, key = _key(name.replace("\\", "/")).split("/")
        beside = self._index(annotation.parent, False).get(key, [])
        if beside and not folders:
            return beside
        namesakes = list(dict.fromkeys([*beside, *self._index(self.root, True).get(key, [])]))
        if not folders:
            return namesakes
        shared = {path: _shared_folders(path, folders) for path in namesakes}
        whole = [path for path in namesakes if shared[path] == len(folders)]
        if whole:
            return [path for path in whole if _depth(path) == min(map(_depth, whole))]
        # The folders may be those of another machine, so they need only match as far as any file's do.
        return [path for path in namesakes if shared[path] == max(shared.values())]

    def find(self, name: str, annotation: Path) -> str:
        """The absolute path of the one file that ``name`` stands for."""
        found = self.matches(name, annotation)
        if not found:
            raise LidError(f"{annotation}: no audio named '{name}'. Put it beside this file, {self.remedy}.")
        if len(found) > 1:
            raise LidError(f"{annotation}: '{name}' may be {some(found, 3)}. Keep one of them there.")
        return os.path.abspath(found[0])

    def _index(self, folder: Path, deep: bool) -> dict[str, list[Path]]:
        if (folder, deep) not in self._indexes:
            index = defaultdict(list)
            for path in audio_files(folder) if deep else sorted(folder.iterdir()):
                if path.suffix.lower() in AUDIO_SUFFIXES:
                    index[_key(path.stem)].append(path)
                    index[_key(path.name)].append(path)
            self._indexes[folder, deep] = index
        return self._indexes[folder, deep]


def kind_of(path: Path) -> str | None:
    """``rttm`` or ``audacity``, by content, or None."""
    head = opening(path)
    if path.suffix.lower() == ".rttm" or _RTTM_LINE.search(head):
        return "rttm"
    first_line = re.split(r"[\r\n]", head)[0]
    label = _AUDACITY_LINE.fullmatch(first_line)
    # A transcript may begin with two numbers too, but they are set apart by spaces.
    return "audacity" if label and ("\t" in first_line or " " not in first_line) else None


def timelines_among(files: Sequence[Path], recordings: Recordings) -> list[Path]:
    """The files that are RTTM, or Audacity labels named after a recording."""
    found = []
    for path in files:
        if path.suffix.lower() in SUFFIXES:
            with suppress(LidError):  # notes and transcripts lie beside audio too
                kind = kind_of(path)
                if kind == "rttm" or (kind and recordings.matches(_labelled_name(path, recordings), path)):
                    found.append(path)
    return found


def read_timelines(location: Path, files: Sequence[Path], recordings: Recordings, labelled: bool) -> Table:
    """A row for each span. If the rows must be ``labelled``, spans with no language are left out."""
    tables = []
    nameless = 0
    for path in files:
        spans = _rttm(path, recordings) if kind_of(path) == "rttm" else _audacity(path, recordings)
        lasting = [(line, row) for line, row in spans if as_number(row["start"]) != as_number(row["end"])]
        if len(lasting) < len(spans):
            say(f"{path}: left out {len(spans) - len(lasting)} labels that mark a point, not a span.")
        kept = [
            (line, row) for line, row in lasting if not labelled or row["language"].lower() not in NO_LANGUAGE
        ]
        nameless += len(lasting) - len(kept)
        if kept:
            tables.append(table_of(path, [row for _, row in kept], [line for line, _ in kept]))
    if not tables:
        raise LidError(f"{location}: no span has a language. Label at least one.")
    if nameless:
        say(f"{location}: left out {nameless} spans that are 'unknown' or have no label.")
    table = gathered(location, tables)
    table.columns["language"] = clean(table.columns["language"])
    # Relative, so that the default ids stay the same when the corpus is moved.
    table.columns["path"] = [os.path.relpath(path, recordings.root) for path in table.columns["path"]]
    return table


def _key(name: str) -> str:
    """RTTM cannot hold a space, so a file's name has underscores there."""
    return re.sub(r"\s", "_", unicodedata.normalize("NFC", name))


def _shared_folders(path: Path, folders: Sequence[str]) -> int:
    """How many of ``folders``, from the last, the file lies in."""
    own = map(_key, reversed(Path(os.path.abspath(path)).parent.parts))
    return len(list(takewhile(bool, map(eq, own, reversed(folders)))))


def _depth(path: Path) -> int:
    return len(Path(os.path.abspath(path)).parts)


def rttm_source(name: str, channel: str | None, path: Path, recordings: Recordings) -> Source:
    """The audio that the RTTM at ``path`` calls ``name``. Its ``channel`` counts from 1."""
    name, track = _without_track(name, path, recordings)
    number = int(channel) - 1 if channel and channel.isdecimal() else None
    return Source(recordings.find(name, path), channel=number, track=int(track) if track else None)


def _without_track(name: str, path: Path, recordings: Recordings) -> tuple[str, str]:
    if (track := _TRACK.fullmatch(name)) and not recordings.matches(name, path):
        return track[1], track[2]
    return name, ""


def _rttm(path: Path, recordings: Recordings) -> list[tuple[int, Row]]:
    chosen = read_rttm(path).spans
    by_channel = {row.name for row in chosen if picks_a_channel(row.channel)}
    spans = []
    names_by_file: dict[str, str] = {}
    for number, name, channel, onset, _, end, language in chosen:
        row = {"start": onset, "end": repr(end)}
        if name in by_channel:
            row["channel"] = str(int(channel) - 1) if channel.isdecimal() else channel
        name, track = _without_track(name, path, recordings)
        if track:
            row["audio_track"] = track
        audio = recordings.find(name, path)
        spans.append((number, {"path": audio, "language": language} | row))
        if (other := names_by_file.setdefault(audio, name)) != name and "/" in other + name:
            raise LidError(
                f"{path}, line {number}: '{name}' and '{other}' both stand for {audio}. "
                "Put each recording in the folder that its name gives."
            )
    return spans


def _labelled_name(path: Path, recordings: Recordings) -> str:
    """``talk.txt``, ``talk.wav.txt`` and ``talk-labels.txt`` all label ``talk.wav``."""
    return path.stem if recordings.matches(path.stem, path) else _LABEL_FILE_TAIL.sub("", path.stem)


def _audacity(path: Path, recordings: Recordings) -> list[tuple[int, Row]]:
    """By line: start, end and text. A line that begins with a backslash holds a range of frequencies."""
    audio = recordings.find(_labelled_name(path, recordings) or path.stem, path)
    spans = []
    for number, line in enumerate(stream_lines(path), start=1):
        if not line.strip() or line.startswith("\\"):
            continue
        label = _AUDACITY_LINE.fullmatch(line.strip())
        if label is None:
            raise LidError(f"{path}, line {number}: expected a start, an end and a label, with tabs between.")
        spans.append(
            (number, {"path": audio, "language": label[3] or "", "start": label[1], "end": label[2]})
        )
    return spans
