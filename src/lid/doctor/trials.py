"""Fit and run every stage on a device, and compare it with the CPU.

The audio is synthetic and the weights are random or barely fitted, so nothing is fetched. Every stage is
given the CPU's inputs, so that a difference is its own.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.core.chain import AUDIO, Chain, joined, split_reference
from lid.core.stage import ClosedForm, EmStage, Examples, Network, Stage
from lid.data.transfer import on_examples
from lid.doctor import probes, sample
from lid.doctor.probes import Probe
from lid.ready.taught import TaughtLanguage
from lid.stages.frontends.frozen_encoder import FrozenEncoder
from lid.support.devices import CPU, device_for, encoder_dtype, full_precision
from lid.support.errors import first_line
from lid.training.precision import DTYPES, mixed_precision
from lid.training.step import TrainStep

_COPIES = {"cuda": 32, "mps": 8}  # of the clips, for timing: a GPU is idle with so few
# The relative error that is allowed. Rounding gives far less, and a wrong kernel gives about 1.
_TOLERANCE = {torch.float32: 5e-3, torch.float16: 0.2, torch.bfloat16: 0.2}
_REPLAY_STEPS = 5  # through the warm-ups and the first check
_LOSS_SCALE = 1024.0  # stands in for the scaling that training in float16 has


@dataclass(frozen=True)
class Finding:
    """One stage's ``relative_error`` against the CPU and its ``speed`` in times real time.

    ``problem`` is empty if all is well. The figures are None where the stage did not run.
    """

    family: str
    work: str
    device: str = ""
    precision: str = ""
    relative_error: float | None = None
    speed: float | None = None
    problem: str = ""


def check_device(device: torch.device, training_precision: str, graphs: bool = False) -> Iterator[Finding]:
    """A finding for each stage; one more where its training is compared, and with ``graphs`` its replay."""
    torch.manual_seed(0)
    chain = Chain(sample.RATE, sample.LANGUAGES)
    known = {AUDIO: sample.synthetic_audio()}
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for probe in probes.PROBES:
            if probe.extra and not find_spec(probe.extra):
                continue
            needed = {split_reference(source)[0] for source in (*probe.inputs, *probe.uses, *probe.targets)}
            if lacking := sorted(needed - {AUDIO, *chain.nodes}):
                yield Finding(probe.family, probe.kind, problem=f"not tried, since {lacking[0]} failed")
                continue
            try:
                trial = _Trial(probe, chain, known, Path(folder, probe.kind), device)
                yield trial.running()
                if probe.trained:
                    yield trial.training(DTYPES[training_precision])
                if graphs and isinstance(trial.stage, Network) and trial.stage.replayable:
                    yield trial.replaying(DTYPES[training_precision])
            except Exception as error:  # whatever goes wrong is the finding
                yield Finding(probe.family, probe.kind, problem=first_line(error))


class _Trial:
    """Fits a probe's stage on the device. Adds it to ``chain``, and its outputs on the CPU to ``known``."""

    def __init__(
        self, probe: Probe, chain: Chain, known: dict[str, Batch], folder: Path, device: torch.device
    ) -> None:
        self.probe = probe
        folder.mkdir()
        settings = probe.settings | (probe.write(folder) if probe.write else {})
        node = chain.build(probe.kind, probe.kind, settings, probe.inputs, probe.uses)
        self.stage = node.stage
        self.wanted = device
        self.device = device_for(self.stage, device)
        self.examples = sample.labelled([known[source] for source in probe.inputs])
        self.with_targets = sample.labelled([known[source] for source in (*probe.inputs, *probe.targets)])
        self.seconds = float(known[AUDIO].seconds.sum())
        with self._on_device():
            _fit_briefly(self.stage, self.with_targets.to(self.device))
        self._set_precision("float32")
        with torch.no_grad():
            outputs = self.stage.run(*self.examples.inputs)
        chain.nodes[probe.kind] = node
        known |= {joined(probe.kind, name): batch for name, batch in outputs.items()}

    def running(self) -> Finding:
        """The stage's outputs, as in extraction and identification."""
        expected = _outputs(self.stage, self.examples)
        dtype = encoder_dtype(self.device) if self._set_precision("auto") else torch.float32
        finding = self._compared(self.probe.kind, _outputs, dtype, expected)
        self._set_precision("float32")  # the stages that call it are held to float32's tolerance
        return finding

    def training(self, dtype: torch.dtype) -> Finding:
        """A network's gradients, or the statistics of a pass of EM."""
        name = f"{self.probe.kind}, training"
        if isinstance(self.stage, EmStage):
            return self._compared(name, _statistics, torch.float32, _statistics(self.stage, self.examples))
        expected = _gradients(self.stage, self.examples, torch.float32)
        return self._compared(name, partial(_gradients, dtype=dtype), dtype, expected)

    def replaying(self, dtype: torch.dtype) -> Finding:
        """Whether a network's step passes the check of its graph. The weights stay as they are."""
        assert isinstance(self.stage, Network)
        examples = self.with_targets.to(self.device)
        with self._on_device():
            step = TrainStep(self.stage.train(), self.probe.kind, self.device, dtype, graphs=True)
            for _ in range(_REPLAY_STEPS):
                step(examples, learning_rate=0.0)
            self.stage.eval().zero_grad()
        problem = "" if step.is_replaying else "its step cannot be replayed, so training will be slow"
        precision = str(dtype).removeprefix("torch.")
        return Finding(
            self.probe.family, f"{self.probe.kind}, replayed", self.device.type, precision, problem=problem
        )

    def _set_precision(self, precision: Any) -> bool:
        """Whether the stage is a frozen encoder, which has one."""
        if isinstance(self.stage, FrozenEncoder):
            self.stage.precision = precision
        return isinstance(self.stage, FrozenEncoder)

    @contextmanager
    def _on_device(self) -> Iterator[None]:
        """The stage and those that it calls are where a chain on the device would have them."""
        stages = [self.stage]
        for stage in stages:
            stages += stage.context.parents
        try:
            for stage in stages:
                stage.to(device_for(stage, self.wanted))
            yield
        finally:
            for stage in stages:
                stage.to(CPU)

    def _compared(
        self,
        name: str,
        work: Callable[[Any, Examples], list[Tensor]],
        dtype: torch.dtype,
        expected: list[Tensor],
    ) -> Finding:
        precision = str(dtype).removeprefix("torch.")
        finding = partial(Finding, self.probe.family, name, self.device.type, precision)
        try:
            with self._on_device():
                began = time.perf_counter()
                error = _relative_error(work(self.stage, self.examples.to(self.device)), expected)
                speed = self.seconds / (time.perf_counter() - began)
                if self.device.type in _COPIES:
                    speed = self._speed(partial(work, self.stage), _COPIES[self.device.type])
        except Exception as failure:
            return finding(problem=first_line(failure))
        return finding(error, speed, "" if error <= _TOLERANCE[dtype] else "differs from the CPU")

    def _speed(self, work: Callable[[Examples], object], copies: int) -> float:
        """In times real time, with the copies to and from the device."""
        examples = on_examples(lambda tensor: torch.cat([tensor] * copies), self.examples)
        examples = replace(examples, inputs=tuple(one.named(one.origins * copies) for one in examples.inputs))
        work(examples.to(self.device))  # a new shape has its kernels chosen in the first call
        began = time.perf_counter()
        work(examples.to(self.device))
        return copies * self.seconds / (time.perf_counter() - began)


@torch.no_grad()
def _outputs(stage: Stage, examples: Examples) -> list[Tensor]:
    with full_precision(examples.labels.device):
        outputs = stage.run(*examples.inputs)
    results = []
    for name, batch in outputs.items():
        values = batch.values[batch.mask].cpu()
        if name in stage.specs and stage.specs[name].units:
            # Only the weights count: of two units that are as good as tied, a device may name the other.
            _indices, values = values.chunk(2, dim=1)
        results.append(values)
    return results


@torch.no_grad()
def _statistics(stage: EmStage, examples: Examples) -> list[Tensor]:
    totals = stage.new_totals()
    with full_precision(examples.labels.device):
        stage.accumulate(totals, *examples.inputs)
    return [total.cpu() for total in totals.values()]


def _gradients(stage: Stage, examples: Examples, dtype: torch.dtype) -> list[Tensor]:
    assert isinstance(stage, Network)
    device = examples.labels.device
    stage.train()
    with mixed_precision(stage, device, dtype):
        loss = stage.loss(examples).value
    gradients = torch.autograd.grad(loss * _LOSS_SCALE, list(stage.parameters()), materialize_grads=True)
    stage.eval()
    return [torch.cat([gradient.flatten() for gradient in gradients]).cpu()]


def _relative_error(found: list[Tensor], expected: list[Tensor]) -> float:
    """The largest over the pairs; NaN if any is."""
    errors = []
    for one, other in zip(found, expected, strict=True):
        distance = (one.double() - other.double()).norm()
        errors.append(distance / other.double().norm().clamp(min=1e-30))
    return float(torch.stack(errors).max())


def _fit_briefly(stage: Stage, examples: Examples) -> None:
    """Every part of fitting, once."""
    data = sample.OneBatch(examples)
    with torch.no_grad(), full_precision(examples.labels.device):
        if isinstance(stage, TaughtLanguage):
            points = examples.inputs[1].vectors
            stage.teach(points[:3], points[3:])
        elif isinstance(stage, ClosedForm):
            stage.fit(data)
        elif isinstance(stage, EmStage):
            stage.start(data)
            totals = stage.new_totals()
            stage.accumulate(totals, *examples.inputs)
            stage.update(totals)
            stage.finish(data)
        elif isinstance(stage, Network):
            stage.start(data)
            step = TrainStep(stage.train(), "", examples.labels.device, torch.float32, graphs=False)
            with torch.enable_grad():
                step(examples, stage.recipe.learning_rate)
                if len(examples.inputs) == 1:
                    step(sample.as_even_crops(examples), stage.recipe.learning_rate)
            stage.zero_grad()
            stage.eval().loss(examples)
            stage.finish(data)
