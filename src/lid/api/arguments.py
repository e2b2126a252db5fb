"""From Python values to what the command line takes: overrides, and a manifest on disk."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from lid.corpora.manifest import COLUMNS
from lid.corpora.tables import write_table
from lid.pipeline.config.composing import for_hydra, literal, override_value
from lid.support.digest import digest
from lid.support.errors import LidError
from lid.support.files import write_text

PathLike = str | os.PathLike[str]
Overrides = Sequence[str] | Mapping[str, Any] | None
_PATH_COLUMNS = ("path", *COLUMNS["path"])


def override_list(overrides: Overrides) -> list[str]:
    """Hydra strings, from such strings or from a mapping of keys to values, which may be nested."""
    if overrides is None:
        return []
    if isinstance(overrides, Mapping):
        return [for_hydra(f"{key}={override_value(_plain(value))}") for key, value in _leaves(overrides)]
    listed = list(overrides) if isinstance(overrides, Iterable) and not isinstance(overrides, str) else None
    if listed is None or not all(isinstance(override, str) for override in listed):
        raise LidError(f"overrides={overrides!r} is refused. Give a list like ['seed=1'], or {{'seed': 1}}.")
    return [for_hydra(override) for override in listed]


def with_arguments(overrides: list[str], arguments: Mapping[str, object]) -> list[str]:
    """``overrides`` after those that stand for a function's own arguments. None is an argument left out."""
    given = {key: value for key, value in arguments.items() if value is not None}
    for override in overrides:
        key = override.partition("=")[0].lstrip("+~")
        if key in given:
            raise LidError(f"{key} is given both as an argument and in overrides. Leave one out.")
    return [*override_list(given), *overrides]


def as_path(value: object, argument: str) -> Path | None:
    """An argument that names a file or folder, or is left out."""
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise LidError(f"{argument}={value!r} is refused. Give a path.")
    return Path(value).expanduser()


def is_in_memory(data: object) -> bool:
    """Whether ``data`` holds rows, and does not name a corpus."""
    return data is not None and not isinstance(data, str | os.PathLike)


def save_rows(data: Any, folder: Path) -> Path:
    """Write rows as a manifest in ``folder``. It is named by its content, so it replaces no other."""
    rows = _rows(data)
    header = list(dict.fromkeys(name for row in rows for name in row))
    if len(header) == 1:
        header.append("note")  # a table's separator is told from its header
    cells = [[_cell(row.get(name), str(name)) for name in header] for row in rows]
    path = folder / f"rows-{digest(header, cells)[:8]}.tsv"
    write_table(path, [str(name) for name in header], cells)
    return path


def save_system(system: Mapping[str, Any], folder: Path) -> str:
    """Write a mapping as the YAML of a system in the config folder ``folder``. Returns the file's name."""
    name = f"in_memory_{digest(_plain(system))[:8]}"
    content = OmegaConf.to_yaml({"system": {"name": "custom", **_plain(system)}})
    write_text(folder / "system" / f"{name}.yaml", f"# @package _global_\n{content}")
    return name


def _rows(data: Any) -> list[Mapping[Any, Any]]:
    remedy = "Give a manifest, a corpus folder, a list of dicts or a DataFrame."
    if hasattr(data, "to_dict") and hasattr(data, "columns"):  # pandas, which need not be installed
        data = data.astype(object).where(data.notna(), None).to_dict("records")
    if isinstance(data, Mapping | bytes) or not isinstance(data, Iterable):
        raise LidError(f"data is of type {type(data).__name__}. {remedy}")
    rows = list(data)
    if not rows:
        raise LidError(f"data has no rows. {remedy}")
    for number, row in enumerate(rows):
        if not isinstance(row, Mapping):
            raise LidError(f"data[{number}] is of type {type(row).__name__}. {remedy}")
    return rows


def _cell(value: object, column: str) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if column.strip().casefold() in _PATH_COLUMNS:
        if not isinstance(value, str | os.PathLike):
            raise LidError(f"The column '{column}' holds a {type(value).__name__}. It must name audio files.")
        # A manifest's paths start from its own folder, and those in memory from the working folder.
        return os.path.join(os.getcwd(), os.path.expanduser(value)) if os.fspath(value) else ""
    if isinstance(value, float) and value.is_integer():  # a column of integers with a gap becomes floats
        return str(int(value))
    return str(value)


def _leaves(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping) and value:
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return literal(os.fspath(value))
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [_plain(inner) for inner in value]
    return value
