import math

import pytest
import torch
from builders import context, sequences
from torch.nn import functional as F

from lid.augment.features import random_runs
from lid.core.stage import MAIN, Examples, Spec
from lid.stages.encoders.ecapa import BatchNorm, Convolution, Ecapa, with_margin
from lid.stages.encoders.pooling import AttentiveStatistics, PooledRecipe
from lid.support.errors import LidError

TINY = {"channels": 8, "groups": 4, "joined": 12, "bottleneck": 4, "dim": 6}


def tiny(**settings):
    return Ecapa(context(Spec(5, 100)), **TINY | settings)


@pytest.mark.parametrize(("channels", "millions"), [(512, 6.2), (1024, 14.7)])
def test_it_has_the_published_number_of_parameters(channels, millions):
    with torch.device("meta"):
        network = Ecapa(context(Spec(80, 100)), channels=channels)
    assert round(sum(part.numel() for part in network.parameters()) / 1e6, 1) == millions


def test_a_layer_is_torchs_convolution():
    layer = Convolution(3, 4, kernel=3, dilation=2).eval()
    values = torch.randn(1, 9, 3)
    kernel = layer.linear.weight.view(4, 3, 3).mT
    expected = F.conv1d(values.mT, kernel, layer.linear.bias, padding=2, dilation=2).relu().mT
    torch.testing.assert_close(layer(values, torch.ones(1, 9, dtype=torch.bool)), expected, atol=1e-4, rtol=0)


def test_batch_normalisation_does_not_measure_padding():
    frames = sequences([torch.randn(7, 3) + 5, torch.randn(2, 3) + 5])
    norm = BatchNorm(3, momentum=1.0)
    values = norm(frames.values, frames.mask)
    torch.testing.assert_close(norm.running_mean, frames.values[frames.mask].mean(0))
    assert not values[~frames.mask].any()


@torch.no_grad()
def test_a_score_does_not_depend_on_its_batch():
    network = tiny()
    for part in (*network.parameters(), network.first.norm.running_mean):
        part += 0.3 * torch.randn_like(part)
    network.eval()
    clips = [torch.randn(length, 5) for length in (40, 13, 1)]
    batch = sequences(clips)
    batch.values[~batch.mask] = 7.0
    alone = torch.cat([network(sequences([clip]))[MAIN].vectors for clip in clips])
    torch.testing.assert_close(network(batch)[MAIN].vectors, alone, atol=1e-3, rtol=1e-4)


def test_the_margin_adds_to_the_angle_and_never_turns_back():
    angles = torch.linspace(0.01, math.pi, 200)
    turned = with_margin(angles.cos(), 0.3)
    inside = angles < math.pi - 0.3
    torch.testing.assert_close(turned[inside], (angles[inside] + 0.3).cos(), atol=1e-5, rtol=0)
    assert (turned.diff() < 0).all()


def test_the_margin_applies_to_the_true_language_in_training_only():
    network = tiny()
    embeddings = torch.randn(2, 6)
    lowered = network.logits(embeddings) > network.logits(embeddings, torch.tensor([2, 0]))
    assert lowered.tolist() == [[False, False, True], [True, False, False]]


@torch.no_grad()
def test_attentive_statistics_follow_their_equations():
    pooling = AttentiveStatistics(3, 4)
    pooling.score.weight.normal_()
    values = torch.randn(6, 3)
    counted = torch.tensor([True, True, False, True, True, False])
    kept = values[counted]
    whole = pooling.whole(torch.cat([kept.mean(0), kept.std(0, correction=0)]))
    energies = torch.stack([pooling.score((pooling.local(frame) + whole).tanh()) for frame in kept])
    weights = energies.exp() / energies.exp().sum(0)
    mean = (weights * kept).sum(0)
    deviation = ((weights * kept**2).sum(0) - mean**2).sqrt()
    torch.testing.assert_close(pooling(values[None], counted[None])[0][0], torch.cat([mean, deviation]))


def test_a_mask_is_one_run_within_its_share():
    lengths = torch.randint(1, 60, (300,))
    runs = random_runs(lengths, 60, 0.25)
    assert (runs.sum(1) <= 0.25 * lengths).all()
    assert (F.pad(runs.int(), (1, 0)).diff().eq(1).sum(1) <= 1).all()
    assert not (runs & (torch.arange(60) >= lengths[:, None])).any()
    assert runs.any(1).float().mean() > 0.5


def test_it_learns_a_rhythm_that_no_single_frame_shows():
    def examples(count):
        labels = torch.arange(count) % 3
        phases = torch.arange(40) / (2.0 + 2 * labels[:, None]) * math.pi + 6.3 * torch.rand(count, 1)
        clips = phases.sin()[..., None] + 0.3 * torch.randn(count, 40, 5)
        return Examples((sequences(clips),), labels, torch.arange(count))

    network = tiny(scale=10.0, feature_mask=0.3, recipe=PooledRecipe(time_mask=0.1))
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    for _ in range(40):
        optimiser.zero_grad()
        network.loss(examples(12)).value.backward()
        optimiser.step()
    assert all(part.grad.any() for name, part in network.named_parameters() if name.endswith("weight"))
    assert network.loss(examples(1)).value.isfinite()  # the last batch of an epoch may hold one clip
    assert network.eval().loss(examples(60)).sums["accuracy"] >= 54


def test_wrong_settings_are_refused():
    with pytest.raises(LidError, match="8 channels into 3 groups"):
        tiny(groups=3)
    with pytest.raises(LidError, match="reads frames"):
        Ecapa(context(5))
