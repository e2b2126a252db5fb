import numpy as np
import pytest
import torch
from builders import InMemory, context, run_em, sequences, vectors
from scipy.linalg import subspace_angles
from torch.autograd.functional import hessian, jacobian

from lid.core.stage import Spec
from lid.stages.ivector.joint import JointSubspace
from lid.stages.ivector.multinomial import MultinomialSubspace
from lid.stages.ivector.relevance import Relevance
from lid.stages.ivector.segments import SegmentIvectors
from lid.stages.ivector.supervector import Supervector
from lid.stages.ivector.total_variability import TotalVariability
from lid.stages.ivector.weight_model import WeightModel

UNITS, DIM, RANK = 5, 4, 2
SPECS = Spec(DIM, 100), Spec(4, 100, UNITS)


def planted(lengths, weight_shift=1.0):
    """Frames whose unit means and unit weights both move with one latent vector."""
    subspace, logits, means = (
        torch.randn(UNITS, DIM, RANK),
        torch.randn(UNITS, RANK),
        3 * torch.randn(UNITS, DIM),
    )
    frames, alignments = [], []
    for length in lengths:
        latent = torch.randn(RANK)
        units = torch.multinomial((weight_shift * logits @ latent).softmax(0), length, replacement=True)
        frames.append((means + subspace @ latent)[units] + torch.randn(length, DIM))
        alignments.append(
            torch.stack(
                [units, (units + 1) % UNITS, torch.full((length,), 0.999), torch.full((length,), 0.001)], 1
            )
        )
    return InMemory(sequences(frames), sequences(alignments)), subspace


def fitted(data, **settings):
    model = TotalVariability(context(*SPECS), rank=RANK, **settings)
    return model, run_em(model, data)


def ivector_by_the_equation(model, frames, alignment, weights):
    """(I + Tᵀ Σ⁻¹ N T)⁻¹ Tᵀ Σ⁻¹ F, one frame at a time, in float64."""
    whiteners = model.background.whiteners.double()
    whiteners = whiteners if whiteners.dim() == 3 else whiteners.diag_embed()
    precision, linear = torch.eye(RANK).double(), torch.zeros(RANK).double()
    for x, aligned, weight in zip(frames.double(), alignment.double(), weights):
        for unit, posterior in zip(aligned[:2].long(), aligned[2:]):
            inverse_covariance = whiteners[unit] @ whiteners[unit].T
            t = torch.linalg.solve(whiteners[unit].T, model.subspace[unit].double())
            precision += weight * posterior * t.T @ inverse_covariance @ t
            linear += weight * posterior * t.T @ inverse_covariance @ (x - model.background.means[unit])
    return torch.linalg.solve(precision, linear).float()


def test_em_never_falls_and_recovers_a_planted_subspace():
    data, truth = planted([100] * 400, weight_shift=0.0)
    model, objectives = fitted(data, passes=25)
    assert np.diff(objectives).min() > -1e-6
    found = model.subspace / model.background.whiteners[..., None]
    assert np.degrees(subspace_angles(found.flatten(0, 1), truth.flatten(0, 1))).max() < 5


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_batched_weighted_and_windowed_ivectors_equal_a_loop(covariance):
    data, _ = planted([1, 70, 100, 163, 40, 55])
    model, (frames, alignment) = fitted(data, covariance=covariance)[0], data.examples.inputs
    weights = torch.rand(frames.mask.shape)
    whole, windows = (
        model.extract(frames, alignment, weights),
        SegmentIvectors(context(*SPECS, parents=[model]))(frames, alignment),
    )
    assert windows.lengths.tolist() == [1, 1, 1, 5, 1, 1]
    for item, length in enumerate(frames.lengths.tolist()):
        x, aligned = frames.values[item, :length], alignment.values[item, :length]
        torch.testing.assert_close(
            whole.vectors[item],
            ivector_by_the_equation(model, x, aligned, weights[item]),
            atol=1e-4,
            rtol=1e-4,
        )
        for window in range(windows.lengths[item]):
            part = slice(20 * window, 20 * window + 100)
            expected = ivector_by_the_equation(model, x[part], aligned[part], torch.ones(100))
            torch.testing.assert_close(windows.values[item, window], expected, atol=1e-4, rtol=1e-4)


def test_supervectors_are_scaled_map_means():
    data, _ = planted([50, 80])
    stage, (frames, alignment) = Supervector(context(*SPECS)), data.examples.inputs
    stage.fit(data)
    posteriors = (alignment.values[1, :, 2:] * (alignment.values[1, :, :2] == 0)).sum(1)
    prior, share = stage.background.means[0], posteriors.sum() / (posteriors.sum() + 16)
    adapted = share * (posteriors @ frames.values[1]) / posteriors.sum() + (1 - share) * prior
    expected = stage.background.weights[0].sqrt() * (adapted - prior) * stage.background.whiteners[0]
    torch.testing.assert_close(stage(frames, alignment).vectors[1, :DIM], expected)


def test_root_scaling_gives_rare_and_common_units_the_same_spread():
    """Frames that differ by chance alone: a unit's sum of N has the variance N, so N / (N + r) is left."""
    units = torch.tensor([0] * 3 + [1] * 99)
    alignment = torch.stack([units, torch.ones(len(units))], dim=1)
    frames = [torch.randn(len(units), DIM) + 5 * units[:, None] for _ in range(1000)]
    data = InMemory(sequences(frames), sequences([alignment] * len(frames)))
    stage = Supervector(context(Spec(DIM, 100), Spec(2, 100, 2)), scaling="root", relevance=1)
    stage.fit(data)
    variances = stage(*data.examples.inputs).vectors.view(-1, 2, DIM).var(0).mean(1)
    torch.testing.assert_close(variances, torch.tensor([3 / 4, 99 / 100]), atol=0.07, rtol=0)


def test_multinomial_gradients_and_hessian_equal_autograd():
    model, counts, latent = WeightModel(0.0), 9 * torch.rand(1, 6).double(), torch.randn(1, 3).double()
    model.start(torch.rand(6), torch.tensor([0, 0, 0, 1, 1, 2]), torch.randn(6, 3).double())

    def log_likelihood(z, subspace=model.subspace):
        logits = (model.log_background + subspace @ z).split([3, 2, 1])
        return counts[0] @ torch.cat([part.log_softmax(0) for part in logits])

    _, gradient, expected = model.evaluate(counts, latent)
    torch.testing.assert_close(gradient[0], jacobian(log_likelihood, latent[0]))
    torch.testing.assert_close(model.curvature(expected)[0], -hessian(log_likelihood, latent[0]))
    assert (model.diagonal_curvature(expected)[0] >= model.curvature(expected)[0].diagonal()).all()
    totals = model.new_totals()
    model.accumulate(totals, counts, latent)
    torch.testing.assert_close(
        totals["gradient"], jacobian(lambda t: log_likelihood(latent[0], t), model.subspace)
    )


@pytest.mark.parametrize("kind", ["full", "diagonal"])
def test_a_planted_multinomial_subspace_is_recovered(kind):
    # Mild, since the background is the mean of the weights, which is exact only for small shifts.
    truth = 0.3 * torch.randn(12, 2)
    counts = torch.distributions.Multinomial(300, logits=torch.randn(300, 2) @ truth.T).sample()
    stage = MultinomialSubspace(context(12), rank=2, passes=15, iterations=15, hessian=kind)
    objectives = run_em(stage, InMemory(vectors(counts)))
    assert objectives[-1] > objectives[1] > objectives[0]
    found = stage.model.subspace
    assert np.degrees(subspace_angles(found - found.mean(0), truth - truth.mean(0))).max() < 6


def test_the_joint_model_improves_on_its_acoustic_start_with_the_right_gradient():
    data, _ = planted([60] * 150)
    joint = JointSubspace(context(*SPECS, parents=[fitted(data)[0]]), passes=5, iterations=40)
    objectives = run_em(joint, data)
    assert objectives[-1] > objectives[1] > objectives[0] + 0.02
    zeroth, first = (part[:1] for part in joint.background.dense(*data.examples.inputs))
    precision, linear = joint.terms(zeroth, first)
    factor = torch.linalg.cholesky(precision)

    def log_posterior(z):
        weights = (joint.model.log_background + joint.model.subspace.double() @ z).log_softmax(0)
        return linear[0] @ z - z @ precision[0] @ z / 2 + zeroth[0].double() @ weights

    latent = torch.randn(1, RANK).double()
    torch.testing.assert_close(
        joint.local(zeroth.double(), factor, linear, latent)[1][0], jacobian(log_posterior, latent[0])
    )
    assert jacobian(log_posterior, joint.estimate(zeroth, factor, linear)[0][0]).abs().max() < 0.01


@pytest.mark.parametrize(
    ("weighting", "limits", "expected"), [("soft", (0.5, 1.5), [1, 0.5, 0]), ("hard", (0.5, 0.5), [1, 0, 0])]
)
def test_relevance_follows_the_entropy(weighting, limits, expected):
    scores = sequences(
        [torch.tensor([[0, -99, -99, -99], [0, 0, -99, -99], [0.0, 0, 0, 0]]), torch.zeros(3, 4)], rate=1
    )
    stage = Relevance(context(Spec(4, 1)), weighting=weighting, limits=limits)
    stage.fit(InMemory(scores))
    np.testing.assert_allclose(stage(scores).values[..., 0], [expected, [0, 0, 0]], atol=1e-5)
