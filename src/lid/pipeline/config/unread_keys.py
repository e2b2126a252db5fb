"""Refusing the keys that an override adds and nothing reads. Hydra itself takes any ``+key=value``."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from lid.core.registry import IMPORT
from lid.pipeline.config.composing import compose, searched
from lid.support.errors import LidError, suggest

_REFERENCE = re.compile(r"\$\{(?:oc\.select:)?\s*(\w[\w.]*\w)")
# Whoever reads these sections refuses a key that it does not know.
_CHECKED = ("data", "trainer", "conditions", "augment", "hydra", "prior")
_READ_BY_CODE = ("system.members", "system.demo_members", "system.about", "system.outputs")
_IMPORT_KEYS = ("stage", "checkpoint", "role")
_WIRING = ("input", "uses", "fit", "outputs")


def refuse_unread(
    name: str,
    config: DictConfig,
    overrides: Sequence[str],
    folders: Sequence[str],
    only: Sequence[str] | None = None,
    sweeping: bool = False,
) -> None:
    """Check the ``overrides`` that ``config`` was composed with from ``NAME.yaml``, or ``only`` some."""
    values: Any = OmegaConf.to_container(config)
    additions = [override for override in (overrides if only is None else only) if override.startswith("+")]
    added = [key for override in additions for key in _keys(override, values)]
    if not added:
        return
    choices = [override for override in overrides if _is_choice(override, values)]
    written = _written(name, choices, values, folders)
    # A key that this system leaves alone may be meant for another of a sweep or a fusion.
    has_others = sweeping or _has(values, "system.members")
    references = set(_references(values, (folders or searched()) if has_others else ()))
    for key in added:
        group = key.partition(".")[0]
        is_known = _has(written, key) or (group in _CHECKED and group in written)
        if not is_known and not (name == "train" and _is_read(key, values, references)):
            parent, _, own = key.rpartition(".")
            siblings = _at(written, parent)
            hint = suggest(own, siblings) if isinstance(siblings, dict) else "Leave it out."
            raise LidError(f"lid {name} has no setting '{key}', so +{key} would change nothing. {hint}")


def _written(name: str, choices: Sequence[str], values: dict[str, Any], folders: Sequence[str]) -> Any:
    """The config as its files give it."""
    try:
        return OmegaConf.to_container(compose(name, choices, folders))
    except LidError:  # a choice such as cluster=slurm needs Hydra's own overrides, which a job is not told
        sections = [choice for choice in choices if _key(choice) in values]
        return OmegaConf.to_container(compose(name, sections, folders))


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _is_choice(override: str, values: dict[str, Any]) -> bool:
    """Whether it picks a file of a group, as ``frontend=mfcc`` does, and does not set a value."""
    key = _key(override)
    value = override.partition("=")[2]
    if "." in key or override.startswith("++") or value.startswith("{"):
        return False
    return key not in values or isinstance(values[key], dict)


def _keys(override: str, values: dict[str, Any]) -> list[str]:
    """What an override sets: its key, or if it gives a mapping, the keys in the section there."""
    key = _key(override)
    if _is_choice(override, values) or not _has(values, key):
        return []

    def leaves(path: str) -> Iterator[str]:
        section = _at(values, path)
        if not isinstance(section, dict) or not section:
            yield path
            return
        for name in section:
            yield from leaves(f"{path}.{name}")

    return list(leaves(key))


def _at(values: Any, key: str) -> Any:
    """The value at a dotted key, or ``...``."""
    for name in filter(None, key.split(".")):
        values = values.get(name, ...) if isinstance(values, dict) else ...
    return values


def _has(values: Any, key: str) -> bool:
    return _at(values, key) is not ...


def _references(values: dict[str, Any], folders: Sequence[str]) -> Iterator[str]:
    """The keys that ``${...}`` names, in this config or in any file of ``folders``."""
    files = [path for folder in folders for path in Path(folder).rglob("*.yaml")]
    for text in (str(values), *(path.read_text(encoding="utf-8", errors="replace") for path in files)):
        yield from (match[1] for match in _REFERENCE.finditer(text))


def _is_read(key: str, values: dict[str, Any], references: set[str]) -> bool:
    names = key.split(".")
    sections = [".".join(names[:count]) for count in range(1, len(names) + 1)]
    if any(section in references or section in _READ_BY_CODE for section in sections):
        return True
    for section, name in reversed(list(zip(sections, names[1:]))):
        stage = _at(values, f"{section}.stage")
        if stage is not ...:  # its class checks its settings
            return (stage != IMPORT or name in _IMPORT_KEYS) and _is_wired(section, values)
    return False


def _is_wired(section: str, values: dict[str, Any]) -> bool:
    """Whether anything names the stage. A group, such as ``open_set``, has its place by its name."""
    if "." not in section:
        return section in ("speech", "phones", "calibration", "open_set")
    name = re.escape(section.rpartition(".")[2])
    return any(re.search(rf"\b{name}\b", str(wiring)) for wiring in _wirings(values))


def _wirings(section: dict[str, Any]) -> Iterator[Any]:
    for name, value in section.items():
        if name in _WIRING:
            yield value
        elif isinstance(value, dict):
            yield from _wirings(value)
