"""``lid identify``: the language of each file."""

import argparse
import json
import os
import re
import sys
from dataclasses import asdict
from pathlib import Path

import lid
from lid.audio.folders import audio_files
from lid.inference.result import Result
from lid.support.console import printable, progress
from lid.support.errors import LidError
from lid.support.files import atomic
from lid.support.languages import english_name

_UNKNOWN = "unknown"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("lid identify", description="Name the language of recordings.")
    parser.add_argument("paths", nargs="+", metavar="PATH", help="audio or video files, or folders of them")
    parser.add_argument("--model", help="a checkpoint, or a ready model: default or fast")
    parser.add_argument("--encoder", metavar="FOLDER", help="a local copy of the model's Whisper")
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:1 or mps")
    parser.add_argument("--languages", metavar="LIST", help="choose among these only, as in de,nl")
    parser.add_argument("--top", type=int, metavar="N", help="list the N likeliest languages")
    parser.add_argument("--force", action="store_true", help="name a language even where none seems to fit")
    parser.add_argument("--timeline", action="store_true", help="give spans of language")
    parser.add_argument("--format", choices=("table", "json", "rttm", "audacity"), default="table")
    parser.add_argument(
        "--json", action="store_const", const="json", dest="format", help="one JSON object a line"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the timelines in a .png, .svg or .pdf"
    )
    return parser


def main(arguments: list[str]) -> int:
    options = _parser().parse_intermixed_args(arguments)
    paths = [
        str(file)
        for path in options.paths
        for file in (audio_files(Path(path)) or [path] if os.path.isdir(path) else [path])
    ]
    if options.top is not None and options.top < 1:
        raise LidError("--top must be at least 1.")
    if options.format == "audacity" and len(paths) > 1:
        raise LidError("Audacity labels describe one recording. Give one file, or use --format rttm.")
    if options.plot and options.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise LidError(f"--plot {options.plot}: the name must end in .png, .svg or .pdf.")
    timeline = options.timeline or options.format in ("rttm", "audacity") or bool(options.plot)
    model = lid.load(options.model, device=options.device, encoder=options.encoder)
    results = model.identify_many(paths, languages=options.languages, force=options.force, timeline=timeline)
    failed, drawn = False, []
    # On a terminal the lines themselves show the progress.
    with progress("identifying", len(paths), visible=not sys.stdout.isatty()) as advance:
        for path, result in zip(paths, results):
            if result.error and os.path.isdir(path):
                result = Result(error=f"{path}: the folder holds no audio files")
            failed |= bool(result.error)
            if result.error and options.format != "json":
                print(f"Error: {printable(result.error)}", file=sys.stderr)
            else:
                for line in _WRITERS[options.format](path, result, options.top):
                    print(line, flush=True)
            drawn += [(path, result)] if options.plot and not result.error else []
            advance(1)
    if drawn:
        from lid.evaluation.timeline_plot import draw

        with atomic(options.plot) as temporary:
            draw(
                [(Path(path).name, result.timeline or []) for path, result in drawn],
                temporary,
                options.plot.suffix[1:].lower(),
            )
    return int(failed)


def _json(path: str, result: Result, top: int | None) -> list[str]:
    if result.error:
        return [json.dumps({"path": path, "error": result.error})]
    found: dict[str, object] = {
        "path": path,
        "language": result.language,
        "probability": result.probability,
        "probabilities": dict(list(result.probabilities.items())[:top]),
        "speech_seconds": result.speech_seconds,
    }
    found |= {"reason": result.reason} if result.reason else {}
    found |= {"timeline": [*map(asdict, result.timeline)]} if result.timeline is not None else {}
    return [json.dumps(found)]


def _named(language: str | None) -> str:
    name = english_name(language) if language else None
    return (language or _UNKNOWN) if name == language else f"{language} ({name})"


def _table(path: str, result: Result, top: int | None) -> list[str]:
    ranked = [
        f"{_named(name)} {probability:.1%}"
        for name, probability in list(result.probabilities.items())[: top or 1]
    ]
    answer = ranked if result.language else [f"none: {result.reason}", *(ranked if top else [])]
    spans = [
        f"  {_clock(span.start)} - {_clock(span.end)}  {_named(span.language)}"
        for span in result.timeline or ()
    ]
    return [printable(line).replace("\n", "\\n") for line in (f"{path}\t{', '.join(answer)}", *spans)]


def _clock(seconds: float) -> str:
    minutes, tenths = divmod(round(seconds * 10), 600)
    return f"{minutes // 60}:{minutes % 60:02}:{tenths / 10:04.1f}"


def _one_word(text: str | None) -> str:
    return re.sub(r"\s", "_", printable(text or _UNKNOWN))


def _rttm(path: str, result: Result, top: int | None) -> list[str]:
    """The language stands where the speaker would, which is what diarisation tools read."""
    return [
        f"SPEAKER {_one_word(Path(path).stem)} 1 {span.start:.2f} {span.end - span.start:.2f} <NA> <NA> "
        f"{_one_word(span.language)} <NA> <NA>"
        for span in result.timeline or ()
    ]


def _audacity(path: str, result: Result, top: int | None) -> list[str]:
    return [f"{span.start:.2f}\t{span.end:.2f}\t{_one_word(span.language)}" for span in result.timeline or ()]


_WRITERS = {"table": _table, "json": _json, "rttm": _rttm, "audacity": _audacity}
