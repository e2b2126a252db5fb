"""Kaldi data directories."""

from pathlib import Path

from lid.corpora.layouts import split_named
from lid.corpora.pipes import locator, piped
from lid.corpora.tables import Row, Table, gathered, table_of
from lid.corpora.text import stream_lines
from lid.support.console import say
from lid.support.errors import LidError, some

_COLUMN_FILES = {"language": "utt2lang", "speaker": "utt2spk", "text": "text"}


def read_kaldi(folder: Path, command_output: Path | None) -> Table:
    """``command_output`` is a folder for the output of pipes that must be run, and lets them run."""
    locate = locator(folder)
    recordings = {}
    for name, entry in read_pairs(folder / "wav.scp").items():
        if entry.endswith("|"):
            recordings[name] = piped(entry[:-1], locate, command_output, f"{folder / 'wav.scp'}: '{name}'")
        else:
            recordings[name] = {"path": locate(entry)}
    rows = recordings
    if (folder / "segments").is_file():
        rows = {
            name: _segment(entry, recordings, folder, name)
            for name, entry in read_pairs(folder / "segments").items()
        }
    if not rows:
        raise LidError(f"{folder}: wav.scp or segments is empty.")
    for column, file in _COLUMN_FILES.items():
        if (folder / file).is_file():
            values = read_pairs(folder / file)
            for name, row in rows.items():
                row[column] = values.get(name, "")
                if column == "language" and not row[column]:
                    raise LidError(f"{folder / file}: no language for '{name}'. Add a line for it.")
    for row in rows.values():
        row.setdefault("channel", "0")  # Kaldi's features come from the first channel, not from the mix
    return table_of(folder, ({"id": name} | row for name, row in rows.items()))


def read_kaldi_parent(root: Path, command_output: Path | None) -> Table | None:
    """The data directories in ``root``, as ESPnet lays them out. Their names give the splits."""
    folders = sorted(path.parent for path in root.glob("[!.]*/wav.scp"))
    if not folders:
        return None
    splits = {folder: split_named(folder.name) for folder in folders}
    if any(splits.values()) and (unnamed := [folder.name for folder in folders if not splits[folder]]):
        say(f"{root}: left out {some(unnamed)}, whose names tell no split.")
        folders = [folder for folder in folders if splits[folder]]
    tables = []
    seen: set[str] = set()
    # Recipes keep subsets and unions of their sets. A clip that is held out anywhere stays so.
    for folder in sorted(folders, key=lambda folder: splits[folder] == "train"):
        table = read_kaldi(folder, command_output)
        own = [row for row, name in enumerate(table.columns["id"]) if name not in seen]
        if len(own) < len(table):
            say(f"{folder}: left out {len(table) - len(own)} rows whose ids another folder has.")
        seen.update(table.columns["id"])
        tables.append(table.take(own))
        tables[-1].columns["split" if splits[folder] else "source"] = [splits[folder] or folder.name] * len(
            own
        )
    return gathered(root, tables)


def read_pairs(path: Path) -> dict[str, str]:
    """Lines of ``key value``."""
    pairs: dict[str, str] = {}
    for number, line in enumerate(stream_lines(path), start=1):
        if words := line.split(maxsplit=1):
            if words[0] in pairs:
                raise LidError(f"{path}, line {number}: duplicate id '{words[0]}'. Make it unique.")
            pairs[words[0]] = words[1].strip() if len(words) > 1 else ""
    return pairs


def _segment(entry: str, recordings: dict[str, Row], folder: Path, name: str) -> Row:
    """A segment's times and channel are those of the pipe's output, not of the file."""
    try:
        recording, start, end, *channel = entry.split()
        row = dict(recordings[recording])
        offset = float(row.get("start") or 0)
        row["start"] = str(offset + float(start))
        row["end"] = row.get("end", "") if float(end) == -1 else str(offset + float(end))
    except (ValueError, KeyError):
        raise LidError(
            f"{folder / 'segments'}: '{name}' needs a recording of wav.scp, a start and an end."
        ) from None
    if channel:
        row.setdefault("channel", channel[0])
    return row
