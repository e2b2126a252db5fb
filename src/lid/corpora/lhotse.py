"""lhotse's manifests of cuts, and of supervisions with their recordings. lhotse itself is not needed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from lid.corpora.annotations import Recordings
from lid.corpora.json_lines import as_row, records
from lid.corpora.pipes import locator, piped
from lid.corpora.tables import Row, Table, clean, table_of
from lid.support.console import warn
from lid.support.errors import LidError

_GAIN_ONLY = ("Volume", "LoudnessNormalization")  # scores do not depend on gain
_LABELS = ("language", "speaker", "text", "gender")
_PLACE = ("id", "path", "start", "end", "duration", "channel", "resample_to", "raw_format")
_SAME_SECONDS = 1e-4

Object = dict[str, Any]


def kind_of(path: Path) -> str | None:
    """``cuts``, ``supervisions`` or ``recordings``, or None for other JSON."""
    _, first = next(records(path))
    if str(first.get("type")).endswith("Cut") and "id" in first:
        return "cuts"
    if {"id", "sources", "sampling_rate"} <= first.keys():
        return "recordings"
    has_path = first.keys() & {"path", "audio", "audio_filepath", "file_name", "wav"}
    return "supervisions" if {"recording_id", "start", "duration"} <= first.keys() and not has_path else None


def read_lhotse(path: Path, command_output: Path | None) -> Table:
    """A row for each supervision; and one for each cut or recording, where there are none."""
    kind = kind_of(path)
    supervisions = _beside(path, "recordings", "supervisions") if kind == "recordings" else None
    if supervisions:
        return read_lhotse(supervisions, command_output)
    reader = _Reader(path, command_output)
    read = {"cuts": reader.cut, "supervisions": reader.supervision, "recordings": reader.recording}[
        kind or ""
    ]
    rows: dict[str, Row] = {}
    lines = []
    for number, record in records(path):
        with _explained(path, number):
            for row in read(record):
                if rows.get(row["id"]) == row:
                    continue  # overlapping cuts share a supervision
                if row["id"] in rows:
                    row["id"] = f"{record['id']}-{row['id']}"
                if row["id"] in rows:
                    raise _Unsupported(f"duplicate id '{record['id']}'. Make it unique.")
                rows[row["id"]] = row
                lines.append(number)
    if reader.narrowed:
        warn(f"{path}: {reader.narrowed} rows span channels that cannot be mixed here; the first is used.")
    table = table_of(path, rows.values(), lines)
    columns = {name: clean(cells, name != "path") for name, cells in table.columns.items() if any(cells)}
    return Table(path, columns, lines)


class _Unsupported(Exception):
    """Valid for lhotse, but not a stretch of a file."""


@contextmanager
def _explained(path: Path, number: int) -> Iterator[None]:
    try:
        yield
    except _Unsupported as error:
        raise LidError(f"{path}, line {number}: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise LidError(f"{path}, line {number}: not as lhotse writes it ({cause}).") from None


def _beside(path: Path, word: str, other_word: str) -> Path | None:
    """lhotse's recipes name the two manifests of a part alike."""
    stem = path.name.partition(".json")[0].replace(word, other_word)
    places = (path.with_name(stem + suffix) for suffix in (".jsonl.gz", ".jsonl", ".json.gz", ".json"))
    return next((place for place in places if word in path.name and place.is_file()), None)


class _Reader:
    """Turns the objects of one manifest into rows."""

    def __init__(self, path: Path, command_output: Path | None) -> None:
        self.path = path
        self.command_output = command_output
        self.locate = locator(path.parent)
        self.narrowed = 0

    def cut(self, cut: Object) -> Iterator[Row]:
        if cut["type"] == "MixedCut":
            sounding = [track["cut"] for track in cut["tracks"] if track["cut"].get("type") != "PaddingCut"]
            sounding = [inner for inner in sounding if "start" in inner or "tracks" in inner]
            if len(sounding) != 1 or cut.get("transforms"):
                raise _Unsupported(f"'{cut['id']}' mixes or joins cuts. Write it out with save_audios().")
            yield from self.cut({"type": "MonoCut"} | sounding[0])
            return
        if "recording" not in cut:
            raise _Unsupported(f"'{cut['id']}' has no recording. Features alone cannot be used.")
        first = float(cut["start"])
        last = first + float(cut["duration"])
        whole = {"id": cut["id"], "start": 0, "duration": cut["duration"]}
        for supervision in cut.get("supervisions") or [whole]:
            # A supervision's times count from its cut's start, and may reach outside the cut.
            start = first + float(supervision["start"])
            end = min(start + float(supervision["duration"]), last)
            start = max(start, first)
            if end - start > _SAME_SECONDS:
                own = _numbers(supervision.get("channel", cut["channel"]))
                channels = [number for number in _numbers(cut["channel"]) if number in own]
                audio = self._audio(cut["recording"], channels or _numbers(cut["channel"]), start, end)
                yield _labelled(audio, supervision, cut.get("custom"))

    def supervision(self, supervision: Object) -> Iterator[Row]:
        start = float(supervision["start"])
        end = start + float(supervision["duration"])
        channels = _numbers(supervision.get("channel", 0))
        name = supervision["recording_id"]
        if self._recordings is None:
            # A bare file may hold any channels, so only a single one is picked.
            channel = str(channels[0]) if len(channels) == 1 else ""
            audio = {"path": self._files.find(str(name), self.path), "channel": channel} | _times(start, end)
        elif name in self._recordings:
            audio = self._audio(self._recordings[name], channels, start, end)
        else:
            raise _Unsupported(f"the recording '{name}' is not in the manifest of recordings beside it.")
        yield _labelled(audio, supervision)

    def recording(self, recording: Object) -> Iterator[Row]:
        channels = [number for source in recording["sources"] for number in _numbers(source["channels"])]
        yield _labelled(self._audio(recording, channels, 0.0, float(recording["duration"])), recording)

    @cached_property
    def _recordings(self) -> dict[str, Object] | None:
        path = _beside(self.path, "supervisions", "recordings")
        return None if path is None else {record["id"]: record for _, record in records(path)}

    @cached_property
    def _files(self) -> Recordings:
        return Recordings(self.path.parent, "or put lhotse's manifest of recordings there")

    def _audio(self, recording: Object, channels: list[int], start: float, end: float) -> Row:
        """The cells that say what to decode. lhotse numbers the channels across a recording's files."""
        source = next((one for one in recording["sources"] if channels[0] in _numbers(one["channels"])), None)
        if source is None:
            raise _Unsupported(f"the recording '{recording['id']}' has no channel {channels[0]}.")
        if source["type"] == "file":
            row = {"path": self.locate(source["source"])}
        elif source["type"] == "command":
            row = piped(
                source["source"], self.locate, self.command_output, f"{self.path}: '{recording['id']}'"
            )
        else:
            raise _Unsupported(f"its audio is of type '{source['type']}'. Write it out with save_audios().")
        held = _numbers(source["channels"])
        if sorted(channels) != sorted(held):
            self.narrowed += len(channels) > 1
            if len(held) > 1:
                row.setdefault("channel", str(held.index(channels[0])))
        for transform in recording.get("transforms") or ():
            if transform["name"] == "Resample":
                rate = int(transform["kwargs"]["target_sampling_rate"])
                row["resample_to"] = str(min(rate, int(row.get("resample_to", rate))))
            elif transform["name"] not in _GAIN_ONLY:
                raise _Unsupported(
                    f"its audio is changed by {transform['name']}, which lid does not apply. "
                    "Use the unchanged cuts, or write them out with save_audios()."
                )
        if start < _SAME_SECONDS and abs(end - float(recording["duration"])) < _SAME_SECONDS:
            return row
        offset = float(row.get("start") or 0)
        return row | _times(offset + start, offset + end)


def _labelled(audio: Row, supervision: Object, inherited: Object | None = None) -> Row:
    """Custom fields of plain values become columns."""
    custom = (inherited or {}) | (supervision.get("custom") or {})
    plain = {name: value for name, value in custom.items() if isinstance(value, str | int | float)}
    labels = {name: supervision[name] for name in _LABELS if supervision.get(name) is not None}
    extra = {name: value for name, value in plain.items() if name not in _PLACE}
    return {"id": str(supervision["id"])} | audio | as_row(extra | labels)


def _times(start: float, end: float) -> Row:
    return {"start": repr(round(start, 9)), "end": repr(round(end, 9))}


def _numbers(channels: Any) -> list[int]:
    return [int(number) for number in (channels if isinstance(channels, list) else [channels])]
