import numpy as np
import pytest
import torch
from builders import InMemory, context, vectors
from scipy.special import log_softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from lid.core.registry import stage_class
from lid.stages.backends.gaussian import Gaussian, MmiGaussian
from lid.stages.backends.logistic import Logistic
from lid.stages.backends.svm import Svm
from lid.stages.backends.transforms import Lda, Nap, Wccn

RANDOM = np.random.default_rng(0)
LABELS = np.arange(600) % 3
POINTS = (1.5 * RANDOM.normal(size=(3, 5))[LABELS] + RANDOM.normal(size=(600, 5))) @ RANDOM.normal(
    size=(5, 5)
) + 3


@torch.no_grad()
def outputs(stage, labels=LABELS, **columns):
    stage.fit(InMemory(vectors(POINTS), labels=labels, **columns))
    return stage(vectors(POINTS)).vectors.numpy()


def test_gaussian_equals_scikit_learn():
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(POINTS, LABELS).predict_proba(POINTS)
    np.testing.assert_allclose(
        np.exp(log_softmax(outputs(Gaussian(context(5), shrinkage=0)), 1)), expected, atol=5e-3
    )


def test_gaussian_by_source_has_a_model_for_each_pair():
    columns = {"language": [*map(str, LABELS)], "source": ["x", "y"] * 300}
    assert outputs(Gaussian(context(5), by_source=True), **columns).shape == (600, 6)


def test_logistic_equals_scikit_learn():
    scaled = (POINTS - POINTS.mean(0)) / (POINTS - POINTS.mean(0)).std()
    expected = LogisticRegression(C=1 / (0.1 * 600), tol=1e-9).fit(scaled, LABELS).predict_log_proba(scaled)
    np.testing.assert_allclose(log_softmax(outputs(Logistic(context(5))), 1), expected, atol=2e-3)


def test_the_rbf_svm_equals_scikit_learn_and_its_approximation_agrees():
    exact = outputs(Svm(context(5)))
    machine = SVC(gamma=1 / POINTS.var(0).sum(), class_weight="balanced").fit(POINTS, LABELS == 1)
    np.testing.assert_allclose(exact[:, 1], machine.decision_function(POINTS), atol=5e-3)
    approximate = Svm(context(5), exact_items=100, landmarks=80)
    assert (outputs(approximate).argmax(1) == exact.argmax(1)).mean() > 0.93
    assert len(approximate.support) == 80


@pytest.mark.parametrize(
    ("kind", "settings"),
    [("svm", {}), ("svm", {"kernel": "linear"}), ("gaussian", {}), ("mmi", {}), ("logistic", {})],
)
def test_two_languages(kind, settings):
    labels = (POINTS[:, 0] > np.median(POINTS[:, 0])).astype(int)
    assert (
        outputs(stage_class(kind)(context(5, languages="ab"), **settings), labels).argmax(1) == labels
    ).mean() > 0.85


def test_wccn_whitens_and_lda_spans_scikit_learns_space():
    whitened = outputs(Wccn(context(5), shrinkage=0, length_norm=False))
    np.testing.assert_allclose(
        np.mean([np.cov(whitened[k::3].T, bias=True) for k in range(3)], 0), np.eye(5), atol=5e-3
    )
    expected, found = (
        LinearDiscriminantAnalysis().fit_transform(POINTS, LABELS),
        outputs(Lda(context(5), shrinkage=0)),
    )
    assert all(abs(np.corrcoef(a, b)[0, 1]) > 0.999 for a, b in zip(expected.T, found.T))


def test_nap_removes_the_largest_within_class_direction():
    within = POINTS - np.array([POINTS[k::3].mean(0) for k in range(3)])[LABELS]
    assert (
        np.abs(outputs(Nap(context(5), rank=1)) @ np.linalg.svd(within, full_matrices=False)[2][0]).max()
        < 1e-3
    )


@pytest.mark.parametrize("start", ["ml", "bayesian", "single-cut"])
def test_each_mmi_stage_raises_the_objective(start):
    stage = MmiGaussian(context(5), start=start)
    outputs(stage)
    first, scaled, moved = stage.notes["mmi_objective"]
    assert first < scaled < moved
