"""The config of a fusion's member: the system of that name, as it would be composed alone.

A member gets the fusion's sizes, detector, phone recogniser and front end by being composed with the same
overrides, never by copying sections over its own. So whatever its own file sets, it keeps.
"""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from omegaconf import DictConfig, OmegaConf

from lid.pipeline.config.composing import compose, for_hydra, override_value
from lid.support.console import warn
from lid.support.errors import LidError

_SECTIONS = ("scale", "speech", "phones", "frontend")
_INHERITED = (*_SECTIONS, "augment", "preset")


class Inheritance:
    """What a fusion hands down to its members.

    A choice such as ``frontend=mfcc`` goes to every member that makes none of its own. A value such as
    ``frontend.model=X`` goes to the members whose choice for that group is the fusion's.
    """

    def __init__(self, fusion: DictConfig, overrides: Sequence[str], folders: Sequence[str]) -> None:
        self._fusion = fusion
        self._folders = folders
        self.choices = [override for override in overrides if _key(override) in _INHERITED]
        self._values = [
            override for override in overrides if _group(override) in _INHERITED and "." in _key(override)
        ]

    def member(self, member: str) -> tuple[DictConfig, list[str]]:
        """The config of ``NAME OVERRIDE...``, and the overrides that would compose it alone."""
        name, own = _parsed(member)
        chosen_by_member = {_key(override) for override in own}
        choices = [f"system={name}", *(c for c in self.choices if _key(c) not in chosen_by_member)]
        values = [*self._set_by_file, *map(_forced, self._values)]
        if values:
            own_choices = [override for override in own if "." not in _key(override)]
            chosen = self._compose([*choices, *own_choices]).hydra.runtime.choices
            shared = self._reference.hydra.runtime.choices
            values = [value for value in values if chosen[_group(value)] == shared[_group(value)]]
        overrides = [*choices, *values, *own]
        config = self._compose(overrides)
        if config.augment.copies > self._fusion.augment.copies:
            warn(
                f"Alone, '{member}' is trained with augment.copies={config.augment.copies}. As a member it "
                f"gets the run's {self._fusion.augment.copies}. Set augment, or fuse its checkpoint."
            )
        return config, overrides

    @staticmethod
    def own_overrides(member: str) -> list[str]:
        """Those that follow the member's name."""
        return _parsed(member)[1]

    @cached_property
    def _reference(self) -> DictConfig:
        """The fusion's sections as the command line alone would make them."""
        frontend = f"frontend={self._fusion.frontend.name}"
        try:
            return self._compose([frontend, *self.choices, *map(_forced, self._values)])
        except LidError:  # a front end whose file has another name than it gives itself
            return self._compose([*self.choices, *map(_forced, self._values)])

    @cached_property
    def _set_by_file(self) -> list[str]:
        """Overrides for what the fusion's own YAML file sets in the inherited sections."""
        overrides: list[str] = []
        for section in _SECTIONS:
            if section == "frontend" and self._reference.frontend.name != self._fusion.frontend.name:
                continue
            before = OmegaConf.to_container(self._reference[section])
            after = OmegaConf.to_container(self._fusion[section])
            overrides += _differences(section, before, after)
        return overrides

    def _compose(self, overrides: Sequence[str]) -> DictConfig:
        return compose("train", overrides, self._folders)


def _parsed(member: str) -> tuple[str, list[str]]:
    try:
        name, *own = shlex.split(member) or [""]
    except ValueError as error:
        raise LidError(f"{error}. Check its quotes.") from None
    return name, [for_hydra(override) for override in own]


def _differences(key: str, before: Any, after: Any) -> Iterator[str]:
    """The overrides that turn ``before`` into ``after``."""
    if isinstance(before, Mapping) and isinstance(after, Mapping):
        yield from (f"~{key}.{name}" for name in before if name not in after and before[name] is not None)
        for name, value in after.items():
            yield from _differences(f"{key}.{name}", before.get(name, ...), value)
    elif before != after:
        yield f"++{key}={override_value(after)}"


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _group(override: str) -> str:
    return _key(override).partition(".")[0]


def _forced(override: str) -> str:
    """A key that the fusion adds may be one that a member has already, and the other way round."""
    return override if override.startswith("~") else "++" + override.lstrip("+")
