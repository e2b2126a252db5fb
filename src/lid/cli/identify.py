"""``lid identify``: the language of each file, or of a live stream."""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import Any, get_args

from lid.audio.folders import walk
from lid.audio.live import Encoding, LiveDecoder, live_blocks
from lid.audio.source import Source
from lid.cli import answers, label
from lid.engines.loading import load
from lid.labelling.cuts import write_cut
from lid.labelling.shards import local_task
from lid.recognise.inputs import EACH, UNTAGGED, Choice, Recording, gives_many, recordings
from lid.recognise.messages import Changes, stream_fields
from lid.recognise.preloading import preloading
from lid.recognise.recogniser import Recogniser
from lid.recognise.result import Result
from lid.support.console import printable, progress, say, warn
from lid.support.errors import LidError
from lid.support.files import atomic

MODELS = "a checkpoint, an export, default, fast, large, owner/name on the hub, or a multilingual Whisper"
_NOT_REMOTE = ("model", "encoder", "precision", "stream", "manifest", "cut")
_PRELOADED_FILES = 200
Opened = tuple[str, float, Recording]  # the path, and the recording's share of that file
Answer = tuple[str, float, Source | None, Result]  # the path, the result's share of that file, and its audio


def add_model_arguments(parser: argparse.ArgumentParser, models: str) -> None:
    """The flags that say which model to load, and where to run it."""
    parser.add_argument("--model", help=models)
    parser.add_argument("--encoder", metavar="FOLDER", help="a local copy of the model's Whisper")
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:1 or mps")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("lid identify", description="Name the language of recordings.")
    add = parser.add_argument
    add(
        "paths",
        nargs="*",
        metavar="PATH",
        help="audio or video files, folders of them, or - for standard input",
    )
    add_model_arguments(parser, MODELS)
    add("--precision", choices=("int8", "bfloat16", "float32", "auto"), help="of the model's Whisper")
    add("--languages", metavar="LIST", action="append", help="choose among these only, as in de,nl")
    add("--prior", metavar="TABLE", help="your own table of language and share, or flat")
    add("--listen", metavar="SECONDS", help="the most speech to score; or all, or auto to stop when sure")
    add("--channel", type=_number_or_each, metavar="N", help="one channel, from 0, or each")
    add("--track", type=_number_or_each, metavar="N", help="one sound track, from 0, or each")
    add("--untagged", action="store_true", help="each sound track that has no language tag")
    add("--top", type=int, metavar="N", help="list the N likeliest languages")
    add("--force", action="store_true", help="name a language even where none seems to fit")
    add("--min-probability", type=float, metavar="P", help="name no language that is less likely than this")
    add("--no-words", action="store_false", dest="words", help="do not transcribe a doubtful clip; faster")
    add("--timeline", action="store_true", help="give spans of language")
    add("--min-turn", type=float, metavar="SECONDS", help="the shortest turn of a timeline; longer is calmer")
    add(
        "--cut",
        type=lambda text: Path(text).expanduser(),
        metavar="FOLDER",
        help="write each span's audio under its language",
    )
    add("--format", choices=tuple(answers.WRITERS), default="table")
    add("--json", action="store_const", const="json", dest="format", help="one JSON object a line")
    add("--plot", type=Path, metavar="FILE", help="draw the timelines in a .png, .svg or .pdf")
    add(
        "--stream", action="store_true", help="follow live WAV audio, with a line whenever the answer changes"
    )
    add("--encoding", choices=get_args(Encoding), help="of a stream with no header; s16le")
    add("--rate", type=int, help="of a stream with no header; 16000, or 8000 for mulaw and alaw")
    add("--server", metavar="URL", help="ask a running lid serve, and load no model")
    label.add_arguments(parser)
    return parser


def _number_or_each(text: str) -> Choice:
    if text.lower() != EACH and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a number from 0, or {EACH}")
    return int(text) if text.isdecimal() else EACH


def main(arguments: list[str]) -> int:
    """Returns 1 if any recording could not be read."""
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    options.languages = options.languages and ",".join(options.languages)
    label.check(options)
    if options.untagged:
        if options.track not in (None, EACH):
            raise LidError("--untagged chooses the tracks itself. Leave out --track.")
        options.track = UNTAGGED
    if not options.paths and not options.manifest:
        parser.error("the following arguments are required: PATH")
    options.timeline |= options.format in ("rttm", "audacity") or bool(options.plot or options.cut)
    options.timeline |= options.min_turn is not None
    paths = [file for path in options.paths for file in _files(path)]
    _check(options, paths)
    decision = {name: getattr(options, name) for name in ("languages", "prior", "force", "min_probability")}
    choices = decision | {
        name: getattr(options, name) for name in ("timeline", "min_turn", "listen", "words")
    }
    parts = {"channel": options.channel, "track": options.track}
    if options.server:
        return _report(_from_server(options.server, paths, choices | parts), paths, options)
    if options.manifest:
        return label.run(options, _loaded(options), choices | parts)
    if options.stream:
        return _follow(_loaded(options), paths[0], options, decision)
    # Opening a pipe may wait for its writer, so only plain files are opened before the model is.
    files = list(islice(takewhile(os.path.isfile, paths), _PRELOADED_FILES))
    first = deque(_opened(files, options))
    with preloading([recording for _, _, recording in first]):
        model = _loaded(options)
    taken = (first.popleft() for _ in range(len(first)))  # so that their samples are freed
    opened = chain(taken, _opened(paths[len(files) :], options))
    return _report(_from_model(model, opened, choices), paths, options)


def _loaded(options: argparse.Namespace) -> Recogniser:
    return load(options.model, options.device, options.encoder, options.precision, local_task())


def _files(path: str) -> list[str]:
    """A folder's recordings. One that has none stands for itself, and so gets its error."""
    folder = os.path.expanduser(path)
    if not os.path.isdir(folder):
        return [path]
    files, left_out = walk(Path(folder))
    if left_out:
        warn(f"{path}: left out {left_out} of its files, which have no suffix of audio or video.")
    return [*map(str, files)] or [folder]


def _check(options: argparse.Namespace, paths: list[str]) -> None:
    if options.top is not None and options.top < 1:
        raise LidError("--top must be at least 1.")
    if options.format == "audacity" and (len(paths) > 1 or gives_many(options.channel, options.track)):
        raise LidError("Audacity labels describe one recording. Give one file, or use --format rttm.")
    if options.plot and options.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise LidError(f"--plot {options.plot}: the name must end in .png, .svg or .pdf.")
    if options.manifest and options.channel == EACH:
        raise LidError("--manifest gives one answer a row. List each channel as a row of its own.")
    if options.server and (local := [f"--{name}" for name in _NOT_REMOTE if getattr(options, name)]):
        raise LidError(f"--server sends files to the model that it serves. Leave out {', '.join(local)}.")
    if options.stream and options.format == "csv":
        raise LidError("--stream prints text or JSON. Leave out --format csv.")
    if paths.count("-") > 1:
        raise LidError("Standard input can be read only once. Give - once.")
    unsuited = options.timeline or options.listen or options.track is not None or options.channel == EACH
    if options.stream and (len(paths) > 1 or unsuited):
        raise LidError("--stream follows one input, with no timeline, --listen, --track or --channel each.")


def _opened(paths: list[str], options: argparse.Namespace) -> Iterator[Opened]:
    for path in paths:
        if os.path.isdir(path):
            parts = [Recording(error=_no_audio(path))]
        else:
            parts = recordings(path, None, options.channel, options.track)
        yield from ((path, 1 / len(parts), part) for part in parts)


def _from_model(model: Recogniser, opened: Iterator[Opened], choices: dict[str, Any]) -> Iterator[Answer]:
    awaited: deque[tuple[str, float, Source | None]] = deque()

    def noted() -> Iterator[Recording]:
        for path, share, recording in opened:
            awaited.append((path, share, recording.source))
            yield recording

    results = model.results(noted(), model.identification(**choices))
    return ((*awaited.popleft(), result) for result in results)


def _from_server(url: str, paths: list[str], choices: dict[str, Any]) -> Iterator[Answer]:
    from lid.cli.remote import Remote

    remote = Remote(url, choices)
    for path in paths:
        results = [Result(error=_no_audio(path))] if os.path.isdir(path) else remote.identify(path)
        yield from ((path, 1 / len(results), None, result) for result in results)


def _no_audio(folder: str) -> str:
    return f"{folder}: the folder holds no audio files"


def _report(found: Iterator[Answer], paths: list[str], options: argparse.Namespace) -> int:
    """Print, cut and draw."""
    names = answers.rttm_ids(paths) if options.format == "rttm" else {}
    failed = False
    drawn = []
    if options.format == "csv":
        print(answers.csv_header(options.timeline, options.track is not None))
    # On a terminal the lines themselves show the progress.
    with progress("identifying", len(paths), visible=len(paths) > 1 and not sys.stdout.isatty()) as advance:
        for path, share, source, result in found:
            _print(path, names.get(path, path), result, options)
            failed |= bool(result.error)
            for span in result.timeline or ():
                if options.cut and source and span.language:
                    write_cut(source, span.start, span.end, options.cut, span.language)
            if options.plot and not result.error:
                drawn.append((answers.title(Path(path).name, result), result.timeline or []))
            advance(share)
    if drawn:
        from lid.evaluation.timeline_plot import draw

        with atomic(options.plot) as temporary:
            draw(drawn, temporary, options.plot.suffix[1:].lower())
    return int(failed)


def _print(path: str, name: str, result: Result, options: argparse.Namespace) -> None:
    for warning in result.warnings:
        warn(f"{answers.title(path, result)}: {warning}")
    if result.error and options.format != "json":
        print(f"Error: {printable(result.error)}", file=sys.stderr)
        return
    for line in answers.WRITERS[options.format](name, result, options.top):
        print(line, flush=True)


def _follow(model: Recogniser, path: str, options: argparse.Namespace, choices: dict[str, Any]) -> int:
    """A line when the language changes, and when it becomes sure."""
    if model.engine.describe().consults_below is not None:
        say("A stream is judged by the smaller Whisper alone, with no word check and no second opinion.")
    elif options.words and model.checks_words:
        say("A stream is judged by its sound alone, with no word check.")
    if path == "-" and sys.stdin.isatty():
        raise LidError("Nothing is piped in. Try: arecord -f S16_LE -r 16000 | lid identify --stream -")
    changes = Changes()
    for seconds, result in _live_results(model, path, options, choices):
        if changes.is_news(result):
            fields = stream_fields(seconds, result, options.top)
            words = f"{answers.clock(seconds)}\t{answers.answer(result, options.top)}"
            print(json.dumps(fields) if options.format == "json" else printable(words), flush=True)
    return 0


def _live_results(
    model: Recogniser, path: str, options: argparse.Namespace, choices: dict[str, Any]
) -> Iterator[tuple[float, Result]]:
    """The seconds so far with each answer, from the first speech on, and the final one in any case."""
    try:
        file = sys.stdin.buffer if path == "-" else open(os.path.expanduser(path), "rb")  # noqa: SIM115
    except OSError as error:
        raise LidError(f"{path}: {error.strerror}.") from error
    with file:
        decoder = LiveDecoder(options.encoding, options.rate, fold=options.channel is None)
        blocks = live_blocks(file, decoder)
        if (first := next(blocks, None)) is None:
            raise LidError(f"{path}: the stream holds no audio.")
        rate, channels = first[0], first[1].shape[1]
        if (options.channel or 0) >= channels:
            raise LidError(f"The stream has no channel {options.channel}: it has {channels}, counted from 0.")
        stream = model.stream(rate, **choices)
        for _, block in chain([first], blocks):
            while decoder.warnings:
                warn(f"{path}: {decoder.warnings.pop()}")
            result = stream.feed(block if options.channel is None else block[:, options.channel])
            if result.speech_seconds:
                yield stream.seconds, result
        yield stream.seconds, stream.finish()
