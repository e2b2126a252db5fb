"""What makes the networks train: even crops, distortions of features, and the layers' fast paths."""

from dataclasses import replace

import pytest
import torch
from builders import InMemory, context, sequences

from lid.augment.features import (
    AugmentedRecipe,
    _cepstral_transforms,
    at_random_tempo,
    augmented,
    warp_matrices,
    with_noise_floor,
)
from lid.core.batch import Batch
from lid.core.registry import stage_class
from lid.core.stage import Bands, Spec
from lid.numerics.spectra import cosine_basis, log_mel
from lid.stages.networks.normalisation import even_moments, softmax_moments

FRAMES = Spec(6, 100)
STRIDED = {"norm": "batch", "hop_seconds": 0.02, "dropout": 0}
NETWORKS = {
    "xvector": STRIDED,
    "blstm": {"norm": "batch", "dropout": 0},
    "lstm": STRIDED | {"frame_layers": 2},
    "hgru": STRIDED | {"frame_layers": 1, "readout": "mean"},
    "dnn_attention": STRIDED,
    "ecapa": {"channels": 8, "groups": 2, "joined": 8, "bottleneck": 4, "dim": 8, "hop_seconds": 0.02},
}


def even(values):
    return replace(sequences(values), even=True)


@pytest.mark.parametrize("kind", NETWORKS)
@pytest.mark.parametrize("length", [31, 240])
def test_even_crops_give_the_loss_and_gradients_of_the_masked_path(kind, length):
    network = stage_class(kind)(context(FRAMES), **NETWORKS[kind])
    crops = torch.randn(6, length, 6)

    def gradients(batch):
        loss = network.loss(InMemory(batch, labels=[0, 1, 2] * 2).examples).value
        parts = torch.autograd.grad(loss, list(network.parameters()), materialize_grads=True)
        return loss, torch.cat([part.flatten() for part in parts])

    (fast_loss, fast), (plain_loss, plain) = gradients(even(crops)), gradients(sequences(crops))
    torch.testing.assert_close(fast_loss, plain_loss, atol=1e-3, rtol=1e-3)
    assert (fast - plain).norm() < 0.01 * plain.norm()


@pytest.mark.parametrize("kind", NETWORKS)
@pytest.mark.parametrize("length", [1, 8, 63])
def test_with_batch_normalisation_a_score_still_does_not_depend_on_its_batch(kind, length):
    network = stage_class(kind)(context(FRAMES), **NETWORKS[kind])
    network.loss(InMemory(even(2 + torch.randn(4, 50, 6))).examples)  # moves the running statistics
    clip = torch.randn(length, 6)
    together = sequences([clip, torch.randn(301, 6)])
    together.values[0, length:] = 1e3
    with torch.no_grad():
        for name, alone in network.eval()(sequences([clip])).items():
            found = network(together)[name]
            assert found.lengths[0] == alone.lengths[0] == alone.values.shape[1]
            torch.testing.assert_close(
                found.values[0, : alone.lengths[0]], alone.values[0], atol=1e-4, rtol=0
            )


def test_the_poolings_own_gradients_are_right():
    values, logits = (torch.randn(2, 5, 3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    assert torch.autograd.gradcheck(even_moments, values)
    assert torch.autograd.gradcheck(lambda *both: softmax_moments(*both)[:2], (values, logits))


@pytest.mark.parametrize("factor", [0.85, 1.2])
def test_a_warp_gives_the_bands_of_a_sound_at_another_pitch(factor):
    def bands_of(hertz):
        tone = torch.sin(2 * torch.pi * hertz * torch.arange(4000) / 16_000)
        return log_mel(Batch.of_waveforms([tone], 16_000), 16_000, 60).values[0, 5]

    (matrix,) = warp_matrices(Bands(60, 16_000), torch.tensor([factor]), torch.zeros(1, 60))
    for hertz in (900, 1500, 4000):
        assert abs(int((bands_of(hertz * factor) @ matrix).argmax()) - int(bands_of(hertz).argmax())) <= 1
        assert abs(int(bands_of(hertz * factor).argmax()) - int(bands_of(hertz).argmax())) > 1


def test_cepstra_come_back_from_their_spectrum():
    to_bands, to_cepstra = _cepstral_transforms(Bands(24, 16_000, 7), torch.device("cpu"))
    torch.testing.assert_close(to_bands @ to_cepstra, torch.eye(7), atol=1e-5, rtol=0)
    assert torch.corrcoef(torch.stack([to_bands[3], cosine_basis(24, 7, "cpu")[:, 3]]))[0, 1] > 0.999


def test_a_change_of_tempo_stays_within_each_clip():
    ramps = [torch.arange(float(steps))[:, None] for steps in (100, 38, 1)]
    batch = sequences(ramps)
    batch.values[~batch.mask] = 1e6
    changed = at_random_tempo(batch, 0.2)
    assert changed.lengths.tolist() == [83, 31, 1]
    for values, length, ramp in zip(changed.values[:2, :, 0], changed.lengths, ramps):
        speeds = values[:length].diff()
        assert 0.8 <= speeds[0] <= 1.2
        assert values[length - 1] <= ramp[-1]
        torch.testing.assert_close(speeds, speeds[:1].expand_as(speeds), atol=1e-4, rtol=0)


def test_a_noise_floor_fills_the_quiet_frames_of_some_crops_and_keeps_the_means():
    crops = even(torch.tensor([-3.0, 3.0]).repeat(200, 8, 10).mT.contiguous())
    noisy = with_noise_floor(crops, 0.5)
    torch.testing.assert_close(noisy.mean(), crops.mean(), atol=1e-4, rtol=0)
    contrast = (noisy.values[:, 1::2] - noisy.values[:, ::2]).mean((1, 2))
    assert 70 < (contrast < 5.9).sum() < 130
    assert contrast.max() == 6


@pytest.mark.parametrize("bands", [None, Bands(6, 16_000), Bands(24, 16_000, 3)])
def test_distortions_are_seeded_and_leave_an_encoders_frames_alone(bands):
    recipe = AugmentedRecipe(warp=0.2, tempo=0.1, noise_floor=0.5, band_mask=0.2)
    crops = even(torch.randn(4, 50, 6))

    def distorted(seed):
        torch.manual_seed(seed)
        return augmented(crops, Spec(6, 100, bands=bands), recipe).values

    assert torch.equal(distorted(1), distorted(1))
    assert torch.equal(distorted(1), distorted(2)) == (bands is None)
