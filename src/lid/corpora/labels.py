"""Give each language one label, within a corpus and between a corpus and a model."""

import re
from collections import Counter
from collections.abc import Sequence

from lid.support.console import say
from lid.support.errors import some
from lid.support.languages import plain_tag, same_languages, spelled_as

_KEY = "data.merge_labels=false"


def one_spelling(cells: list[str]) -> list[str]:
    """Labels that differ only in letter case become their most common spelling; in a tie, lower case.

    A line break around a label, which a spreadsheet does not show, is dropped.
    """
    if any("\n" in label or "\r" in label for label in set(cells)):
        cells = [re.sub(r"\r\n?", "\n", cell).strip() for cell in cells]
    spelling: dict[str, str] = {}
    counts = Counter(cells)
    for label in sorted(counts, key=lambda label: (-counts[label], not label.islower())):
        spelling.setdefault(label.casefold(), label)
    return cells if len(spelling) == len(counts) else [spelling[cell.casefold()] for cell in cells]


def merged(labels: list[str], where: str) -> list[str]:
    """Labels of one language become its standard code if that is among them, or else the most common."""
    counts = Counter(labels)
    chosen: dict[str, str] = {}
    merges = []
    for names in same_languages(counts):
        best = min(names, key=lambda name: (name.lower() != plain_tag(name), -counts[name], name))
        chosen |= dict.fromkeys(names, best)
        merges.append(f"{' and '.join(name for name in names if name != best)} as {best}")
    if not merges:
        return labels
    say(f"{where}: merged labels that name one language: {some(merges, 20)}. {_KEY} keeps them apart.")
    return [chosen.get(label, label) for label in labels]


def respelled(labels: Sequence[str], known: Sequence[str], where: str) -> list[str]:
    """``labels`` as a model or score file spells its ``known`` languages. Says which ones it changed."""
    spelling = spelled_as(labels, known)
    changes = [f"{old} as {new}" for old, new in sorted(spelling.items()) if old.casefold() != new.casefold()]
    if changes:
        say(f"{where}: reading {some(changes, 20)}.")
    return [spelling[label] for label in labels]
