"""From a composed config to a ``Plan``."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import hydra
from omegaconf import DictConfig, OmegaConf, open_dict

from lid.audio.decode import MAX_SAMPLE_RATE
from lid.core.chain import AUDIO
from lid.pipeline.plan import Plan, Step
from lid.support.errors import LidError

_STAGE_GROUPS = ("frontend", "speech", "phones", "calibration", "open_set", "system")
_INHERITED = ("scale", "speech", "phones", "frontend")
_MIN_SAMPLE_RATE = 8000
_DEMO_FEATURES = {"stage": "cepstra", "input": AUDIO}


def plain(config: Any) -> Any:
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def build_plan(config: DictConfig, overrides: Sequence[str], is_demo: bool) -> Plan:
    """The demo must run with no download, so there cepstra stand in for a Whisper that was not asked for."""
    system = plain(config.system)
    steps: dict[str, Step] = {}
    for group in _STAGE_GROUPS:
        steps |= _steps(group, plain(config[group]))
    rate = config.frontend.sample_rate
    if not isinstance(rate, int) or not _MIN_SAMPLE_RATE <= rate <= MAX_SAMPLE_RATE or rate % 100:
        raise LidError(
            f"frontend.sample_rate={rate} is refused. Use 8000, 16000 or a higher multiple of 100."
        )
    roles = {"speech": "speech", "scores": "calibration"} | system["outputs"]
    if roles["scores"] == "calibration" and config.calibration.method == "pairs":
        roles["pairs"] = "calibration.pairs"
    if "open_set" in steps:
        steps["open_set"] = replace(steps["open_set"], inputs=(roles["scores"],), parents=(roles["scores"],))
        roles["scores"] = "open_set"
    plan = Plan(system["name"], rate, steps, roles)
    used = plan.order()
    plan.roles |= {
        role: name
        for role, name in (("features", "frames"), ("phones", "phones"))
        if name in used and role not in roles
    }
    offline = is_demo and not _mentions(overrides, "frontend=whisper", "frontend.model=")
    needs_whisper = any(source.startswith("features.") for name in used for source in steps[name].inputs)
    if steps["features"].kind == "whisper" and offline and not needs_whisper:
        steps["features"] = Step.parse("features", _DEMO_FEATURES)
    elif needs_whisper and steps["features"].kind != "whisper":
        raise LidError(f"system={plan.name} reads Whisper's own outputs, so it needs frontend=whisper.")
    if "members" in system:
        stand_ins = offline and not _mentions(overrides, "system.members=") and system.get("demo_members")
        members = stand_ins or system["members"]
        if not isinstance(members, list) or not members:
            raise LidError(
                "system.members must list systems or checkpoints, as in "
                "system.members=[x-post,runs/a/model.ckpt]."
            )
        for member in map(str, members):
            built = _member(member, config, overrides, is_demo)
            label = built.name if isinstance(built, Plan) else "checkpoint"
            plan.members[f"{label}-{len(plan.members) + 1}".replace(".", "-")] = built
        plan.roles["raw"] = "calibration"
    return plan


def _steps(name: str, section: dict[str, Any]) -> dict[str, Step]:
    """Every mapping with a ``stage`` key is a stage, named by its own key."""
    inner = {key: value for key, value in section.items() if isinstance(value, dict) and "stage" in value}
    steps = {found: step for key, value in inner.items() for found, step in _steps(key, value).items()}
    if "stage" in section:
        steps[name] = Step.parse(name, {key: value for key, value in section.items() if key not in inner})
    return steps


def _mentions(overrides: Sequence[str], *prefixes: str) -> bool:
    return any(override.lstrip("+").startswith(prefixes) for override in overrides)


def _member(member: str, fusion: DictConfig, overrides: Sequence[str], is_demo: bool) -> Plan | str:
    """A member is a checkpoint's path, or a system's name followed by overrides of its own."""
    if member.endswith(".ckpt") or Path(member).is_file():
        return member
    name, *own = shlex.split(member) or [""]
    if name == fusion.system.name:
        raise LidError(f"system={name} cannot be its own member. Train it, and name its checkpoint.")
    config = hydra.compose("train", [f"system={name}", *own])
    with open_dict(config):
        for group in (group for group in _INHERITED if not _mentions(own, f"{group}=", f"{group}.")):
            if (
                group != "frontend"
                or config.frontend.name == fusion.frontend.name
                or _mentions(overrides, "frontend=")
            ):
                config[group] = OmegaConf.to_container(fusion[group], resolve=False)
    return build_plan(config, [*own, *(o for o in overrides if not o.startswith("system"))], is_demo)
