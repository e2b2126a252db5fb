"""A system: stages wired from the waveform to calibrated log-likelihoods.

Each node names its inputs, so a chain may branch and join. Nodes are known by a fingerprint of their
settings, weights and inputs; adding one that is already there returns the first. That is how the members of
a fusion come to share an encoder, and how the cache recognises a stage's outputs.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.core.batch import Batch
from lid.core.registry import checked_settings, stage_class
from lid.core.stage import Context, Spec, Stage
from lid.core.upgrades import telling
from lid.support.devices import CPU, device_for, full_precision
from lid.support.digest import digest
from lid.support.errors import LidError
from lid.support.tensor_files import tensor_digest

AUDIO = "audio"
WORDS = "words"  # the role of the scores after a word check, for a chain that has one
SECOND = "second"  # that of the scores after a larger model's opinion, which comes last
CONFIRMED = "confirmed"  # that of the speech decisions after a stricter detector
LISTENS_UNTIL_SURE = "listens_until_sure"  # keys of ``Chain.about``
UNCALIBRATED = "uncalibrated"


def split_reference(reference: str) -> tuple[str, str]:
    """``encoder.state`` is the output ``state`` of the node ``encoder``."""
    name, _, output = reference.partition(".")
    return name, output


def joined(name: str, output: str) -> str:
    """The inverse of ``split_reference``."""
    return f"{name}.{output}" if output else name


@dataclass
class Node:
    """A stage in its place: it reads the outputs ``inputs`` and may call the stages ``parents``.

    ``upstream`` is a key for all of those.
    """

    kind: str
    settings: dict[str, Any]
    inputs: tuple[str, ...]
    parents: tuple[str, ...]
    stage: Stage
    upstream: str

    @cached_property
    def settings_key(self) -> str:
        """A key for all but the fitted weights."""
        settings = telling(self.kind, self.settings)
        return digest(self.kind, self.stage.version, settings, self.stage.identity(), self.upstream)

    @cached_property
    def fingerprint(self) -> str:
        """A key for the function that the node computes. Read it only once the stage is fitted."""
        return digest(self.settings_key, tensor_digest(self.stage.state_dict()))


@dataclass
class Chain:
    """``roles`` say which output is the ``scores``, the ``speech`` decisions, the ``embeddings`` and so on.

    ``classes`` are what the stages were fitted on; ``languages`` are the columns of the scores.
    """

    sample_rate: int
    classes: tuple[str, ...]
    clusters: dict[str, str] = field(default_factory=dict)
    nodes: dict[str, Node] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    about: dict[str, Any] = field(default_factory=dict)
    device: torch.device = CPU

    @property
    def languages(self) -> tuple[str, ...]:
        """The columns of the scores."""
        name, _ = split_reference(self.roles["scores"])
        return self.nodes[name].stage.columns

    @property
    def final_role(self) -> str:
        """That of the scores after all that revises them."""
        return next(role for role in (SECOND, WORDS, "scores") if role in self.roles)

    @property
    def spoken(self) -> str:
        """The output that says whether there is speech to name. A trial is scored whatever it says."""
        return self.roles.get(CONFIRMED, self.roles["speech"])

    @property
    def keyed_by_id(self) -> bool:
        """Whether some stage looks its outputs up by a row's id, and does not compute them from the sound."""
        return any(node.stage.keyed_by_id for node in self.nodes.values())

    def spec(self, reference: str) -> Spec:
        """The size and rate of an output."""
        name, output = split_reference(reference)
        if name == AUDIO:
            return Spec(1, self.sample_rate)
        specs = self.nodes[name].stage.specs
        if output not in specs:
            known = ", ".join(joined(name, key) for key in specs)
            raise LidError(f"There is no output '{reference}': the stage gives {known}.")
        return specs[output]

    def key(self, reference: str) -> str:
        """A key for the function that gives an output."""
        name, output = split_reference(reference)
        return f"{AUDIO} {self.sample_rate}" if name == AUDIO else f"{self.nodes[name].fingerprint} {output}"

    def build(
        self,
        name: str,
        kind: str,
        settings: Mapping[str, Any],
        inputs: Iterable[str],
        parents: Iterable[str] = (),
        classes: tuple[str, ...] | None = None,
    ) -> Node:
        """An unfitted node that reads from this chain. ``add`` it once it is fitted.

        ``classes`` are for a stage that came from a chain with other ones.
        """
        classes = self.classes if classes is None else classes
        inputs = tuple(inputs)
        parents = tuple(parents)
        checked = checked_settings(name, kind, settings)
        context = Context(
            inputs=tuple(map(self.spec, inputs)),
            languages=classes,
            clusters=tuple(self.clusters.get(language, language) for language in classes),
            parents=tuple(self.nodes[parent].stage for parent in parents),
        )
        stage = stage_class(kind)(context, **dict(checked)).eval()
        upstream = self._upstream(inputs, parents)
        return Node(kind, checked.model_dump(mode="json"), inputs, parents, stage, upstream)

    def _upstream(self, inputs: Iterable[str], parents: Iterable[str]) -> str:
        return digest([*map(self.key, inputs)], [*map(self.key, parents)])

    def add(self, name: str, node: Node) -> str:
        """Returns the name under which the chain holds the node."""
        for known, other in self.nodes.items():
            if other.fingerprint == node.fingerprint:
                return known
        while name in self.nodes:
            name += "+"
        node.stage.eval().to(device_for(node.stage, self.device))
        self.nodes[name] = node
        return name

    def adopt(self, other: Chain, reference: str, prefix: str) -> str:
        """Bring in another chain's output with the stages behind it; returns its reference here."""
        name, output = split_reference(reference)
        if name == AUDIO:
            if other.sample_rate == self.sample_rate:
                return AUDIO
            resampler = self.build("resample", "resample", {"sample_rate": other.sample_rate}, [AUDIO])
            return self.add("resample", resampler)
        node = other.nodes[name]
        inputs = tuple(self.adopt(other, source, prefix) for source in node.inputs)
        parents = tuple(self.adopt(other, parent, prefix) for parent in node.parents)
        adopted = replace(node, inputs=inputs, parents=parents, upstream=self._upstream(inputs, parents))
        # Parents are called through the stage that was fitted, which may be a twin of the one kept.
        kept_parents = tuple(self.nodes[parent].stage for parent in parents)
        adopted.stage.context = replace(node.stage.context, parents=kept_parents)
        return joined(self.add(prefix + name, adopted), output)

    def prune(self) -> None:
        """Drop the stages that only fitting needed."""
        needed = {split_reference(reference)[0] for reference in self.roles.values()}
        for name, node in reversed(self.nodes.items()):
            if name in needed:
                needed.update(split_reference(reference)[0] for reference in (*node.inputs, *node.parents))
        self.nodes = {name: node for name, node in self.nodes.items() if name in needed}

    def to(self, device: torch.device) -> Chain:
        """Move the stages to ``device``, but for those that it cannot run."""
        self.device = device
        for node in self.nodes.values():
            node.stage.to(device_for(node.stage, device))
        return self

    @torch.no_grad()
    def compute(self, references: Iterable[str], known: Mapping[str, Batch]) -> list[Batch]:
        """Run the stages between the ``known`` outputs (usually just ``audio``) and ``references``."""
        outputs = dict(known)

        def get(reference: str) -> Batch:
            if reference not in outputs:
                name = split_reference(reference)[0]
                node = self.nodes[name]
                device = device_for(node.stage, self.device)
                results = node.stage.run(*(get(source).to(device) for source in node.inputs))
                outputs.update({joined(name, output): batch for output, batch in results.items()})
            return outputs[reference]

        with full_precision(self.device):
            return [get(reference) for reference in references]


def pool_pieces(vectors: Tensor, seconds: Tensor, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each row's mean over its pieces, weighted by speech, and its seconds of speech.

    vectors: (pieces, features); seconds, rows: (pieces,). A row with no speech gets zeros: no evidence.
    """
    weights = torch.where(seconds >= MIN_SPEECH_SECONDS, seconds, 0).double()
    totals = weights.new_zeros(count).index_add_(0, rows, weights)
    weighted = torch.where(weights[:, None] > 0, vectors * weights[:, None], 0)
    sums = weights.new_zeros(count, vectors.shape[1]).index_add_(0, rows, weighted)
    return sums / totals.clamp(min=MIN_SPEECH_SECONDS)[:, None], totals
