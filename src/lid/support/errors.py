"""Errors that a user can fix. The commands print them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice


class LidError(Exception):
    """A mistake in the input or set-up. The message names the cause and the remedy."""


class AudioError(LidError):
    """One recording cannot be read; the others can go on."""


def some(names: Iterable[object], limit: int = 5) -> str:
    """The first few names, for a message."""
    head = [str(name) for name in islice(names, limit + 1)]
    return ", ".join(head[:limit]) + (", ..." if len(head) > limit else "")


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence with the known names nearest to ``name``."""
    known = list(known)
    nearest = get_close_matches(name, known, n=3, cutoff=0.5)
    return f"Did you mean {', '.join(nearest)}?" if nearest else f"Choose from {some(known, 12)}."


def first_line(error: BaseException) -> str:
    """An unforeseen error in brief, for a message that goes on."""
    return f"{type(error).__name__}: {error}".partition("\n")[0]
