"""A system as its config describes it, checked before any work starts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, PositiveFloat, ValidationError

from lid.core.chain import AUDIO, split_reference
from lid.core.registry import checked_settings
from lid.support.errors import LidError, suggest

IMPORT = "import"  # not a stage: names an output of another checkpoint


class FitOn(BaseModel):
    """The data that a stage is fitted on.

    ``augment`` adds the run's augmented copies and ``durations`` adds cuts of those lengths;
    ``augment_dev`` adds the copies to the dev data that the stage chooses on. ``targets`` are
    further inputs that only fitting needs. ``noise`` is a folder of recordings with no speech.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    split: Literal["train", "dev"] = "train"
    augment: bool = False
    augment_dev: bool = False
    durations: tuple[PositiveFloat, ...] = ()
    targets: tuple[str, ...] = ()
    noise: str | None = None


@dataclass(frozen=True)
class Step:
    kind: str
    inputs: tuple[str, ...]
    parents: tuple[str, ...]
    fit: FitOn
    settings: dict[str, Any]

    @classmethod
    def parse(cls, name: str, config: Mapping[str, Any]) -> Step:
        settings = dict(config)
        kind, inputs, parents = settings.pop("stage"), settings.pop("input", ()), settings.pop("uses", ())
        try:
            fit = FitOn.model_validate(settings.pop("fit", {}))
        except ValidationError as error:
            problem = error.errors()[0]
            raise LidError(f"Stage '{name}': fit.{problem['loc'][0]} is refused. {problem['msg']}.") from None
        if kind != IMPORT:
            checked_settings(name, kind, settings)
        return cls(kind, _names(inputs), _names(parents), fit, settings)

    @property
    def needs(self) -> list[str]:
        return [split_reference(name)[0] for name in (*self.inputs, *self.parents, *self.fit.targets)]


@dataclass
class Plan:
    """``members`` are the systems of a fusion: plans, or paths of checkpoints. They feed ``members``."""

    name: str
    sample_rate: int
    steps: dict[str, Step]
    roles: dict[str, str]
    members: dict[str, Plan | str] = field(default_factory=dict)

    def order(self, *roles: str) -> list[str]:
        """The steps behind ``roles``, each after those that it needs."""
        ordered: dict[str, None] = {}

        def visit(name: str, path: tuple[str, ...]) -> None:
            if name in path:
                raise LidError(f"The stages {' -> '.join((*path, name))} form a loop. Change an input.")
            if name not in ordered and name not in (AUDIO, "members"):
                if name not in self.steps:
                    raise LidError(f"{self.name} has no stage '{name}'. {suggest(name, self.steps)}")
                for needed in self.steps[name].needs:
                    visit(needed, (*path, name))
                ordered[name] = None

        for role in roles or self.roles:
            visit(split_reference(self.roles[role])[0], ())
        return list(ordered)

    def all_steps(self) -> list[Step]:
        inner = [
            step
            for member in self.members.values()
            if isinstance(member, Plan)
            for step in member.all_steps()
        ]
        return inner + [self.steps[name] for name in self.order()]


def _names(value: object) -> tuple[str, ...]:
    return tuple(map(str, value)) if isinstance(value, list | tuple) else (str(value),)
