"""``lid cache``: sizes by stage, and pruning."""

import argparse
from collections import defaultdict

from lid.pipeline.cache import Cache, Entry
from lid.support.console import say, show_table
from lid.support.errors import LidError


def main(arguments: list[str]) -> None:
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
        if options.older_than is None and options.max_gb is None:
            raise LidError("Say what to prune: --older-than DAYS or --max-gb GB (0 for everything).")
        entries = sorted(cache.entries(), key=lambda entry: -entry.idle_days)
        size = before = sum(entry.size for entry in entries)
        for entry in entries:
            old = options.older_than is not None and entry.idle_days >= options.older_than
            if (old or (options.max_gb is not None and size > options.max_gb * 1e9)) and cache.remove(
                entry.path
            ):
                size -= entry.size
        say(f"Freed {(before - size) / 1e6:.1f} MB")
    groups: dict[str, list[Entry]] = defaultdict(list)
    for entry in cache.entries():
        groups[f"{entry.path.parent.name}: {entry.label}"].append(entry)
    groups = dict(sorted(groups.items())) | {"all": [entry for group in groups.values() for entry in group]}
    rows = (
        [name, len(group), f"{sum(entry.size for entry in group) / 1e6:.1f}"]
        for name, group in groups.items()
    )
    show_table(str(cache.folder), ["", "entries", "MB"], rows)
