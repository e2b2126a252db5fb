"""Run a few stages of each family on a device, and compare them with the CPU.

The audio is synthetic and the weights are random or barely fitted, so nothing is fetched. Every stage is
given the CPU's inputs, so that a difference is its own.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.core.chain import AUDIO, Chain, joined
from lid.core.stage import ClosedForm, Data, EmStage, Examples, Network, Stage
from lid.data.transfer import on_examples
from lid.support.devices import CPU, device_for, encoder_dtype, full_precision
from lid.training.fitting import recurrent_layers_in_float32
from lid.training.random_models import write_wav2vec2, write_whisper

_RATE = 16_000
_LANGUAGES = ("a", "b", "c")
_CLIPS = 6
_LONGEST_SECONDS = 3.0
_COPIES = {"cuda": 32, "mps": 8}  # of the clips, for timing: a GPU is idle with so few
# The relative error that is allowed. Rounding gives far less, and a wrong kernel gives about 1.
_TOLERANCE = {torch.float32: 5e-3, torch.float16: 0.2, torch.bfloat16: 0.2}
_TRAINING_DTYPES = {"32-true": torch.float32, "16-mixed": torch.float16, "bf16-mixed": torch.bfloat16}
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


@dataclass(frozen=True)
class _Probe:
    """A stage to try. One with ``write_model`` is a pretrained encoder, whose folder that function fills."""

    family: str
    kind: str
    inputs: Sequence[str]
    settings: dict[str, Any] = field(default_factory=dict)
    trained: bool = False
    write_model: Callable[[Path], None] | None = None
    extra: str | None = None  # a package without which the stage is left out


# A stage's output goes by the name of its kind.
_PROBES = (
    _Probe("frontends", "cepstra", [AUDIO]),
    _Probe("detectors", "energy_detector", [AUDIO]),
    _Probe("frontends", "speech_frames", ["cepstra", "energy_detector"]),
    _Probe("whisper", "whisper", [AUDIO], write_model=write_whisper),
    _Probe("encoders", "hub_encoder", [AUDIO], write_model=write_wav2vec2, extra="transformers"),
    _Probe("encoders", "ecapa", ["speech_frames"], {"channels": 64, "joined": 192}),
    _Probe("ivector", "ubm", ["speech_frames"], {"components": 32, "passes": 1}),
    _Probe("ivector", "ivector", ["speech_frames", "ubm"], {"rank": 10, "passes": 1}, trained=True),
    _Probe("networks", "xvector", ["speech_frames"], {"dropout": 0}, trained=True),
    _Probe("networks", "blstm", ["speech_frames"], {"dropout": 0}, trained=True),
    _Probe("phonetics", "phone_recogniser", ["cepstra"]),
    _Probe("phonetics", "pllr", ["phone_recogniser"]),
    _Probe("backends", "gaussian", ["ivector"]),
)


def check_device(device: torch.device, training_precision: str) -> Iterator[Finding]:
    """A finding for each stage, and one more for those whose training is tried too."""
    torch.manual_seed(0)
    chain = Chain(_RATE, _LANGUAGES)
    known = {AUDIO: _synthetic_audio()}
    for probe in _PROBES:
        if probe.extra and not find_spec(probe.extra):
            continue
        try:
            with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                trial = _Trial(probe, chain, known, Path(folder))
                yield trial.running(device)
                if probe.trained:
                    yield trial.training(device, _TRAINING_DTYPES[training_precision])
        except Exception as error:  # whatever goes wrong is the finding
            yield Finding(probe.family, probe.kind, problem=_first_line(error))


class _Trial:
    """Builds a probe's stage on the CPU, and adds it to ``chain`` and its outputs to ``known``."""

    def __init__(self, probe: _Probe, chain: Chain, known: dict[str, Batch], folder: Path) -> None:
        self.probe = probe
        self.chain = chain
        self.settings = probe.settings
        if probe.write_model:
            probe.write_model(folder)
            self.settings = self.settings | {"model": str(folder), "precision": "float32"}
        node = chain.build(probe.kind, probe.kind, self.settings, probe.inputs)
        inputs = tuple(known[source] for source in probe.inputs)
        self.stage = node.stage
        self.examples = Examples(inputs, torch.arange(_CLIPS) % len(_LANGUAGES), torch.arange(_CLIPS))
        self.seconds = float(known[AUDIO].seconds.sum())
        with torch.no_grad():
            _fit_briefly(self.stage, self.examples)
            outputs = self.stage.run(*inputs)
        chain.add(probe.kind, node)
        known |= {joined(probe.kind, name): batch for name, batch in outputs.items()}

    def running(self, device: torch.device) -> Finding:
        """The stage's outputs, as in extraction and identification."""
        stage = self.stage
        dtype = torch.float32
        if self.probe.write_model:
            settings = self.settings | {"precision": "auto"}
            stage = self.chain.build(self.probe.kind, self.probe.kind, settings, self.probe.inputs).stage
            dtype = encoder_dtype(device)
        expected = _outputs(self.stage, self.examples)
        return self._compared(self.probe.kind, _outputs, stage, device, dtype, expected)

    def training(self, device: torch.device, dtype: torch.dtype) -> Finding:
        """A network's gradients, or the statistics of a pass of EM."""
        name = f"{self.probe.kind}, training"
        if isinstance(self.stage, EmStage):
            expected = _statistics(self.stage, self.examples)
            return self._compared(name, _statistics, self.stage, device, torch.float32, expected)
        expected = _gradients(self.stage, self.examples, torch.float32)
        return self._compared(name, partial(_gradients, dtype=dtype), self.stage, device, dtype, expected)

    def _compared(
        self,
        name: str,
        work: Callable[[Any, Examples], list[Tensor]],
        stage: Stage,
        device: torch.device,
        dtype: torch.dtype,
        expected: list[Tensor],
    ) -> Finding:
        device = device_for(stage, device)
        finding = partial(Finding, self.probe.family, name, device.type, str(dtype).removeprefix("torch."))
        try:
            stage.to(device)
            error = _relative_error(work(stage, self.examples.to(device)), expected)
            speed = self._speed(partial(work, stage), device)
        except Exception as failure:
            return finding(problem=_first_line(failure))
        finally:
            stage.to(CPU)
        return finding(error, speed, "" if error <= _TOLERANCE[dtype] else "differs from the CPU")

    def _speed(self, work: Callable[[Examples], object], device: torch.device) -> float:
        """In times real time, with the copies to and from the device."""
        copies = _COPIES.get(device.type, 1)
        examples = on_examples(lambda tensor: torch.cat([tensor] * copies), self.examples)
        if copies > 1:
            work(examples.to(device))  # a new shape has its kernels chosen in the first call
        began = time.perf_counter()
        work(examples.to(device))
        return copies * self.seconds / (time.perf_counter() - began)


@torch.no_grad()
def _outputs(stage: Stage, examples: Examples) -> list[Tensor]:
    with full_precision(examples.labels.device):
        outputs = stage.run(*examples.inputs)
    results = []
    for name, batch in outputs.items():
        values = batch.values[batch.mask].cpu()
        if stage.specs[name].units:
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
    with ExitStack() as stack:
        if dtype != torch.float32:
            stack.enter_context(torch.autocast(device.type, dtype))
        if dtype == torch.bfloat16:
            stack.enter_context(recurrent_layers_in_float32(stage, device))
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


@dataclass
class _OneBatch:
    """As much of ``Data`` as the probes' stages read."""

    examples: Examples

    def __len__(self) -> int:
        return _CLIPS

    def batches(self, limit: int | None = None) -> Iterator[Examples]:
        return iter([self.examples])

    def column(self, name: str) -> Sequence[str]:
        return [""] * _CLIPS


def _fit_briefly(stage: Stage, examples: Examples) -> None:
    data = cast(Data, _OneBatch(examples))
    if isinstance(stage, ClosedForm):
        stage.fit(data)
    elif isinstance(stage, EmStage):
        stage.start(data)
        totals = stage.new_totals()
        stage.accumulate(totals, *examples.inputs)
        stage.update(totals)
        stage.finish(data)


def _synthetic_audio() -> Batch:
    """Clips of unequal length: noisy gliding tones, in loud and quiet half seconds."""
    waveforms = []
    for number, seconds in enumerate(torch.linspace(_LONGEST_SECONDS / 2, _LONGEST_SECONDS, _CLIPS).tolist()):
        times = torch.arange(round(seconds * _RATE)) / _RATE
        pitch = 150 + 100 * number + 200 * times
        sound = torch.sin(2 * torch.pi * pitch * times) + 0.3 * torch.randn_like(times)
        waveforms.append(sound * torch.where(times % 1 < 0.5, 0.1, 0.002))
    return Batch.of_waveforms(waveforms, _RATE)


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".partition("\n")[0]
