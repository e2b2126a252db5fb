"""Reading what a class's docstring says about it and about its settings."""

import inspect
import re

_SECTION = re.compile(r"^Settings:\n((?:[ ]+.*\n?|\n)+)", re.MULTILINE)
_ENTRY = re.compile(r"^[ ]{4}(\w+):(.*(?:\n[ ]{5,}.*)*)", re.MULTILINE)


def summary(kind: type) -> str:
    """The first paragraph, on one line."""
    paragraph = _own_docstring(kind).partition("\n\n")[0]
    return "" if paragraph.startswith("Settings:") else _as_text(paragraph)


def explanations(kind: type) -> dict[str, str]:
    """The entries under ``Settings:``, by name. A class inherits those that it does not give itself."""
    found: dict[str, str] = {}
    for owner in reversed(kind.__mro__):
        for section in _SECTION.findall(_own_docstring(owner)):
            found |= {name: _as_text(text) for name, text in _ENTRY.findall(section)}
    return found


def _own_docstring(kind: type) -> str:
    return inspect.cleandoc(vars(kind).get("__doc__") or "")


def _as_text(paragraph: str) -> str:
    return " ".join(paragraph.replace("``", "").split())
