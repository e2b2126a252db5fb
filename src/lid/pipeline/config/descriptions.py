"""A system in words: its stages in order, and each setting's key, value and meaning."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from omegaconf import DictConfig, OmegaConf
from pydantic import BaseModel

from lid.core.docstrings import explanations, summary
from lid.core.registry import IMPORT, checked_settings, stage_class
from lid.core.stage import ClosedForm, EmStage, Network
from lid.pipeline.config.composing import override_value
from lid.pipeline.config.plan import FitOn, Plan, Step

_REFERENCE = re.compile(r"\$\{(\w[\w.]*)\}")
_IMPORT_SUMMARY = "Takes over a fitted stage of another checkpoint, with the stages that it reads."
_IMPORT_SETTINGS = {
    "checkpoint": "The file to take it from.",
    "role": "Which of that file's outputs to take.",
}


@dataclass(frozen=True)
class Setting:
    """``override`` is what to type to give the setting its present value."""

    override: str
    meaning: str


@dataclass(frozen=True)
class Described:
    """One stage. ``wiring`` says what it is, what it reads and which roles it has."""

    name: str
    wiring: str
    summary: str
    settings: list[Setting]


def describe(plan: Plan, config: DictConfig) -> list[Described]:
    """The stages that ``plan`` uses, each after those that it reads. ``config`` is what it was built from."""
    keys = _Keys(config)
    return [_described(name, plan, keys) for name in plan.order()]


class _Keys:
    """Finds the key that really sets a value, through references such as ``${scale.recipe}``."""

    def __init__(self, config: DictConfig) -> None:
        self.config = config
        self.prefixes: dict[int, str] = {}  # where each section is written, by its identity
        self._index(config, "")

    def _index(self, section: DictConfig, prefix: str) -> None:
        self.prefixes[id(section)] = prefix
        for name, value in section.items_ex(resolve=False):
            if isinstance(value, DictConfig) and name != "hydra":
                self._index(value, f"{prefix}{name!s}.")

    def source(self, key: str) -> str:
        """With the plus that Hydra wants before a key that no YAML file has."""
        parent, _, name = key.rpartition(".")
        section = OmegaConf.select(self.config, parent)
        if not isinstance(section, DictConfig):
            return f"+{key}"
        written = self.prefixes.get(id(section), f"{parent}.") + name
        entries = dict(section.items_ex(resolve=False))
        if name not in entries:
            return f"+{written}"
        reference = _REFERENCE.fullmatch(str(entries[name]))
        return self.source(reference[1]) if reference else written

    def setting(self, key: str, value: object, meaning: str) -> Setting:
        """The setting at ``key``, under the key to override it by."""
        return Setting(f"{self.source(key)}={override_value(value)}", meaning)


def _described(name: str, plan: Plan, keys: _Keys) -> Described:
    step = plan.steps[name]
    wiring = _wiring(name, step, plan)
    if step.kind == IMPORT:
        settings = [
            keys.setting(f"{step.key}.{key}", value, _IMPORT_SETTINGS.get(key, ""))
            for key, value in step.settings.items()
        ]
        return Described(name, wiring, _IMPORT_SUMMARY, settings)
    stage = stage_class(step.kind)
    values = checked_settings(name, step.kind, step.settings)
    settings = list(_settings(step.key, values, explanations(stage), keys))
    if issubclass(stage, ClosedForm | EmStage | Network):
        meanings = explanations(FitOn)
        settings += [
            keys.setting(f"{step.key}.fit.{key}", value, meanings[key])
            for key, value in step.fit.model_dump(exclude_unset=True).items()
        ]
    return Described(name, wiring, summary(stage), settings)


def _wiring(name: str, step: Step, plan: Plan) -> str:
    parts = [f"stage {step.kind}"]
    if step.inputs:
        parts.append(f"reads {', '.join(step.inputs)}")
    if step.parents:
        parts.append(f"uses {', '.join(step.parents)}")
    if roles := [role for role, output in plan.roles.items() if output.partition(".")[0] == name]:
        parts.append(f"gives {', '.join(roles)}")
    return "; ".join(parts)


def _settings(key: str, values: BaseModel, meanings: dict[str, str], keys: _Keys) -> Iterator[Setting]:
    """A setting that is a group of settings, such as a recipe, is given key by key."""
    for name, value in values:
        if isinstance(value, BaseModel):
            yield from _settings(f"{key}.{name}", value, explanations(type(value)), keys)
        else:
            plain_value = values.model_dump(mode="json", include={name})[name]
            yield keys.setting(f"{key}.{name}", plain_value, meanings.get(name, ""))
