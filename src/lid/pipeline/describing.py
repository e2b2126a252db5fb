"""A system in words: its stages in order, and each setting's key, value and meaning."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from omegaconf import DictConfig, OmegaConf
from pydantic import BaseModel

from lid.core.docstrings import explanations, summary
from lid.core.registry import IMPORT, checked_settings, stage_class
from lid.core.stage import ClosedForm, EmStage, Network
from lid.pipeline.config import override_value
from lid.pipeline.plan import FitOn, Plan, Step

_REFERENCE = re.compile(r"\$\{([\w.]+)\}")
_ABSENT = object()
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
    tree = OmegaConf.to_container(config, resolve=False)
    return [_described(name, plan, tree) for name in plan.order()]


def _described(name: str, plan: Plan, tree: object) -> Described:
    step = plan.steps[name]
    wiring = _wiring(name, step, plan)
    if step.kind == IMPORT:
        settings = [
            _setting(f"{step.key}.{key}", value, _IMPORT_SETTINGS.get(key, ""), tree)
            for key, value in step.settings.items()
        ]
        return Described(name, wiring, _IMPORT_SUMMARY, settings)
    stage = stage_class(step.kind)
    values = checked_settings(name, step.kind, step.settings)
    settings = list(_settings(step.key, values, explanations(stage), tree))
    if issubclass(stage, ClosedForm | EmStage | Network):
        meanings = explanations(FitOn)
        settings += [
            _setting(f"{step.key}.fit.{key}", value, meanings[key], tree)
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


def _settings(key: str, values: BaseModel, meanings: dict[str, str], tree: object) -> Iterator[Setting]:
    """A setting that is a group of settings, such as a recipe, is given key by key."""
    for name, value in values:
        if isinstance(value, BaseModel):
            yield from _settings(f"{key}.{name}", value, explanations(type(value)), tree)
        else:
            plain_value = values.model_dump(mode="json", include={name})[name]
            yield _setting(f"{key}.{name}", plain_value, meanings.get(name, ""), tree)


def _setting(key: str, value: object, meaning: str, tree: object) -> Setting:
    source, node = _source(key, tree)
    prefix = "+" if node is _ABSENT else ""  # Hydra wants a plus before a key that no YAML file has
    return Setting(f"{prefix}{source}={override_value(value)}", meaning)


def _source(key: str, tree: object) -> tuple[str, object]:
    """The key that sets ``key`` once references like ``${scale.recipe}`` are followed, and its entry."""
    path, node = "", tree
    for part in key.split("."):
        path = f"{path}.{part}".lstrip(".")
        node = node.get(part, _ABSENT) if isinstance(node, dict) else _ABSENT
        if isinstance(node, str) and (reference := _REFERENCE.fullmatch(node)):
            path, node = _source(reference[1], tree)
    return path, node
