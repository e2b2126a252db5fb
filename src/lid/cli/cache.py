"""``lid cache``: sizes by stage, and pruning."""

import argparse
from collections import defaultdict

from lid.pipeline.cache.entries import Cache, Entry
from lid.support.console import say, show_table
from lid.support.errors import LidError


def main(arguments: list[str]) -> None:
    """Run the command with what follows its name on the command line."""
    parser = argparse.ArgumentParser(
        "lid cache", description="Show the cache, or prune it while no job uses it."
    )
    parser.add_argument("action", nargs="?", choices=("show", "prune"), default="show")
    parser.add_argument("--dir", help="the cache, if it is not in the default place")
    parser.add_argument(
        "--older-than", type=float, metavar="DAYS", help="prune what has not been used for this long"
    )
    parser.add_argument(
        "--max-gb", type=float, metavar="GB", help="prune the least recently used down to this size"
    )
    options = parser.parse_args(arguments)
    cache = Cache(options.dir)
    if options.action == "prune":
        _prune(cache, options.older_than, options.max_gb)
    _show(cache)


def _prune(cache: Cache, older_than: float | None, max_gb: float | None) -> None:
    if older_than is None and max_gb is None:
        raise LidError("Say what to prune: --older-than DAYS or --max-gb GB (0 for everything).")
    entries = sorted(cache.entries(), key=lambda entry: entry.idle_days, reverse=True)
    total = sum(entry.size for entry in entries)
    freed = 0
    for entry in entries:
        too_old = older_than is not None and entry.idle_days >= older_than
        too_much = max_gb is not None and total - freed > max_gb * 1e9
        if (too_old or too_much) and cache.remove(entry.path):
            freed += entry.size
    say(f"Freed {freed / 1e6:.1f} MB")


def _show(cache: Cache) -> None:
    entries = list(cache.entries())
    groups: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        groups[f"{entry.path.parent.name}: {entry.label}"].append(entry)
    rows = []
    for name, group in [*sorted(groups.items()), ("all", entries)]:
        megabytes = sum(entry.size for entry in group) / 1e6
        rows.append([name, len(group), f"{megabytes:.1f}"])
    show_table(str(cache.folder), ["", "entries", "MB"], rows)
