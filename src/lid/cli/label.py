"""``lid identify --manifest``: the language of every row of a corpus, written to a folder."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lid.labelling.shards import Shard
from lid.support.console import printable
from lid.support.errors import LidError, some

if TYPE_CHECKING:  # lid identify --server imports no torch
    from lid.labelling.results import Totals
    from lid.recognise.recogniser import Recogniser

# Flags of ``lid identify`` that have no meaning for a table of results, with their values when not given.
_UNSUITED: dict[str, object] = {"paths": [], "top": None, "plot": None, "stream": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags for labelling a corpus."""
    add = parser.add_argument_group("labelling a corpus").add_argument
    add("--manifest", metavar="TABLE", help="label the rows of any manifest or corpus folder")
    add("--output", metavar="FOLDER", help="for results.tsv; the same command carries on in it")
    add("--shard", metavar="I/N", help="take part I of N, from 0; by default as Slurm or torchrun say")
    add("--allow-commands", action="store_true", help="run the manifest's pipes that lid cannot read itself")


def check(options: argparse.Namespace) -> None:
    """Refuse flags that do not go together. It is quick, so call it before loading the model."""
    if options.manifest is None:
        if options.output or options.shard or options.allow_commands:
            raise LidError("--output, --shard and --allow-commands go with --manifest TABLE.")
        return
    if not options.output:
        raise LidError("--manifest needs --output FOLDER, where the results go.")
    given = [name for name, usual in _UNSUITED.items() if getattr(options, name, usual) != usual]
    given += ["format"] if getattr(options, "format", "table") not in ("table", "csv") else []
    if given:
        names = ["PATH" if name == "paths" else f"--{name}" for name in given]
        raise LidError(f"--manifest writes one answer a row to results.tsv. Leave out {some(names)}.")
    if options.shard:
        Shard.parse(options.shard)


def run(options: argparse.Namespace, model: Recogniser, choices: Mapping[str, Any]) -> int:
    """Returns 1 if the results are complete and some rows were unreadable.

    A shard that ends before the others returns 0 even so, as torchrun would otherwise stop them.
    """
    from lid.corpora.labelled import RESULTS
    from lid.labelling.folder import WARNINGS
    from lid.labelling.results import Extras
    from lid.labelling.work import label

    check(options)
    extras = Extras(getattr(options, "format", None) == "csv", getattr(options, "cut", None))
    output = Path(options.output).expanduser()
    shard = Shard.parse(options.shard) if options.shard else Shard.of_environment()
    name = _standing_name(options, model)
    outcome = label(model, options.manifest, output, choices, shard, options.allow_commands, extras, name)
    if outcome.totals is None:
        done = f"Shard {outcome.shard} is done. " if outcome.shard else ""
        _note(f"{done}{RESULTS} waits for {len(outcome.unfinished)} shards: {some(outcome.unfinished, 20)}.")
        return 0
    _print_hours(outcome.totals)
    _note(f"The results are in {output / RESULTS}.")
    if outcome.totals.estimated:
        _note(f"The speech of {outcome.totals.estimated} long rows is estimated. --timeline measures it.")
    if outcome.totals.warned:
        _note(f"Warning: {outcome.totals.warned} rows have warnings; see {output / WARNINGS}.")
    if outcome.totals.unreadable:
        _note(f"Error: {outcome.totals.unreadable} rows are unreadable. Their 'reason' says why.")
    return int(bool(outcome.totals.unreadable))


def _standing_name(options: argparse.Namespace, model: Recogniser) -> str | None:
    """For a ready model or a bare Whisper, which a release may improve. A checkpoint stays what it is."""
    from lid.ready.files import READY_MODELS, is_ready

    if not is_ready(options.model) and model.path:
        return None
    return " ".join(filter(None, [options.model or READY_MODELS[0], options.encoder, options.precision]))


def _note(message: str) -> None:
    """Not through the console, which only rank 0 may use: any rank can be the last to finish."""
    print(printable(message), file=sys.stderr)


def _print_hours(totals: Totals) -> None:
    rows = totals.table()
    rows.append(("all", totals.all_rows, sum(hours for _, _, hours in rows)))
    width = max(len("language"), *(len(name) for name, _, _ in rows))
    print(f"{'language':{width}} {'rows':>10} {'hours of speech':>16}")
    for name, count, hours in rows:
        print(f"{printable(name):{width}} {count:10} {hours:16.4f}")
