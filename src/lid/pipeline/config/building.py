"""From a composed config to a ``Plan``."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from omegaconf import DictConfig

from lid.audio.decode import MAX_SAMPLE_RATE
from lid.core.chain import AUDIO
from lid.pipeline.config.composing import check_system_file, plain, searched, system_files
from lid.pipeline.config.members import Inheritance
from lid.pipeline.config.plan import Plan, Step
from lid.pipeline.config.unread_keys import refuse_unread
from lid.ready.files import READY_MODELS
from lid.support.errors import LidError
from lid.support.published import is_hub_name

STAGE_GROUPS = ("frontend", "speech", "phones", "calibration", "open_set", "system")
_MIN_SAMPLE_RATE = 8000
_DEMO_FEATURES = {"stage": "cepstra", "input": AUDIO}
_SPECTRAL_STAGES = ("cepstra", "log_mel", "rasta_plp", "fdlp")
_IMPLIED_ROLES = {"features": "frames", "phones": "phones"}  # role: the stage that has it, if that is used


def build_plan(
    config: DictConfig,
    overrides: Sequence[str],
    is_demo: bool,
    folders: Sequence[str] = (),
    fusions: tuple[str, ...] = (),
) -> Plan:
    """The stages that ``config`` describes, each checked.

    Args:
        overrides: What ``config`` was composed with. A fusion's members are composed with them too.
        is_demo: The demo needs no download, so there cepstra stand in for a Whisper that was not asked for.
        folders: Where its YAML was looked for, and where that of its members is.
        fusions: The systems of which this one is a member, outermost first.
    """
    system = plain(config.system)
    if "system" in system:
        raise LidError("The system's file must start with the line '# @package _global_'.")
    if "name" not in system or not isinstance(system.get("outputs"), dict) or "raw" not in system["outputs"]:
        raise LidError("A system needs a name and outputs, as in {name: mine, outputs: {raw: classifier}}.")
    chosen = [override.removeprefix("system=") for override in overrides if override.startswith("system=")]
    check_system_file(chosen[-1].strip("'\"") if chosen else system["name"], folders)
    steps: dict[str, Step] = {}
    for group in STAGE_GROUPS:
        sections = stage_sections(group, plain(config[group]))
        steps |= {name: Step.parse(name, section, key) for name, (key, section) in sections.items()}
    plan = Plan(system["name"], _sample_rate(config), steps, roles={})
    _assign_roles(plan, system["outputs"], has_pairs=config.calibration.method == "pairs")
    offline = is_demo and not _mentions(overrides, "frontend=whisper", "frontend.model=")
    _settle_features(plan, offline)
    if "members" in system:
        stand_ins = offline and not _mentions(overrides, "system.members=") and system.get("demo_members")
        inheritance = Inheritance(config, overrides, folders)
        for member in _member_names(stand_ins or system["members"]):
            built = _member(member, inheritance, is_demo, folders, (*fusions, plan.name))
            name = built.name if isinstance(built, Plan) else "checkpoint"
            label = f"{name}-{len(plan.members) + 1}".replace(".", "-")  # a dot would name an output
            plan.members[label] = built
        plan.roles["raw"] = "calibration"
    return plan


def stage_sections(key: str, section: dict[str, Any]) -> dict[str, tuple[str, dict[str, Any]]]:
    """By the stage's name: its dotted key in the config, and its own entries.

    Every mapping with a ``stage`` entry is a stage, named by the last part of its key.
    """
    inner = {name: value for name, value in section.items() if isinstance(value, dict) and "stage" in value}
    found: dict[str, tuple[str, dict[str, Any]]] = {}
    for name, value in inner.items():
        found |= stage_sections(f"{key}.{name}", value)
    if "stage" in section:
        own = {name: value for name, value in section.items() if name not in inner}
        found[key.rpartition(".")[2]] = (key, own)
    return found


def _sample_rate(config: DictConfig) -> int:
    rate = config.frontend.sample_rate
    if not isinstance(rate, int) or not _MIN_SAMPLE_RATE <= rate <= MAX_SAMPLE_RATE or rate % 100:
        raise LidError(
            f"frontend.sample_rate={rate} is refused. Use 8000, 16000 or a higher multiple of 100."
        )
    return rate


def _assign_roles(plan: Plan, outputs: dict[str, str], has_pairs: bool) -> None:
    """Say which stage gives the scores, the speech decisions and so on; ``outputs`` are the system's own."""
    plan.roles = {"speech": "speech", "scores": "calibration"} | outputs
    scores = plan.roles["scores"]
    if scores == "calibration" and has_pairs:
        plan.roles["pairs"] = "calibration.pairs"
    if "open_set" in plan.steps:
        step = plan.steps["open_set"]
        plan.steps["open_set"] = replace(step, inputs=(scores, *step.inputs), parents=(scores,))
        plan.roles["scores"] = "open_set"
    used = plan.order()
    for role, name in _IMPLIED_ROLES.items():
        if name in used:
            plan.roles.setdefault(role, name)


def _settle_features(plan: Plan, offline: bool) -> None:
    """A system that reads ``features.state`` or the like needs an encoder. Others can do with cepstra."""
    features = plan.steps.get("features")
    if features is None:
        return
    used = [plan.steps[name] for name in plan.order()]
    reads_outputs = any(source.startswith("features.") for step in used for source in step.inputs)
    needs_encoder = reads_outputs or any("features" in step.parents for step in used)
    if needs_encoder and features.kind in _SPECTRAL_STAGES:
        raise LidError(
            f"system={plan.name} reads an encoder's own outputs, so it needs frontend=whisper or hub."
        )
    if offline and features.kind == "whisper" and not needs_encoder:
        plan.steps["features"] = Step.parse("features", _DEMO_FEATURES)


def _member_names(members: object) -> list[str]:
    if not isinstance(members, list) or not members:
        raise LidError(
            "system.members must list systems or checkpoints, as in "
            "system.members=[x-post,runs/a/model.ckpt]."
        )
    return [str(member) for member in members]


def _member(
    member: str, inheritance: Inheritance, is_demo: bool, folders: Sequence[str], fusions: tuple[str, ...]
) -> Plan | str:
    """A member is a checkpoint, a ready or published model, or a system's name with overrides of its own."""
    names_checkpoint = member.endswith(".ckpt") and "checkpoint=" not in member
    is_ready = member in READY_MODELS and member not in system_files(folders or searched())
    if names_checkpoint or is_ready or os.path.isfile(member) or is_hub_name(member):
        return member
    try:
        config, overrides = inheritance.member(member)
        refuse_unread("train", config, overrides, folders, only=inheritance.own_overrides(member))
        if config.system.get("name") in fusions:
            raise LidError(
                f"system={config.system.name} cannot be its own member. Train it, and name its checkpoint."
            )
        return build_plan(config, overrides, is_demo, folders, fusions)
    except LidError as error:
        given = f", given {' '.join(inheritance.choices)}" if inheritance.choices else ""
        raise LidError(
            f"Member '{member}' of {fusions[-1]}{given}: {error}\nThe members are set by system.members."
        ) from error


def _mentions(overrides: Sequence[str], *prefixes: str) -> bool:
    return any(override.lstrip("+").startswith(prefixes) for override in overrides)
