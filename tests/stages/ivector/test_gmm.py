import numpy as np
import pytest
import torch
from builders import InMemory, context, run_em, sequences
from sklearn.mixture import GaussianMixture

from lid.core.stage import Spec
from lid.stages.ivector.gmm import Ubm

CENTRES = torch.tensor([[0.0, 0, 0], [6, 0, 1], [0, 7, -3]]) + 100


@pytest.fixture
def data():
    mixing = torch.tensor([[1, 0.5, 0], [0, 1, 0], [0, 0, 0.7]])
    return InMemory(
        sequences([CENTRES[torch.randint(3, (n,))] + torch.randn(n, 3) @ mixing for n in (900, 1500, 600)])
    )


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_em_never_falls_and_recovers_planted_means(covariance, data):
    ubm = Ubm(context(Spec(3, 100)), components=3, covariance=covariance, passes=30)
    assert np.diff(run_em(ubm, data)).min() > -1e-5
    assert torch.cdist(CENTRES, ubm.means * ubm.scale + ubm.centre).amin(1).max() < 0.2


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_one_pass_and_the_alignment_equal_scikit_learn(covariance, data):
    ubm, frames = (
        Ubm(context(Spec(3, 100)), components=4, covariance=covariance, min_posterior=0),
        data.examples.inputs[0],
    )
    ubm.start(data)
    points = ((frames.values[frames.mask] - ubm.centre) / ubm.scale).double().numpy()
    precisions = ubm.covariances.double().inverse() if covariance == "full" else 1 / ubm.covariances.double()
    start = {
        "weights_init": (ubm.weights.double() / ubm.weights.double().sum()).numpy(),
        "means_init": ubm.means.double().numpy(),
    }
    with pytest.warns(match="converge"):
        reference = GaussianMixture(
            4,
            covariance_type=covariance[:4],
            max_iter=1,
            reg_covar=0,
            precisions_init=precisions.numpy(),
            **start,
        ).fit(points)
    totals = ubm.new_totals()
    ubm.accumulate(totals, frames)
    assert ubm.update(totals) + float(ubm.scale.log().sum()) == pytest.approx(
        reference.lower_bound_, abs=1e-4
    )
    for name in ("weights", "means", "covariances"):
        np.testing.assert_allclose(getattr(ubm, name), getattr(reference, f"{name}_"), atol=1e-4)
    units, posteriors = ubm(frames).values[frames.mask].chunk(2, dim=1)
    np.testing.assert_allclose(
        torch.zeros_like(posteriors).scatter(1, units.long(), posteriors),
        reference.predict_proba(points),
        atol=2e-3,
    )


def test_constant_frames_stay_finite():
    assert np.isfinite(
        run_em(Ubm(context(Spec(2, 100)), components=4), InMemory(sequences([torch.ones(50, 2)])))
    ).all()
