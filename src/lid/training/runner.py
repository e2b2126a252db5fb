"""Fit a plan's stages in order, each on the outputs of those before it, reusing what the cache holds."""

import json
import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch

from lid.core import checkpoint
from lid.core.chain import Chain, Node
from lid.data.streamed import TrainData
from lid.pipeline import ranks
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.config.plan import Plan
from lid.pipeline.corpus.heard import inherit
from lid.pipeline.corpus.training_data import TrainingData
from lid.pipeline.hardware import Hardware
from lid.support.console import say, warn
from lid.support.digest import digest
from lid.support.errors import LidError
from lid.training.assembly import Assembly, needs_fitting
from lid.training.continuing import Lineage
from lid.training.diagnosis import not_learned
from lid.training.fitting import fit_stage
from lid.training.inputs import StageInputs, StreamedInputs
from lid.training.members import stored_member
from lid.training.modules import EARLIER, Record, kept_record
from lid.training.streaming import front_steps, streamed_steps
from lid.training.warm_start import Start, WarmStart

_MEMBER_ROLES = ("attention",)  # what a fusion passes on from the first member that has it
_SHOWN = ("objective", "train_loss", "dev_loss", "dev_accuracy", "dev_phone_error_rate")


@dataclass
class Runner:
    """``log`` takes a stage's name and one record. ``fits`` collects what was fitted, by cache key.

    In both, ``prefix`` stands before the name, to tell the folds apart. ``folder`` is the job's.
    """

    training_data: TrainingData
    extractor: Extractor
    hardware: Hardware
    seed: int
    log: Callable[[str, Record], None]
    fits: dict[str, dict[str, Any]] = field(default_factory=dict)
    prefix: str = ""
    warm_start: WarmStart | None = None
    folder: Path = Path()

    def fit(self, plan: Plan, *roles: str) -> Chain:
        """The chain that gives ``roles``, by default all of the plan's."""
        training_data = self.training_data
        chain = Chain(
            plan.sample_rate, training_data.classes, training_data.clusters, device=self.hardware.device
        )
        members = [self._adopt_member(chain, label, member) for label, member in plan.members.items()]
        assembly = Assembly(chain, self.seed)
        assembly.names["members"] = members
        streamed = streamed_steps(plan) if training_data.streaming else []
        front = front_steps(plan) if streamed else []
        for name in plan.order(*roles):
            step = plan.steps[name]
            if not needs_fitting(step):
                assembly.add_unfitted(name, step)
                continue
            node = assembly.build(name, step)
            sources = [*node.inputs, *assembly.resolve(step.fit.targets)]
            start = self.warm_start.start_of(plan, name, node) if self.warm_start else None
            inputs = StageInputs(training_data, step, chain, sources, self.hardware)
            if name in streamed:
                inputs = StreamedInputs(training_data, step, chain, sources, self.hardware)
            elif name in front and training_data.streaming:
                inputs = StageInputs(training_data.streaming.sample, step, chain, sources, self.hardware)
            self._fit_or_reuse(self.prefix + name, node, inputs, assembly.seed_of(step), start)
            assembly.add(name, node)
            if name in streamed:  # from here on the front end runs anew whenever it is needed
                for known in assembly.resolve(one for one in front if one != "speech"):
                    chain.nodes[known].stage.cached = False
        chain.roles |= {role: assembly.resolve([plan.roles[role]])[0] for role in roles or plan.roles}
        chain.prune()
        return chain

    def _adopt_member(self, chain: Chain, label: str, member: Plan | str) -> str:
        """Fit or load one system of a fusion. Returns the reference to its scores in ``chain``."""
        if isinstance(member, str):
            other = stored_member(member, chain.classes)
        else:
            other = self.fit(member, "raw", *(role for role in _MEMBER_ROLES if role in member.roles))
        scores = chain.adopt(other, other.roles["raw"], f"{label}/")
        inherit(chain, other)
        offered = other.roles.keys() & _MEMBER_ROLES
        already_filled = chain.roles.keys()
        for role in offered - already_filled:
            chain.roles[role] = chain.adopt(other, other.roles[role], f"{label}/")
        return scores

    def _fit_or_reuse(
        self, name: str, node: Node, inputs: StageInputs, seed: int, start: Start | None
    ) -> None:
        """Give the node's stage its weights, by way of the cache."""
        cache = self.extractor.cache
        data_key = digest(seed, inputs.key(node.stage), start and (start.earlier.fingerprint, start.path))
        from_scratch = digest(node.settings_key, data_key)
        lineage = ranks.on_first(
            lambda: Lineage.of(node, from_scratch, data_key, inputs.clips, self.folder, cache)
        )
        key = lineage.key
        entry = cache.path("stages", key)
        reused = ranks.on_first(lambda: cache.holds(entry))
        if not reused:
            # Extracted before the lock is taken, so that parallel jobs can share that work.
            with inputs.data(name, node.stage) as data, ExitStack() as lock:
                ranks.on_first(lambda: lock.enter_context(cache.locked(entry)))
                reused = ranks.on_first(lambda: cache.holds(entry))
                if not reused:
                    self._fit(name, node, data, seed, entry, start, lineage.trained(cache))
        node.stage.restore(torch.load(entry / "weights.pt", map_location="cpu", weights_only=True))
        facts = json.loads((entry / "facts.json").read_text())
        if key not in self.fits:
            self._announce(name, facts, reused)
        accuracy = facts["notes"].get("training_accuracy")
        warning = not_learned(name, accuracy, len(inputs.chain.classes))
        if warning and key not in self.fits:
            warn(warning)
        self.fits[key] = {"stage": name, "reused": reused, **facts}
        if warning:
            self.fits[key]["warning"] = warning
        if facts["history"]:
            self.fits[key]["kept_epoch"] = kept_record(facts["history"])["epoch"]

    def _announce(self, name: str, facts: dict[str, Any], reused: bool) -> None:
        if reused:
            say(f"{name}: reused from the cache")
            for record in facts["history"]:
                self.log(name, record)
        for note, value in facts["notes"].items():
            if not isinstance(value, dict):  # those are tables, for the report
                say(f"{name}: {note.replace('_', ' ')}: {value}")

    def _fit(
        self,
        name: str,
        node: Node,
        data: TrainData,
        seed: int,
        entry: Path,
        start: Start | None,
        shorter: dict[str, Any] | None,
    ) -> None:
        say(f"{name}: fitting on {len(data)} clips")
        began = time.monotonic()
        resume = entry.with_suffix(".resume")
        report = partial(self._report, name)
        last = resume / "last.ckpt"
        history, held_out = fit_stage(
            node.stage, name, data, seed, self.hardware, last, report, start, shorter
        )
        seconds = max(time.monotonic() - began, sum(record["seconds"] for record in history))

        def publish() -> None:
            weights = {key: value.detach().cpu().clone() for key, value in node.stage.state_dict().items()}
            if not all(value.isfinite().all() for value in weights.values()):
                raise LidError(f"Stage '{name}' came out with NaN or infinite weights. Check its settings.")
            with self.extractor.cache.building(entry, node.kind) as draft:
                checkpoint.save_tensors(weights, draft / "weights.pt")
                facts = {"seconds": seconds, "history": history, "notes": node.stage.notes}
                facts |= {"held_out": asdict(held_out)} if held_out else {}
                (draft / "facts.json").write_text(json.dumps(facts))
            shutil.rmtree(resume, ignore_errors=True)

        ranks.on_first(publish)

    def _report(self, name: str, record: Record) -> None:
        self.log(name, record)
        if "epoch" not in record or EARLIER in record:
            return
        figures = ", ".join(f"{key.replace('_', ' ')} {record[key]:.4f}" for key in _SHOWN if key in record)
        say(f"{name}: epoch {record['epoch']}: {figures}")
