"""``lid fuse``: calibrate one system's score files, or fuse several."""

import argparse
from pathlib import Path
from typing import get_args

import numpy as np

from lid.core.stage import OUT_OF_SET
from lid.data.tables import Table
from lid.evaluation import fusion
from lid.evaluation.score_files import Scores, read_key
from lid.stages.backends.calibration import Duration, Method
from lid.support.console import say, show_table
from lid.support.errors import LidError, some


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
        "--jackknife", type=int, default=0, metavar="N", help="estimate the costs on dev from N random splits"
    )
    return parser


def main(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    if (options.test or options.output or options.jackknife < 1) and not (
        len(options.test) == len(options.dev) and options.output
    ):
        raise LidError("Give --test with one file for each --dev file and --output, or --jackknife N.")
    if options.output and options.output.resolve() in {
        Path(p).resolve() for p in (*options.dev, *options.test, options.key)
    }:
        raise LidError(f"--output {options.output} is one of the inputs. Choose another name.")
    timed, key = options.duration != "none", read_key(options.key)
    dev = [
        scores.rows(key.columns["segmentid"], options.key)
        for scores in fusion.aligned([*map(Scores.read, options.dev)])
    ]
    languages, labels = dev[0].languages, dev[0].labels(key.columns["language"])
    if OUT_OF_SET in languages:
        labels[labels < 0] = languages.index(OUT_OF_SET)
    if unknown := sorted({name for name, label in zip(key.columns["language"], labels) if label < 0}):
        raise LidError(
            f"{options.key} has languages with no score column: {some(unknown)}. Remove their rows."
        )
    members = fusion.Members([scores.values for scores in dev], _seconds(key if timed else None, dev[0].ids))
    if options.jackknife > 0:
        speakers = [a or f"\t{b}" for a, b in zip(key.columns.get("speaker") or [""] * len(key), dev[0].ids)]
        found = fusion.jackknife(
            members, labels, speakers, languages, options.method, options.duration, options.jackknife
        )
        show_table(
            "Jack-knife on dev", ["", "mean", "deviation"], ([name, *pair] for name, pair in found.items())
        )
    if options.test:
        if timed and not options.durations:
            raise LidError(
                f"--duration {options.duration} needs --durations, a table of the test segments' seconds."
            )
        test = [
            scores.columns(languages, dev[0].name)
            for scores in fusion.aligned([*map(Scores.read, options.test)])
        ]
        seconds = _seconds(read_key(options.durations, labelled=False) if timed else None, test[0].ids)
        calibration = fusion.fit(members, labels, languages, options.method, options.duration)
        fused = calibration.apply_scores(
            *fusion.Members([scores.values for scores in test], seconds).tensors()
        )
        Scores(test[0].ids, languages, fused.numpy()).write(options.output)
        say(f"Scales: {calibration.notes['scales']}. Wrote {options.output}")


def _seconds(table: Table | None, ids: list[str]) -> np.ndarray:
    if table is None:
        return np.ones(len(ids))
    column = next((name for name in ("speech_duration", "duration") if name in table.columns), None)
    if column is None:
        raise LidError(
            f"{table.path}: --duration needs a 'speech_duration' or 'duration' column, in seconds."
        )
    seconds = dict(zip(table.columns["segmentid"], table.numbers(column)))
    if lacking := [name for name in ids if seconds.get(name, 0) <= 0]:
        raise LidError(f"{table.path} has no positive duration for {some(lacking)}. Add them.")
    return np.array([seconds[name] for name in ids])
