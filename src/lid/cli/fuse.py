"""``lid fuse``: calibrate one system's score files, or fuse several."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import numpy as np

from lid.corpora.labels import respelled
from lid.corpora.tables import Table
from lid.evaluation import fusion
from lid.evaluation.score_files import Scores, read_key
from lid.stages.backends.calibration import Divisor, Duration, Method
from lid.support.console import say, show_table, warn
from lid.support.errors import LidError, some
from lid.support.languages import OUT_OF_SET, spelled_as


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "lid fuse", description="Fit a calibration or fusion on dev scores, and apply it."
    )
    parser.add_argument(
        "--dev", nargs="+", required=True, metavar="SCORES", help="one dev score file a system"
    )
    parser.add_argument("--key", required=True, help="the key of the dev segments")
    parser.add_argument(
        "--test", nargs="+", default=[], metavar="SCORES", help="the files to fuse, in the same order"
    )
    parser.add_argument("--durations", metavar="TABLE", help="segmentid and duration of the test segments")
    parser.add_argument("--output", type=Path, help="where the fused test scores go")
    parser.add_argument("--method", choices=get_args(Method), default="scale")
    parser.add_argument("--duration", choices=get_args(Duration), default="none")
    parser.add_argument(
        "--divisors",
        nargs="+",
        choices=get_args(Divisor),
        default=[],
        help="for each system, the function of the duration that its scores are divided by",
    )
    parser.add_argument(
        "--jackknife", type=int, default=0, metavar="N", help="estimate the costs on dev from N random splits"
    )
    return parser


def main(arguments: list[str]) -> None:
    """Run the command with what follows its name on the command line."""
    options = _parser().parse_args(arguments)
    _check(options)
    key = read_key(options.key)
    read = [*map(Scores.read, options.dev)]
    fits_nothing = options.method == "mean" and len({len(scores.languages) for scores in read}) == 1
    systems = fusion.aligned(read if fits_nothing else [_for_key(scores, key) for scores in read])
    dev = [scores.rows(key.columns["segmentid"], options.key) for scores in systems]
    labels = _labels(dev[0], key)
    seconds = _seconds(key if _reads_durations(options) else None, dev[0].ids)
    members = fusion.Members([scores.values for scores in dev], seconds)
    if options.jackknife > 0:
        _show_jackknife(members, labels, key, dev[0], options)
    if options.test:
        _fuse_test(members, labels, dev[0], read, options)


def _reads_durations(options: argparse.Namespace) -> bool:
    return options.duration != "none" or any(divisor != "none" for divisor in options.divisors)


def _check(options: argparse.Namespace) -> None:
    only_jackknife = options.jackknife > 0 and not options.test and not options.output
    can_fuse = len(options.test) == len(options.dev) and options.output
    if not (only_jackknife or can_fuse):
        raise LidError("Give --test with one file for each --dev file and --output, or --jackknife N.")
    inputs = [*options.dev, *options.test, options.key, options.durations]
    if options.output and options.output.resolve() in {Path(path).resolve() for path in inputs if path}:
        raise LidError(f"--output {options.output} is one of the inputs. Choose another name.")
    if options.test and _reads_durations(options) and not options.durations:
        flag = "--divisors" if options.duration == "none" else f"--duration {options.duration}"
        raise LidError(f"{flag} needs --durations, a table of the test segments' seconds.")


def _for_key(scores: Scores, key: Table) -> Scores:
    """A ready model scores many more languages than a key has, and only these can be calibrated."""
    spelling = spelled_as(key.columns["language"], scores.languages)
    wanted = [name if name in scores.languages else OUT_OF_SET for name in spelling.values()]
    kept = _only(scores, wanted)
    if len(kept.languages) < 2:
        return scores  # to be refused, with the languages that it lacks
    if left_out := [name for name in scores.languages if name not in kept.languages]:
        warn(f"{scores.name}: left out {len(left_out)} columns that the key lacks ({some(left_out)}).")
    return kept


def _only(scores: Scores, languages: Sequence[str]) -> Scores:
    wanted = set(spelled_as(languages, scores.languages).values())
    columns = [at for at, name in enumerate(scores.languages) if name in wanted]
    return Scores(
        scores.ids, [scores.languages[at] for at in columns], scores.values[:, columns], scores.name
    )


def _labels(dev: Scores, key: Table) -> np.ndarray:
    """Each dev segment's column. A language with none of its own is out of set, if the scores have that."""
    languages = respelled(key.columns["language"], dev.languages, str(key.path))
    labels = dev.labels(languages)
    if OUT_OF_SET in dev.languages:
        labels[labels < 0] = dev.languages.index(OUT_OF_SET)
    unknown = sorted({name for name, label in zip(languages, labels) if label < 0})
    if unknown:
        raise LidError(f"{key.path} has languages with no score column: {some(unknown)}. Remove their rows.")
    return labels


def _show_jackknife(
    members: fusion.Members, labels: np.ndarray, key: Table, dev: Scores, options: argparse.Namespace
) -> None:
    named = key.columns.get("speaker") or [""] * len(key)
    # A segment with no speaker is a speaker of its own. The tab keeps its id apart from any real name.
    speakers = [speaker or f"\t{segment}" for speaker, segment in zip(named, dev.ids)]
    costs = fusion.jackknife(
        members,
        labels,
        speakers,
        dev.languages,
        options.method,
        options.duration,
        options.jackknife,
        options.divisors,
    )
    rows = ([name, mean, deviation] for name, (mean, deviation) in costs.items())
    show_table("Jack-knife on dev", ["", "mean", "deviation"], rows)


def _fuse_test(
    members: fusion.Members,
    labels: np.ndarray,
    dev: Scores,
    dev_files: list[Scores],
    options: argparse.Namespace,
) -> None:
    # Columns that dev had and the key lacked are left out here too.
    files = zip(map(Scores.read, options.test), dev_files)
    test = fusion.aligned(
        [_only(scores.columns(own.languages, own.name), dev.languages) for scores, own in files]
    )
    test = [scores.columns(dev.languages, dev.name) for scores in test]
    ids = test[0].ids
    durations = read_key(options.durations, labelled=False) if _reads_durations(options) else None
    test_members = fusion.Members([scores.values for scores in test], _seconds(durations, ids))
    calibration = fusion.fit(
        members, labels, dev.languages, options.method, options.duration, options.divisors
    )
    fused = calibration.apply_scores(*test_members.tensors())
    Scores(ids, dev.languages, fused.numpy()).write(options.output)
    say(f"Scales: {calibration.notes['scales']}. Wrote {options.output}")


def _seconds(table: Table | None, ids: list[str]) -> np.ndarray:
    """Each segment's duration. Without a table, where the method reads none, all are 1."""
    if table is None:
        return np.ones(len(ids))
    column = next((name for name in ("speech_duration", "duration") if name in table.columns), None)
    if column is None:
        raise LidError(
            f"{table.path}: a method by duration needs a 'speech_duration' or 'duration' column, in seconds."
        )
    seconds = dict(zip(table.columns["segmentid"], table.numbers(column)))
    if lacking := [name for name in ids if seconds.get(name, 0) <= 0]:
        raise LidError(f"{table.path} has no positive duration for {some(lacking)}. Add them.")
    return np.array([seconds[name] for name in ids])
