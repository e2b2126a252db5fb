"""Decoding pipes, as Kaldi and lhotse hold them. The usual ones are understood and read directly, not run."""

import hashlib
import os
import re
import shlex
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import soundfile

from lid.corpora.tables import Row
from lid.support.errors import LidError
from lid.support.files import atomic

RAW_ENCODINGS = (
    *("s8", "u8", "mulaw", "alaw"),
    *(f"{kind}{order}" for kind in ("s16", "s24", "s32", "f32", "f64") for order in ("le", "be")),
)
_STREAMS = ("-", "pipe:", "pipe:0", "pipe:1", "/dev/stdin", "/dev/stdout")
_LOSSLESS = ("wav", "wavpcm", "flac", "sph", "nist", "aiff", "au", "sox")
_MIX = ""  # in place of a channel's number

_SOX_FLAGS = re.compile(r"-[qGRD]|-V\d?|--no-dither|--ignore-length")
_SOX_OPTIONS = {"-t": "type", "-r": "rate", "-c": "channels", "-e": "encoding", "-b": "bits"}
_SOX_OPTIONS |= {f"--{name}": name for name in (*_SOX_OPTIONS.values(), "endian")}
_SOX_ORDERS = {"-L": "little", "-B": "big", "-x": "swap"}
# The types, and suffixes, that are short for "raw" with an encoding and a number of bits.
_SOX_RAW_TYPES = {
    "raw": ("", ""),
    "ul": ("u-law", "8"),
    "al": ("a-law", "8"),
    "sb": ("signed", "8"),
    "sw": ("signed", "16"),
    "ub": ("unsigned", "8"),
    "u8": ("unsigned", "8"),
    **{f"s{bits}": ("signed", bits) for bits in ("8", "16", "24", "32")},
    **{f"f{bits}": ("float", bits) for bits in ("32", "64")},
}
_SOX_ENCODINGS = {"si": "s", "un": "u", "fl": "f", "u-": "mulaw", "mu": "mulaw", "a-": "alaw"}  # by prefix

_FFMPEG_FLAGS = ("-y", "-vn", "-nostdin", "-hide_banner", "-nostats")
_FFMPEG_OPTIONS = {"-f": "type", "-ar": "rate", "-ac": "channels", "-acodec": "codec", "-c:a": "codec"}
_FFMPEG_OPTIONS |= dict.fromkeys(("-ab", "-v", "-loglevel", "-threads"), "unused")


class _NotUnderstood(ValueError):
    """The pipe may do something other than decode."""


@dataclass
class _Pipe:
    """What the steps so far have made of one file."""

    row: Row = field(default_factory=dict)
    decoded: bool = False
    # A rate and channel count that the pipe states for a file with a header. They would override it.
    stated: dict[str, str] = field(default_factory=dict)

    def read(self, name: str) -> None:
        """The first step names the file, and the others read their input."""
        if (name in _STREAMS) != ("path" in self.row) or (name.startswith("-") and name != "-"):
            raise _NotUnderstood
        self.row.setdefault("path", name)

    def describe(self, encoding: str | None, options: dict[str, str]) -> None:
        """Take what a step says of its input. ``encoding`` is that of samples with no header."""
        if encoding:
            if self.decoded or encoding not in RAW_ENCODINGS:
                raise _NotUnderstood
            self.row["raw_format"] = f"{encoding}:{_hertz(options['rate'])}:{int(options.get('channels', 1))}"
        elif stated := {name: value for name, value in options.items() if name in ("rate", "channels")}:
            if self.decoded:
                raise _NotUnderstood
            self.stated = stated
        self.decoded = True

    def pick(self, number: str) -> None:
        """One channel, counted from 1."""
        if int(number) < 1 or ("channel" in self.row and number != "1"):
            raise _NotUnderstood
        self.row.setdefault("channel", str(int(number) - 1))

    def convert(self, options: dict[str, str]) -> None:
        """The lowest rate on the way settles which frequencies are left."""
        if options.get("type", "wav") not in _LOSSLESS:
            raise _NotUnderstood
        if "rate" in options:
            rate = _hertz(options["rate"])
            self.row["resample_to"] = str(min(rate, int(self.row.get("resample_to", rate))))
        if int(options.get("channels", 0)) == 1:
            self.row.setdefault("channel", _MIX)


def understand(command: str, locate: Callable[[str], str] = str) -> Row | None:
    """The manifest cells that stand for a decoding pipe, or None if it may do anything else.

    There is no ``channel`` if the pipe passes all of them on, and an empty one if it mixes them.
    """
    if re.search(r"[`$;&<>]", command):
        return None
    pipe = _Pipe()
    try:
        for step in command.split("|"):
            program, *words = shlex.split(step)
            _PROGRAMS[os.path.basename(program)](words, pipe)
        row = pipe.row | {"path": locate(pipe.row["path"])}
        return row if _header_agrees(row["path"], pipe.stated) else None
    except (ValueError, KeyError, IndexError, OverflowError):
        return None


def piped(command: str, locate: Callable[[str], str], output: Path | None, where: str) -> Row:
    """The cells for any pipe. One that is not understood runs only given a folder for its ``output``."""
    if row := understand(command, locate):
        return row
    if output is None:
        raise LidError(
            f"{where} is a command that lid does not run: {command[:80]} "
            "If you trust the file, pass data.allow_commands=true, or --allow-commands to lid identify."
        )
    return {"path": os.path.abspath(_run(command, output))}


def locator(folder: Path) -> Callable[[str], str]:
    """Finds files whose paths are relative to a recipe's folder, which lies above that of its manifests."""
    bases = [str(base) for base in (folder, Path.cwd(), *folder.resolve().parents[:3])]

    def locate(path: str) -> str:
        path = os.path.expanduser(path)
        if os.path.isabs(path):
            return os.path.abspath(path)
        places = [os.path.join(base, path) for base in bases]
        return os.path.abspath(next(filter(os.path.isfile, places), places[0]))

    return locate


def _hertz(text: str) -> int:
    return round(float(text[:-1]) * 1000 if text.endswith("k") else float(text))


def _header_agrees(path: str, stated: dict[str, str]) -> bool:
    if not stated or not os.path.isfile(path):
        return True
    try:
        header = soundfile.info(path)
    except (soundfile.LibsndfileError, TypeError):
        return False
    actual = {"rate": header.samplerate, "channels": header.channels}
    return all(_hertz(value) == actual[name] for name, value in stated.items())


def _cat(words: list[str], pipe: _Pipe) -> None:
    (name,) = words or ["-"]
    pipe.read(name)


def _flac(words: list[str], pipe: _Pipe) -> None:
    flags = re.compile(r"-[cds]+|--(decode|stdout|silent|totally-silent)")
    _cat([word for word in words if not flags.fullmatch(word)], pipe)
    pipe.decoded = True


def _sph2pipe(words: list[str], pipe: _Pipe) -> None:
    names = []
    while words:
        word = words.pop(0)
        if word == "-c":
            pipe.pick(words.pop(0))
        elif word == "-t":
            start, end = words.pop(0).split(":")
            pipe.row["start"] = start and str(float(start))
            pipe.row["end"] = end and str(float(end))
        elif word == "-f":
            words.pop(0)
        elif word not in ("-p", "-u", "-a"):
            names.append(word)
    if pipe.decoded:
        raise _NotUnderstood
    _cat(names, pipe)
    pipe.decoded = True


def _sox(words: list[str], pipe: _Pipe) -> None:
    """``sox [options] input [options] output [effects]``: options describe the file that follows them."""
    name, options = _sox_file(words)
    pipe.read(name)
    kind = options.get("type") or os.path.splitext(name)[1][1:].lower()
    if kind in ("ul", "al"):
        options.setdefault("rate", "8000")
    pipe.describe(_sox_raw_encoding(kind, options) if kind in _SOX_RAW_TYPES else None, options)
    name, output = _sox_file(words)
    coarse = output.get("bits") == "8" or output.get("encoding", "si")[:2] not in ("si", "fl")
    if name not in _STREAMS or coarse:
        raise _NotUnderstood
    while words:
        _sox_effect(words, pipe)
    pipe.convert(output)


def _sox_file(words: list[str]) -> tuple[str, dict[str, str]]:
    """Take the next file's options and name off ``words``."""
    options = {}
    while (word := words.pop(0)).startswith("-") and word != "-":
        if word in _SOX_OPTIONS:
            options[_SOX_OPTIONS[word]] = words.pop(0)
        elif word in _SOX_ORDERS:
            options["endian"] = _SOX_ORDERS[word]
        elif word.startswith("--") and "=" in word:
            option, _, value = word.partition("=")
            options[_SOX_OPTIONS[option]] = value
        elif not _SOX_FLAGS.fullmatch(word):
            options[_SOX_OPTIONS[word[:2]]] = word[2:]  # as in -r8000
    if "type" in options:
        options["type"] = options["type"].lstrip(".").lower()
    return word, options


def _sox_raw_encoding(kind: str, options: dict[str, str]) -> str:
    encoding, bits = _SOX_RAW_TYPES[kind]
    encoding = _SOX_ENCODINGS[options.get("encoding", encoding)[:2]]
    bits = options.get("bits", bits)
    swapped = options.get("endian", "little") != "little"
    if encoding.endswith("law"):
        return encoding
    return encoding + bits + ("" if bits == "8" else "be" if swapped else "le")


def _sox_effect(words: list[str], pipe: _Pipe) -> None:
    effect = words.pop(0)
    if effect == "rate":
        while words and words[0] in ("-q", "-l", "-m", "-h", "-v"):
            words.pop(0)
        pipe.convert({"rate": words.pop(0)})
    elif effect == "channels":
        pipe.convert({"channels": words.pop(0)})
    elif effect == "remix" and words[0] == "-":
        words.pop(0)
        pipe.convert({"channels": "1"})
    elif effect == "remix":
        pipe.pick(words.pop(0))
    elif effect != "dither":
        raise _NotUnderstood


def _ffmpeg(words: list[str], pipe: _Pipe) -> None:
    """Options before ``-i`` describe the input, and those after it the output."""
    options: dict[str, str] = {}
    inputs = 0
    while words:
        word = words.pop(0)
        if word == "-i":
            pipe.read(words.pop(0))
            raw = options.get("type") in RAW_ENCODINGS
            pipe.describe(options["type"] if raw else None, options)
            options = {}
            inputs += 1
        elif word in _FFMPEG_OPTIONS:
            options[_FFMPEG_OPTIONS[word]] = words.pop(0)
        elif word not in (*_FFMPEG_FLAGS, *_STREAMS):
            raise _NotUnderstood
    if inputs != 1 or not re.fullmatch(r"pcm_[sf](16|24|32)[lb]e|flac|copy", options.get("codec", "copy")):
        raise _NotUnderstood
    pipe.convert(options)


_PROGRAMS = {"cat": _cat, "flac": _flac, "sph2pipe": _sph2pipe, "sox": _sox, "ffmpeg": _ffmpeg}


def _run(command: str, folder: Path) -> Path:
    # The files that it names are in the key, so that a changed one is decoded again.
    files = [os.stat(word) for word in command.split() if os.path.isfile(word)]
    key = repr((command, os.getcwd(), [(file.st_size, file.st_mtime_ns) for file in files]))
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.wav"
    if not path.exists():
        with atomic(path) as temporary, temporary.open("wb") as output:
            status = subprocess.run(command, shell=True, stdin=subprocess.DEVNULL, stdout=output).returncode
            if status:
                raise LidError(f"This command of the manifest failed with status {status}: {command}")
    return path
