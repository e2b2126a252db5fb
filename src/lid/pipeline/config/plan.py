"""A system as its config describes it, checked before any work starts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, PositiveFloat, ValidationError

from lid.core.chain import AUDIO, split_reference
from lid.core.registry import IMPORT, checked_settings
from lid.support.errors import LidError, suggest

__all__ = ["IMPORT", "FitOn", "Plan", "Step"]


class FitOn(BaseModel):
    """The data that a stage is fitted on: its ``fit`` section.

    Settings:
        split: Whether the stage is fitted on train or on dev.
        augment: Also fit on the distorted copies that the ``augment`` group makes, if it makes any.
        augment_dev: Add such copies to the dev data on which the stage makes its choices.
        durations: Also fit on cuts of these lengths, in seconds.
        dev_durations: Add cuts of these lengths to the dev data alone.
        targets: Outputs of other stages that only fitting needs.
        noise: A folder of recordings with no speech.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    split: Literal["train", "dev"] = "train"
    augment: bool = False
    augment_dev: bool = False
    durations: tuple[PositiveFloat, ...] = ()
    dev_durations: tuple[PositiveFloat, ...] = ()
    targets: tuple[str, ...] = ()
    noise: str | None = None


@dataclass(frozen=True)
class Step:
    """A stage before it is built. It ``uses`` its ``parents``; ``key`` is its place in the config."""

    kind: str
    inputs: tuple[str, ...]
    parents: tuple[str, ...]
    fit: FitOn
    settings: dict[str, Any]
    key: str = ""

    @classmethod
    def parse(cls, name: str, config: Mapping[str, Any], key: str = "") -> Step:
        """From a section with ``stage``, ``input``, ``uses`` and ``fit``. The rest are settings."""
        settings = dict(config)
        kind = settings.pop("stage")
        inputs = _names(settings.pop("input", ()))
        parents = _names(settings.pop("uses", ()))
        try:
            fit = FitOn.model_validate(settings.pop("fit", {}))
        except ValidationError as error:
            problem = error.errors()[0]
            refused = ".".join(map(str, ("fit", *problem["loc"][:1])))
            raise LidError(f"Stage '{name}': {refused} is refused. {problem['msg']}.") from None
        recipe = settings.get("recipe")
        if isinstance(recipe, dict) and recipe.get("epochs") and recipe.get("steps"):
            raise LidError(
                f"Stage '{name}' is given both epochs={recipe['epochs']} and steps={recipe['steps']}. "
                "Set one of them to null."
            )
        if kind != IMPORT:
            checked_settings(name, kind, settings)
        return cls(kind, inputs, parents, fit, settings, key)

    @property
    def needs(self) -> list[str]:
        """The steps that must be fitted before this one."""
        return [split_reference(name)[0] for name in (*self.inputs, *self.parents, *self.fit.targets)]


@dataclass
class Plan:
    """A system's steps by name, and which of their outputs has each role.

    ``members`` are the systems of a fusion: plans, or paths of checkpoints. A step reads them as ``members``.
    """

    name: str
    sample_rate: int
    steps: dict[str, Step]
    roles: dict[str, str]
    members: dict[str, Plan | str] = field(default_factory=dict)

    def order(self, *roles: str) -> list[str]:
        """The steps behind ``roles`` (by default all), each after those that it needs."""
        ordered: list[str] = []

        def visit(name: str, path: tuple[str, ...]) -> None:
            if name in path:
                raise LidError(f"The stages {' -> '.join((*path, name))} form a loop. Change an input.")
            if name in ordered or name in (AUDIO, "members"):
                return
            if name not in self.steps:
                raise LidError(f"{self.name} has no stage '{name}'. {suggest(name, self.steps)}")
            for needed in self.steps[name].needs:
                visit(needed, (*path, name))
            ordered.append(name)

        for role in roles or self.roles:
            visit(split_reference(self.roles[role])[0], ())
        return ordered

    def all_steps(self) -> list[Step]:
        """The steps that are used, those of the members included."""
        steps = []
        for member in self.members.values():
            if isinstance(member, Plan):
                steps += member.all_steps()
        return steps + [self.steps[name] for name in self.order()]


def _names(value: object) -> tuple[str, ...]:
    return tuple(map(str, value)) if isinstance(value, list | tuple) else (str(value),)
