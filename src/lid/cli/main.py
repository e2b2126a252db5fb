"""``lid COMMAND``. A command's module is imported only when it runs, so ``identify`` starts quickly."""

import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from lid import __version__
from lid.support.console import printable
from lid.support.errors import LidError, suggest

COMMANDS = {
    "identify": "name the language of recordings",
    "train": "train, calibrate and test a system",
    "evaluate": "measure a checkpoint, or score and key files",
    "extract": "export features, embeddings, segments, scores or attention",
    "fuse": "calibrate and fuse score files",
    "compare": "put several runs in one report, and test whether they differ",
    "systems": "list the systems",
    "cache": "show or prune the cache",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status. A user's mistake is a line or two on standard error."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        listing = "\n".join(f"  {name:14}{purpose}" for name, purpose in COMMANDS.items())
        print(f"lid {__version__}" if command == "--version" else f"usage: lid COMMAND [--help]\n\n{listing}")
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's encoding
    try:
        if command not in COMMANDS:
            raise LidError(f"'{command}' is not a command. {suggest(command, COMMANDS)}")
        return _imported(f"lid.cli.{command.replace('-', '_')}").main(rest) or 0
    except LidError as error:
        print(f"Error: {printable(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. The same command carries on from what was finished.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as in ``lid identify ... | head``
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _imported(name: str) -> ModuleType:
    """Importing torch makes a million lasting objects, which the collector would walk again and again."""
    if name in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()
