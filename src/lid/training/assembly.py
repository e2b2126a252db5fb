"""From a plan's steps to the nodes of a chain, and the part of that chain which needs no fitting."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import torch

from lid.core import checkpoint
from lid.core.chain import AUDIO, Chain, Node, joined, split_reference
from lid.core.registry import stage_class
from lid.core.stage import ClosedForm, EmStage, Network
from lid.pipeline.cache.building import cached_behind
from lid.pipeline.config.plan import IMPORT, Plan, Step
from lid.pipeline.corpus.heard import inherit
from lid.ready.files import model_path
from lid.stages.whisper.encoder import DEFAULT_MODEL
from lid.stages.whisper.shortcuts import cheapest_padding
from lid.support import hub
from lid.support.digest import seed_from
from lid.training.members import stored_member


@dataclass
class Assembly:
    """``names`` says what ``chain`` calls each name of the plan: it holds a stage once, under the first."""

    chain: Chain
    seed: int
    names: dict[str, list[str]] = field(default_factory=lambda: {AUDIO: [AUDIO]})

    def resolve(self, references: Iterable[str]) -> list[str]:
        """The chain's references for those of the plan."""
        split = map(split_reference, references)
        return [joined(known, output) for name, output in split for known in self.names[name]]

    def seed_of(self, step: Step) -> int:
        """The seed of the step's first weights and of its fitting."""
        return seed_from(self.seed, step.kind)

    def build(self, name: str, step: Step) -> Node:
        """The step's node, unfitted. ``add`` it once it is fitted."""
        settings = step.settings
        if "model" in settings:
            settings = settings | hub.pinned(settings["model"], settings.get("revision"))
        if step.kind == "whisper" and settings.get("padding", "auto") == "auto":
            folder = hub.model_folder(settings.get("model", DEFAULT_MODEL), settings.get("revision"))
            settings = settings | {"padding": cheapest_padding(folder, self.chain.device)}
        torch.manual_seed(self.seed_of(step))
        return self.chain.build(
            name, step.kind, settings, self.resolve(step.inputs), self.resolve(step.parents)
        )

    def add(self, name: str, node: Node) -> None:
        """Put a node in the chain."""
        self.names[name] = [self.chain.add(name, node)]

    def add_unfitted(self, name: str, step: Step) -> None:
        """Put in a step that needs no fitting, or one that another checkpoint brings."""
        if step.kind == IMPORT:
            other = checkpoint.load(model_path(step.settings["checkpoint"]))
            inherit(self.chain, other)
            self.names[name] = [self.chain.adopt(other, other.roles[step.settings["role"]], f"{name}/")]
        else:
            self.add(name, self.build(name, step))


def needs_fitting(step: Step) -> bool:
    """Whether the step's stage learns from the corpus."""
    return step.kind != IMPORT and issubclass(stage_class(step.kind), ClosedForm | EmStage | Network)


def add_front_end(chain: Chain, plan: Plan, seed: int, roles: Sequence[str]) -> tuple[set[str], set[str]]:
    """Add the stages behind ``roles`` that can run before any is fitted, such as the detector and features.

    Returns those of their outputs that will be stored for the training clips, and for the clips to be scored.
    """
    for_training: set[str] = set()
    for_scoring: set[str] = set()
    for label, member in plan.members.items():
        if isinstance(member, str):
            other = stored_member(member, chain.classes)
            for_scoring.add(chain.adopt(other, other.roles["raw"], f"{label}/"))
        elif member.sample_rate == chain.sample_rate:
            trained_on, scored = add_front_end(chain, member, seed, ["raw"])
            for_training |= trained_on
            for_scoring |= scored
    assembly = Assembly(chain, seed)
    steps = {name: plan.steps[name] for name in plan.order(*roles)}
    for name, step in steps.items():
        if not needs_fitting(step) and all(needed in assembly.names for needed in step.needs):
            assembly.add_unfitted(name, step)
    meets_train = {name for name, step in steps.items() if needs_fitting(step) and step.fit.split == "train"}
    for name, step in reversed(steps.items()):
        if name in assembly.names:
            continue
        inputs = assembly.resolve(one for one in step.inputs if split_reference(one)[0] in assembly.names)
        for_scoring.update(inputs)
        if name in meets_train:
            for_training.update(inputs)
            meets_train.update(split_reference(one)[0] for one in step.inputs)
    return cached_behind(chain, for_training) - {AUDIO}, cached_behind(chain, for_scoring) - {AUDIO}
