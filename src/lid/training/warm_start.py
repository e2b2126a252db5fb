"""``init=CHECKPOINT``: each stage starts from that checkpoint's stage of the same name and kind.

Networks and EM stages go on from its weights. A closed form has no start; where such a stage feeds one that
has, as a projection feeds a network, it is kept as it is, or the later weights would meet other inputs.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lid.core import checkpoint
from lid.core.chain import Chain, Node
from lid.core.registry import IMPORT, checked_settings, stage_class
from lid.core.stage import ClosedForm, EmStage, Network, Stage
from lid.pipeline.config.plan import Plan
from lid.ready.files import model_path
from lid.support.console import warn
from lid.support.errors import LidError, some

NOTE = "warm_start"  # the key in a stage's notes
# Of the recipe's learning rate, for a network that knew the languages: at the full rate it forgets them.
# One that did not know them learns too little at this rate.
_GENTLE = 0.1


@dataclass(frozen=True)
class Start:
    """The ``earlier`` stage for one ``node``. ``name`` is the node's, and ``path`` the checkpoint's."""

    path: str
    name: str
    node: Node
    earlier: Node

    def apply(self) -> bool:
        """Copy what fits into the stage, and say so in its notes. False leaves it to be fitted anew."""
        stage = self.node.stage
        given = self.earlier.stage.state_dict()
        same_languages = stage.context.languages == self.earlier.stage.context.languages
        declared, twin = _declared(self.node), _declared(self.node, more=("another",))
        if not isinstance(stage, Network) and not same_languages and twin.specs != declared.specs:
            return self._declined("its output depends on the languages, which differ")
        if isinstance(stage, ClosedForm):
            same_inputs = stage.context.inputs == self.earlier.stage.context.inputs
            if not same_inputs or self.node.settings != self.earlier.settings:
                return self._declined("its settings or inputs differ")
            stage.restore({name: value.clone() for name, value in given.items()})
            stage.notes[NOTE] = f"kept as it is in {self.path}"
            return True
        own = stage.state_dict()
        new = self._new_tensors(declared.state_dict(), twin.state_dict(), same_languages)
        taken = [name for name in own if name not in new]
        if differing := [name for name in taken if name not in given or given[name].shape != own[name].shape]:
            return self._declined(f"its sizes differ ({some(differing, 2)})")
        stage.load_state_dict({name: given[name] for name in taken}, strict=False)
        heads = sorted({name.partition(".")[0] for name, _ in stage.named_parameters() if name in new})
        stage.notes[NOTE] = f"took {len(taken)} of {len(own)} tensors from {self.path}" + (
            f"; new for these languages: {', '.join(heads)}" if heads else ""
        )
        if isinstance(stage, Network) and isinstance(declared, Network) and self._knew_the_languages:
            rate = _GENTLE * declared.recipe.learning_rate
            stage.recipe = stage.recipe.model_copy(update={"learning_rate": rate})
            stage.notes[NOTE] += f"; it knew these languages, so the learning rate is {rate:g}"
        return True

    @property
    def _knew_the_languages(self) -> bool:
        return set(self.node.stage.context.languages) <= set(self.earlier.stage.context.languages)

    def _new_tensors(
        self, declared: dict[str, Tensor], other: dict[str, Tensor], same_languages: bool
    ) -> set[str]:
        """Those that are sized by the languages. A buffer of that size, such as a prior, is of the corpus."""
        by_language = {
            name for name in declared if name not in other or other[name].shape != declared[name].shape
        }
        learned = {name for name, _ in self.node.stage.named_parameters()}
        return by_language - learned if same_languages else by_language

    def _declined(self, reason: str) -> bool:
        warn(f"Stage '{self.name}' does not start from {self.path}: {reason}.")
        self.node.stage.notes[NOTE] = f"none, since {reason}"
        return False


class WarmStart:
    """The checkpoint at ``path``."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.chain: Chain = checkpoint.load(model_path(path))

    def check(self, plan: Plan) -> None:
        """Refuse a system that would take nothing."""
        kinds = {node.kind for node in self.chain.nodes.values()}
        if not any(step.kind in kinds and _is_iterative(step.kind) for step in plan.all_steps()):
            raise LidError(
                f"{plan.name} has no network or EM stage that init={self.path} has too. "
                "Choose the system that it was trained with."
            )

    def start_of(self, plan: Plan, name: str, node: Node) -> Start | None:
        """For the step ``name`` of ``plan``, which has been built as ``node``."""
        if isinstance(node.stage, ClosedForm) and name not in _before_iterative(plan):
            return None
        alike = {own: other for own, other in self.chain.nodes.items() if other.kind == node.kind}
        # In a fusion a member's name comes first, and a + sets twins apart.
        named = [other for own, other in alike.items() if own.rpartition("/")[2].rstrip("+") == name]
        candidates = sorted(named or alike.values(), key=lambda other: other.settings != node.settings)
        return Start(self.path, name, node, candidates[0]) if candidates else None


def _is_iterative(kind: str) -> bool:
    return kind != IMPORT and issubclass(stage_class(kind), EmStage | Network)


def _before_iterative(plan: Plan) -> set[str]:
    """The steps that a network or an EM stage reads, directly or not."""
    found: set[str] = set()
    for name in reversed(plan.order()):
        step = plan.steps[name]
        if name in found or _is_iterative(step.kind):
            found.update(step.needs)
    return found


def _declared(node: Node, more: tuple[str, ...] = ()) -> Stage:
    """The node's stage as its constructor declares it, with ``more`` languages, and with no memory."""
    context = node.stage.context
    context = replace(context, languages=context.languages + more, clusters=context.clusters + more)
    with torch.device("meta"):
        return stage_class(node.kind)(context, **dict(checked_settings(node.kind, node.kind, node.settings)))
