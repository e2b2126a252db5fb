"""Steps that are replayed. With a GPU these run on real CUDA graphs, and otherwise on a stand-in."""

import random
from copy import deepcopy

import numpy as np
import pytest
import torch
from builders import context
from torch import nn
from waits import RecordedGraphs, counting_waits

from lid.core.batch import Batch
from lid.core.registry import checked_settings, stage_class
from lid.core.stage import Bands, Examples, Loss, Network, Recipe, Spec
from lid.support.devices import CPU
from lid.training import replay
from lid.training.step import TrainStep

DEVICE = torch.device("cuda", 0) if torch.cuda.is_available() else CPU
FRAMES = Spec(12, 100, bands=Bands(12, 16_000, centred=True))
DISTORTED = {"muon": True, "warp": 0.2, "tempo": 0.15, "noise_floor": 0.5, "band_mask": 0.2, "time_mask": 0.1}
DISTORTED |= {"recentre": True, "jitter": 0.1, "crop_seconds": (0.3, 0.5), "joined": 2}
BATCH_NORM = {"norm": "batch", "hop_seconds": 0.02, "recipe": DISTORTED}
NETWORKS = {
    "xvector": {"width": 8, "pooled": 8, "dim": 8, **BATCH_NORM},
    "ecapa": {"channels": 8, "groups": 2, "joined": 8, "bottleneck": 4, "dim": 8, "recipe": DISTORTED},
    "hgru": {
        "widths": (6, 6, 6),
        "frame_layers": 1,
        **BATCH_NORM,
        "recipe": DISTORTED | {"head_boundary": 0.3},
    },
    "lstm": {"width": 6, "frame_layers": 1, **BATCH_NORM},
    "dnn_attention": {"width": 8, "layers": 2, **BATCH_NORM},
    "blstm": {"width": 6, "layers": 1, "norm": "batch", "recipe": {"sgd": True, "noise": 0.5}},
    "neural_detector": {"width": 8},
}


@pytest.fixture(autouse=True)
def _graphs(monkeypatch):
    if DEVICE == CPU:
        monkeypatch.setattr(replay, "CudaGraphs", RecordedGraphs)


def batches(count, lengths=(32, 48), even=True, targets=False):
    """Always the same ones, of each of ``lengths`` in turn."""
    generator = torch.Generator().manual_seed(1)
    for number in range(count):
        steps = lengths[number % len(lengths)]
        real = torch.randint(steps if even else steps // 2 + 1, steps + 1, (6,), generator=generator)
        times = (torch.arange(steps) / 100).repeat(6, 1)
        frames = Batch(torch.randn(6, steps, 12, generator=generator), real, times, real / 100, even=even)
        inputs = (frames, frames.with_values((frames.values[..., :1] > 0).float()))[: 1 + targets]
        yield Examples(inputs, torch.randint(3, (6,), generator=generator), torch.arange(6)).to(DEVICE)


def built(kind, settings, spec=FRAMES):
    return stage_class(kind)(context(spec, languages="abc"), **dict(checked_settings(kind, kind, settings)))


def trained(network, examples, graphs, dtype=torch.float32, prepare=lambda step: None):
    """A copy's step after one of each of ``examples``, at a rate that keeps rising."""
    step = TrainStep(deepcopy(network).to(DEVICE).train(), "net", DEVICE, dtype, graphs)
    prepare(step)
    for seed in (torch.manual_seed, random.seed, np.random.seed):
        seed(2)
    for number, batch in enumerate(examples):
        step(batch, 1e-4 * (number + 1))
    return step


def assert_same_training(network, one, other):
    """On a CPU to the last bit. A GPU adds in any order, and an optimiser magnifies that."""
    start, found, expected = (
        torch.cat([value.flatten().float().cpu() for value in stage.state_dict().values()])
        for stage in (network, one.network, other.network)
    )
    assert (found - expected).norm() <= (0 if DEVICE == CPU else 0.02) * (expected - start).norm()
    assert (expected - start).norm() > 0
    torch.testing.assert_close(one.sums, other.sums, rtol=1e-3, atol=0)


@pytest.mark.parametrize("even", [True, False], ids=["even", "padded"])
@pytest.mark.parametrize("kind", NETWORKS)
def test_every_network_is_replayed_and_trains_as_it_does_eagerly(kind, even, capsys):
    network = built(kind, NETWORKS[kind])
    examples = list(batches(10, even=even, targets=kind == "neural_detector"))
    replayed = trained(network, examples, graphs=True)
    assert capsys.readouterr().err == ""
    assert replayed.is_replaying
    assert_same_training(network, replayed, trained(network, examples, graphs=False))


@pytest.mark.parametrize(("kind", "rate"), [("feed_forward", 100), ("feed_forward", 0), ("transfer_dnn", 0)])
def test_classifiers_of_vectors_and_windows_are_replayed(kind, rate, capsys):
    network = built(kind, {"hidden": (8, 8), "recipe": {"crop_seconds": (1, 2), "joined": 2}}, Spec(12, rate))
    examples = list(batches(6, lengths=(5 if rate else 1,), even=bool(rate)))
    replayed = trained(network, examples, graphs=True)
    assert (capsys.readouterr().err, replayed.is_replaying) == ("", True)
    assert_same_training(network, replayed, trained(network, examples, graphs=False))


@pytest.mark.parametrize("kind", NETWORKS)
def test_an_eager_step_reads_nothing_back_either(kind):
    first, second = batches(2, even=False, targets=kind == "neural_detector")
    step = trained(built(kind, NETWORKS[kind]), [first], graphs=False)
    with counting_waits() as waits:
        step(second, 1e-3)
    assert waits == []


class Plugin(Network):
    """A linear layer whose input goes through ``trick(self, values)`` first."""

    def __init__(self, trick, **recipe):
        super().__init__(context(FRAMES, languages="abc"))
        self.layer = nn.Linear(12, 3)
        self.never_used = nn.Linear(2, 2)
        self.register_buffer("level", torch.ones(()))
        self.steps = 0
        self.trick = trick
        self.recipe = Recipe(**recipe)

    def loss(self, examples):
        values = self.trick(self, examples.inputs[0].values)
        value = nn.functional.cross_entropy(self.layer(values).mean(1).float(), examples.labels)
        return Loss(value, torch.ones_like(examples.labels).sum())


def annealing(self, values):
    self.steps += 1
    return values * (1 + (self.steps > 20))


def rebinding(self, values):
    self.level = 0.9 * self.level + 0.1 * values.abs().mean()
    return values / self.level


def hidden_counter(self, values):
    """Where lid cannot see it, and with no effect until the first check is over."""
    seen = vars(self).setdefault("seen", [])
    seen.append(1)
    return values * (1 + (len(seen) > 5))


TRICKS = {
    "Python's random generator": lambda self, values: values * random.uniform(0.5, 2),
    "NumPy's random generator": lambda self, values: values.roll(np.random.randint(12), 2),
    "it changes Plugin.steps": annealing,
    "it changes Plugin.level": rebinding,
    "cannot be captured": lambda self, values: values / float(values.std()),
}


@pytest.mark.parametrize("reason", TRICKS)
def test_what_a_replay_would_freeze_trains_eagerly_with_one_warning(reason, capsys):
    network = Plugin(TRICKS[reason])
    replayed = trained(network, batches(30), graphs=True)
    (warning,) = capsys.readouterr().err.splitlines()
    assert "Stage 'net' runs without CUDA graphs" in warning
    assert reason in warning
    assert_same_training(network, replayed, trained(network, batches(30), graphs=False))


def test_a_draw_that_lid_cannot_see_is_caught_by_the_first_replay(capsys):
    hidden = random.Random(0)
    step = trained(
        Plugin(lambda self, values: values * hidden.uniform(0.5, 4)), batches(4, (32,)), graphs=True
    )
    assert "a replay is" in capsys.readouterr().err
    assert not step.is_replaying


def test_a_change_after_the_first_check_is_caught_by_a_later_one(capsys):
    step = trained(Plugin(hidden_counter), batches(10, (32,)), graphs=True)
    assert step.is_replaying
    step(*batches(1), 1e-3)
    assert "a replay is" in capsys.readouterr().err
    assert not step.is_replaying


def test_a_frozen_learning_rate_is_caught(capsys):
    def with_a_number(step):
        step.optimizers = [torch.optim.SGD(step.weights, 0.0)]
        step.optimizers[0].register_step_pre_hook(lambda one, *_: one.param_groups[0].update(lr=next(rates)))

    rates = iter(np.linspace(0.1, 1, 10).tolist())
    trained(Plugin(lambda self, values: values), batches(3), graphs=True, prepare=with_a_number)
    assert "The optimiser of 'net' runs without CUDA graphs" in capsys.readouterr().err


def test_most_steps_run_no_python_and_an_unreached_weight_is_left_alone():
    calls = []
    network = Plugin(lambda self, values: calls.append(1) or values, weight_decay=1.0)
    step = trained(network, batches(101, (32,)), graphs=True)
    assert len(calls) == 7  # one to find the gradients, two warm-ups, the capture, and checks 1, 8 and 64
    assert torch.equal(step.network.never_used.weight.cpu(), network.never_used.weight)


def test_bfloat16_is_replayed(capsys):
    network = built("xvector", NETWORKS["xvector"])
    assert trained(network, batches(8), graphs=True, dtype=torch.bfloat16).is_replaying
    assert capsys.readouterr().err == ""


def test_a_scaled_loss_skips_the_steps_that_overflow_and_its_replay_follows_the_scale(capsys):
    network = Plugin(lambda self, values: 100 * values, muon=True)
    replayed, eager = (trained(network, batches(24), graphs, torch.float16) for graphs in (True, False))
    assert (capsys.readouterr().err, replayed.is_replaying) == ("", True)
    assert 1 < replayed.scaler.get_scale() < 2**14  # it starts at 2¹⁶, and is halved at each overflow
    assert replayed.network.layer.weight.isfinite().all()
    assert_same_training(network, replayed, eager)


@pytest.mark.parametrize(
    ("compiler", "message"),
    [
        (lambda loss: loss, None),
        (lambda loss: lambda examples: Loss(2 * loss(examples).value, examples.labels.sum()), "% off"),
        (lambda loss: lambda examples: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_compiled_loss_is_used_only_if_it_agrees(compiler, message, monkeypatch, capsys):
    monkeypatch.setattr(torch, "compile", lambda loss, **options: compiler(loss))
    network = built("xvector", NETWORKS["xvector"])
    step = trained(network, batches(12), graphs=True, prepare=TrainStep.compile)
    said = capsys.readouterr().err
    assert (step.is_compiled, step.is_replaying) == (not message, True)
    assert message in said if message else "without" not in said
    assert_same_training(network, step, trained(network, batches(12), graphs=False))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["xvector", "ecapa"])
def test_torch_compiles_the_networks(kind, capsys):
    network = built(kind, NETWORKS[kind])
    step = trained(network, batches(6, (32,)), graphs=DEVICE != CPU, prepare=TrainStep.compile)
    assert step.is_compiled, capsys.readouterr().err
