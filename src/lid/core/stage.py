"""What a stage is, and the three ways to fit one: in closed form, by EM, or by gradient descent.

A stage's settings are the keyword-only arguments of its constructor. Constructors only declare shapes, so
that a checkpoint can be rebuilt on the meta device, with no memory spent on what it claims.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from lid.core.batch import Batch
from lid.core.code import code_key, is_built_in
from lid.core.recipe import Recipe as Recipe
from lid.core.settings import Share as Share
from lid.support.errors import LidError

MAIN = ""  # the name of a stage's ordinary output; others are read as ``stage.name``
S = TypeVar("S", bound="Stage")
Totals = dict[str, Tensor]


@dataclass(frozen=True)
class Bands:
    """The mel bands that features come from. They are log energies, or blocks of so many ``cepstra``.

    ``centred`` says that a recording's mean has been taken out.
    """

    count: int
    sample_rate: int
    cepstra: int = 0
    centred: bool = False


@dataclass(frozen=True)
class Spec:
    """The shape of an output: ``dim`` features a step and ``rate`` steps a second, or 0 for one vector.

    Sparse outputs hold indices and weights; ``units`` is the number of things that they index.
    Spectral features have ``bands``, by which training can distort them.
    """

    dim: int
    rate: float = 0.0
    units: int = 0
    bands: Bands | None = field(default=None, compare=False)

    def steps(self, seconds: float) -> int:
        """How many steps span ``seconds``; at least one."""
        return max(1, round(seconds * self.rate))


@dataclass(frozen=True)
class Context:
    """What a stage is told about its place in a chain.

    Attributes:
        inputs: The shape of each output that its ``input`` key names.
        languages: The classes, in the order of the labels and of the scores.
        clusters: The cluster of each of those languages.
        parents: The fitted stages that its ``uses`` key names, which it may call.
    """

    inputs: tuple[Spec, ...]
    languages: tuple[str, ...] = ()
    clusters: tuple[str, ...] = ()
    parents: tuple[Stage, ...] = ()

    @property
    def input(self) -> Spec:
        """The first input, which for most stages is the only one."""
        if not self.inputs:
            raise LidError("A stage needs 'input' to name what it reads, such as frames.")
        return self.inputs[0]

    def parent(self, kind: type[S]) -> S:
        """The first of the parents that is a ``kind``."""
        for stage in self.parents:
            if isinstance(stage, kind):
                return stage
        raise LidError(f"A stage needs 'uses' to name a {kind.__name__} stage.")


@dataclass
class Examples:
    """A stage's inputs with ``labels`` (batch,) and ``items`` (batch,), their places in the data."""

    inputs: tuple[Batch, ...]
    labels: Tensor
    items: Tensor

    def to(self, device: torch.device) -> Examples:
        """The same examples on ``device``."""
        inputs = tuple(batch.to(device) for batch in self.inputs)
        return Examples(inputs, self.labels.to(device), self.items.to(device))


class Data(Protocol):
    """The examples that a stage is fitted on, streamed in batches."""

    @property
    def dev(self) -> Data:
        """The dev split, for a stage that sets ``reads_dev``."""

    @property
    def noise(self) -> Data:
        """The recordings with no speech that ``fit.noise`` names."""

    @property
    def steps(self) -> np.ndarray:
        """Each item's length."""

    @property
    def whole(self) -> np.ndarray:
        """Whether each item is all of its row, and not one piece of several."""

    def __len__(self) -> int: ...
    def keep(self, items: Sequence[bool]) -> None:
        """Leave the other items out of this stage's fitting, and number the rest anew."""

    def batches(self, limit: int | None = None) -> Iterator[Examples]:
        """Every item once, or a fixed random sample of ``limit`` items."""

    def column(self, name: str) -> Sequence[str]:
        """A manifest column by item, empty strings where the manifest lacks it."""


class Stage(nn.Module):
    """One step of a chain, and the base of those that need no fitting.

    ``forward`` takes one ``Batch`` for each input. It gives one, or several by name, as ``specs`` says.
    """

    cached: bool = False  # outputs cost enough to be kept in the cache
    supersedes_input: bool = False  # its first input is cheap, and not kept in the cache beside its outputs
    only_picks: bool = False  # its output is some steps of its first input, unchanged
    reads_nothing_back: ClassVar[bool] = False  # on a batch with no padding, so it can be in a CUDA graph
    needs_float64: ClassVar[bool] = False  # such stages stay on the CPU where the device has none
    reads_columns: ClassVar[tuple[str, ...]] = ()  # manifest columns that fitting depends on
    reads_dev: ClassVar[bool] = False
    reads_unknown: ClassVar[bool] = False  # fitting also sees languages outside the classes, labelled -1
    calibrates_itself: ClassVar[bool] = False  # by cross-validation, so it is fitted on train and dev
    keyed_by_id: ClassVar[bool] = False  # outputs are looked up by a row's id, not computed from its sound
    reads_noise: ClassVar[bool] = False  # fitting needs the recordings that ``fit.noise`` names
    overrules: ClassVar[int | None] = None  # the input whose decisions serve where only a detector is to run
    wraps: ClassVar[type[nn.Module] | None] = None  # a module whose settings are this stage's too
    version: object = 1  # raised when the same settings start to give other outputs

    def __init__(self, context: Context) -> None:
        super().__init__()
        self.context = context
        self.notes: dict[str, Any] = {}  # what fitting found, as plain data, for the logs
        if not is_built_in(type(self)):  # code under development changes more often than its version
            own_class: type = type(self)
            self.version = (self.version, code_key(own_class))

    @property
    def specs(self) -> dict[str, Spec]:
        """The outputs by name. One score per language, unless a subclass says otherwise."""
        return {MAIN: Spec(len(self.context.languages))}

    @property
    def columns(self) -> tuple[str, ...]:
        """What a stage that gives scores calls them."""
        return self.context.languages

    def identity(self) -> object:
        """Anything outside the settings and weights that the outputs depend on."""
        return None

    def declare(self, *names: str) -> None:
        """Register tensors whose shapes are known only once the stage is fitted."""
        for name in names:
            self.register_buffer(name, torch.empty(0))

    def run(self, *inputs: Batch) -> dict[str, Batch]:
        """``forward``, with the outputs always by name."""
        outputs = self(*inputs)
        named = outputs if isinstance(outputs, dict) else {MAIN: outputs}
        if not is_built_in(type(self)):
            self._check(named)
        return named

    def _check(self, outputs: dict[str, Batch]) -> None:
        """A slip in a new stage would otherwise surface in the cache or in the next stage."""
        method = f"{type(self).__name__}.forward"
        for name, spec in self.specs.items():
            output = outputs.get(name)
            if not isinstance(output, Batch):
                raise LidError(
                    f"{method} gave {type(output).__name__} for its output '{name or 'main'}'. "
                    "It must give a Batch: use its input's with_values or with_vectors."
                )
            shape = tuple(output.values.shape)
            fits = len(shape) == 3 and shape[2] == spec.dim and (spec.rate or shape[1] == 1)
            if not fits and not spec.units:
                wanted = f"(batch, {'steps' if spec.rate else 1}, {spec.dim})"
                raise LidError(f"{method} gave values of {shape}, but its specs promise {wanted}.")

    def restore(self, state: dict[str, Tensor]) -> None:
        """Take over fitted tensors."""
        for name, buffer in list(self.named_buffers()):
            if name in state and buffer.numel() == 0:
                owner, _, attribute = name.rpartition(".")
                setattr(self.get_submodule(owner), attribute, state[name])
        self.load_state_dict(state, assign=True)
        self.eval()


@dataclass(frozen=True)
class HeldOut:
    """The calibrated ``scores`` (clips, languages) of a stage's cross-validation, and their ``labels``."""

    scores: list[list[float]]
    labels: list[int]


class ClosedForm(Stage):
    """Fitted by one call."""

    needs_float64 = True

    def fit(self, data: Data) -> HeldOut | None:
        """Set the stage's buffers from the data. One that ``calibrates_itself`` returns its dev scores."""
        raise NotImplementedError


class EmStage(Stage):
    """Fitted by passes over the data. Statistics are sums, so that ranks can add theirs together."""

    needs_float64 = True
    passes: int

    def start(self, data: Data) -> None:
        """Set the first estimate."""
        raise NotImplementedError

    def new_totals(self) -> Totals:
        """Zeroed statistics."""
        raise NotImplementedError

    def accumulate(self, totals: Totals, *inputs: Batch) -> None:
        """The E step: add a batch to ``totals``."""
        raise NotImplementedError

    def update(self, totals: Totals) -> float:
        """The M step. Returns the objective of the parameters that the pass used."""
        raise NotImplementedError

    def finish(self, data: Data) -> None:
        """Called after the last pass."""


class EmOnRows(EmStage):
    """An EM stage that reads rows which no pass changes, such as frames or their statistics.

    Fitting joins them into blocks, and keeps those on the device where they fit.
    """

    halvings = 0  # of the blocks, after a GPU has run out of memory

    def rows(self, *inputs: Batch) -> tuple[Tensor, ...]:
        """What the E step reads of a batch: tensors of one length along their first axis."""
        raise NotImplementedError

    def rows_at_once(self) -> int:
        """As many as keep the stage's device busy, and fit in its memory."""
        raise NotImplementedError

    def add_rows(self, totals: Totals, *rows: Tensor) -> None:
        """The E step on at most a ``block`` of rows. It reads nothing back from the device."""
        raise NotImplementedError

    @property
    def block(self) -> int:
        """The rows in a block."""
        return max(1, self.rows_at_once() >> self.halvings)

    def accumulate(self, totals: Totals, *inputs: Batch) -> None:
        self.add_in_blocks(totals, *self.rows(*inputs))

    def add_in_blocks(self, totals: Totals, *rows: Tensor) -> None:
        """The E step on any number of rows."""
        for block in zip(*(tensor.split(self.block) for tensor in rows)):
            self.add_rows(totals, *block)


@dataclass
class Loss:
    """``value`` is minimised. ``sums`` are added over dev and divided by ``count`` for the logs.

    ``logits`` (count, languages) and their ``labels`` (count,) let a recipe choose by the calibrated loss.
    """

    value: Tensor
    count: Tensor
    sums: dict[str, Tensor] = field(default_factory=dict)
    logits: Tensor | None = None
    labels: Tensor | None = None


class Network(Stage):
    """Fitted by gradient descent; the epoch with the lowest dev loss is kept."""

    cached = True
    reads_dev = True
    scores_languages: ClassVar[bool] = True  # so it can be told whether it has learned them
    recipe: Recipe

    @property
    def replayable(self) -> bool:
        """False for a loss that reads values back, and so cannot be a CUDA graph. It spares the warning."""
        return True

    def start(self, data: Data) -> None:
        """Set what depends on the data, before the first step."""

    def loss(self, examples: Examples) -> Loss:
        """The loss of one batch, in training and on dev."""
        raise NotImplementedError

    def finish(self, data: Data) -> None:
        """Choose what is chosen on dev, after the last step."""
