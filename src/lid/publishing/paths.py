"""Taking a user's paths out of what is published."""

import re
from collections.abc import Collection
from pathlib import PureWindowsPath
from typing import Any

_PATH_IN_TEXT = re.compile(r"""[^\s='"(\[,]*[/\\][^\s'")\],]*""")
_STARTS_AS_PATH = re.compile(r"[~.]*[/\\]|[A-Za-z]:[/\\]")


def without_paths(value: Any, hub_names: Collection[str]) -> Any:
    """Plain data in which only the last part of each path is left. The ``hub_names`` stay whole."""
    if isinstance(value, dict):
        return {key: without_paths(one, hub_names) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [without_paths(one, hub_names) for one in value]
    if not isinstance(value, str) or value in hub_names:
        return value
    # A whole path may hold spaces. In a sentence or an override, each word is looked at.
    is_whole = _STARTS_AS_PATH.match(value) or (re.search(r"[/\\]", value) and not re.search(r"[=,:]", value))
    if is_whole:
        return _last_part(value)
    return _PATH_IN_TEXT.sub(lambda path: path[0] if path[0] in hub_names else _last_part(path[0]), value)


def _last_part(path: str) -> str:
    return PureWindowsPath(path).name  # which takes both kinds of slash
