"""Messages, tables and progress bars. Users' text is never read as markup.

rich is imported once there is something to show, which an answer from ``lid identify`` does not wait for.
"""

from __future__ import annotations

import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_LOG_EVERY_SECONDS = 300


def printable(text: object) -> str:
    """Escape what a terminal would obey instead of showing."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))


def _console(stderr: bool) -> Console:
    from rich.console import Console

    rank = os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0"))
    console = Console(stderr=stderr, highlight=False, quiet=rank != "0")
    if not console.is_terminal:
        console.width = 200
    return console


def say(message: str) -> None:
    """Progress goes to standard error, so that standard output holds results only."""
    from rich.text import Text

    _console(stderr=True).print(Text(printable(message)), soft_wrap=True)


def warn(message: str) -> None:
    say(f"Warning: {message}")


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(title=Text(printable(title)), title_justify="left", box=box.SIMPLE_HEAD, min_width=60)
    for position, name in enumerate(header):
        table.add_column(Text(printable(name)), justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(f"{cell:.4f}" if isinstance(cell, float) else printable(cell)) for cell in row))
    _console(stderr=False).print(table)


@contextmanager
def progress(description: str, total: int, visible: bool = True) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances a bar. A log gets a line every few minutes instead."""
    if not visible:
        yield lambda steps: None
        return
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    console = _console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    if not console.is_terminal:
        yield _logged_progress(description, total)
        return
    with Progress(
        *columns,
        TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda steps: bar.advance(task, steps)


def _logged_progress(description: str, total: int) -> Callable[[float], None]:
    """So that a cluster's log tells a long step from one that hangs."""
    done = 0.0
    last_line = time.monotonic()

    def advance(steps: float) -> None:
        nonlocal done, last_line
        done += steps
        if time.monotonic() - last_line >= _LOG_EVERY_SECONDS:
            say(f"{description}: {done:.0f} of {total}")
            last_line = time.monotonic()

    return advance
