"""Kaldi data directories. The usual decoding pipes are understood and read directly, not run."""

import hashlib
import os
import re
import shlex
import subprocess
from pathlib import Path

from lid.data.layouts import Row, table_of
from lid.data.tables import Table, read_lines
from lid.support.errors import LidError
from lid.support.files import atomic

# Options that change only the container, rate or sample format, with the number of values each takes.
_FORMAT_OPTIONS = {
    "sph2pipe": {"-f": 1, "-p": 0, "-u": 0, "-a": 0},
    "sox": dict.fromkeys(("-t", "-r", "-b", "-e", "-c", "rate", "channels"), 1)
    | dict.fromkeys(("-q", "-G", "-R"), 0),
    "ffmpeg": dict.fromkeys(("-f", "-ar", "-ac", "-ab", "-acodec", "-c:a", "-v", "-loglevel", "-threads"), 1)
    | dict.fromkeys(("-y", "-vn", "-nostdin", "-hide_banner", "-i"), 0),
    "flac": dict.fromkeys(("-c", "-d", "-s", "-cds", "-dcs", "-dc", "-cd"), 0),
    "cat": {},
}
_STANDARD_STREAMS = ("-", "pipe:", "pipe:1", "/dev/stdout")


def read_kaldi(folder: Path, command_output: Path | None) -> Table:
    recordings = {
        name: _recording(entry, folder, name, command_output)
        for name, entry in read_pairs(folder / "wav.scp").items()
    }
    rows = recordings
    if (folder / "segments").is_file():
        rows = {
            name: _segment(entry, recordings, folder, name)
            for name, entry in read_pairs(folder / "segments").items()
        }
    for file, column in (("utt2lang", "language"), ("utt2spk", "speaker"), ("text", "text")):
        if (folder / file).is_file():
            values = read_pairs(folder / file)
            for name, row in rows.items():
                row[column] = values.get(name, "")
                if column == "language" and not row[column]:
                    raise LidError(f"{folder / file}: no language for '{name}'. Add a line for it.")
    if not rows:
        raise LidError(f"{folder}: wav.scp or segments is empty.")
    return table_of(folder, (row | {"id": name} for name, row in rows.items()))


def read_pairs(path: Path) -> dict[str, str]:
    """Lines of ``key value``."""
    pairs: dict[str, str] = {}
    for number, line in enumerate(read_lines(path), start=1):
        if words := line.split(maxsplit=1):
            if words[0] in pairs:
                raise LidError(f"{path}, line {number}: duplicate id '{words[0]}'. Make it unique.")
            pairs[words[0]] = words[1].strip() if len(words) > 1 else ""
    return pairs


def understand(command: str) -> Row | None:
    """The file, channel and times that a decoding pipe reads, or None if it may do anything else."""
    row: Row = {}
    try:
        if re.search(r"[`$;&<>]", command):
            return None
        for position, step in enumerate(command.split("|")):
            program, *words = shlex.split(step)
            program = os.path.basename(program)
            while words:
                word = words.pop(0)
                if (program, word) in (("sph2pipe", "-c"), ("sox", "remix")) and "channel" not in row:
                    row["channel"] = str(int(words.pop(0)) - 1)
                elif (program, word) == ("sph2pipe", "-t"):
                    row["start"], row["end"] = (time and str(float(time)) for time in words.pop(0).split(":"))
                elif word in _FORMAT_OPTIONS[program]:
                    del words[: _FORMAT_OPTIONS[program][word]]
                elif word not in _STANDARD_STREAMS:
                    if word.startswith("-") or position or "path" in row:
                        return None
                    row["path"] = word
            if program not in _FORMAT_OPTIONS:
                return None
    except (ValueError, KeyError, IndexError):
        return None
    return row if "path" in row else None


def _recording(entry: str, folder: Path, name: str, command_output: Path | None) -> Row:
    row = understand(entry[:-1]) if entry.endswith("|") else {"path": entry}
    if row is None:
        if command_output is None:
            raise LidError(
                f"{folder / 'wav.scp'}: '{name}' is a command that lid does not run: {entry[:80]} "
                "If you trust the file, pass data.allow_commands=true."
            )
        row = {"path": str(_run(entry[:-1], command_output))}
    # Kaldi's paths are relative to the recipe's folder, which lies above the data directory.
    places = (os.path.join(base, row["path"]) for base in (folder, Path.cwd(), *folder.resolve().parents[:3]))
    return row | {"path": os.path.abspath(next(filter(os.path.isfile, places), folder / row["path"]))}


def _segment(entry: str, recordings: dict[str, Row], folder: Path, name: str) -> Row:
    try:
        recording, start, end, *channel = entry.split()
        row = recordings[recording] | ({"channel": channel[0]} if channel else {})
        offset = float(row.get("start") or 0)
        stop = row.get("end", "") if float(end) == -1 else str(offset + float(end))
        return row | {"start": str(offset + float(start)), "end": stop}
    except (ValueError, KeyError):
        raise LidError(
            f"{folder / 'segments'}: '{name}' needs a recording of wav.scp, a start and an end."
        ) from None


def _run(command: str, folder: Path) -> Path:
    # The files that it names are in the key, so that a changed one is decoded again.
    files = [os.stat(word) for word in command.split() if os.path.isfile(word)]
    key = repr((command, os.getcwd(), [(file.st_size, file.st_mtime_ns) for file in files]))
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.wav"
    if not path.exists():
        with atomic(path) as temporary, temporary.open("wb") as output:
            status = subprocess.run(command, shell=True, stdin=subprocess.DEVNULL, stdout=output).returncode
            if status:
                raise LidError(f"This wav.scp command failed with status {status}: {command}")
    return path
