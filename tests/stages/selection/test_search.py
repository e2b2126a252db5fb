from types import SimpleNamespace

import numpy as np
import pytest
import torch
from builders import InMemory, context, vectors
from sklearn.linear_model import LogisticRegression

from lid.core.stage import Spec
from lid.corpora.splits import GROUP
from lid.numerics.moments import Moments
from lid.numerics.optimise import cross_entropy
from lid.stages.selection import stage as stage_module
from lid.stages.selection.probes import Fitter, Part, Probe
from lid.stages.selection.stage import ProbeSearch
from lid.support.errors import LidError

PARTS = (Part("mean", 1, 0, 30), Part("mean", 3, 60, 30))
LAYERS, WIDTH = 4, 12


def fitted(back_end, ridge):
    """More features than clips. Gives the held-out scores, and the standardised clips that they came from."""
    labels = torch.arange(60) % 3
    values = (torch.randn(60, 90) + torch.randn(3, 90)[labels] / 2) * torch.rand(90).add(0.5) + 5
    rows = torch.arange(60) < 44
    fitter = Fitter(values, labels, rows)
    probe = Probe(PARTS, back_end, ridge)
    scores = fitter.held_out_scores(probe)
    weight, bias = fitter.weights(probe)
    torch.testing.assert_close(values[~rows] @ weight + bias, scores, atol=2e-2, rtol=1e-3)
    used = torch.cat([values[:, part.features] for part in PARTS], dim=1).double()
    moments = Moments([(used[rows], labels[rows])], 3)
    standard = (used - moments.mean) / (60 * moments.within.diagonal()).sqrt()
    return scores.double(), standard[rows], labels[rows], standard[~rows]


def test_the_dual_lda_is_the_gaussian_classifier():
    scores, train, labels, test = fitted("lda", 0.3)
    moments = Moments([(train, labels)], 3)
    covariance = moments.within + 0.3 / 60 * torch.eye(60)
    expected = torch.distributions.MultivariateNormal(moments.means, covariance).log_prob(test[:, None])
    torch.testing.assert_close(scores.log_softmax(1), expected.log_softmax(1), atol=1e-2, rtol=1e-3)


def test_the_dual_logistic_regression_is_scikit_learns():
    scores, train, labels, test = fitted("logistic", 0.3)
    model = LogisticRegression(C=60 / 0.3 / 44, class_weight="balanced", tol=1e-8, max_iter=999)
    np.testing.assert_allclose(scores.softmax(1), model.fit(train, labels).predict_proba(test), atol=5e-3)


def test_a_probe_names_its_parts():
    parts = [Part(name, layer, 0, 1) for layer in (3, 5, 6, 7) for name in ("mean", "deviation")]
    probe = Probe((*parts, Part("decoder state", 0, 0, 1)), "lda", 0.1)
    assert str(probe) == "mean and deviation of layers 3, 5-7, with decoder state; lda, ridge 0.1"


def planted(speakers, strength):
    """Three clips a speaker, much alike. Only the deviation of layer 3 tells the classes apart."""
    labels = (torch.arange(speakers) % 3).repeat_interleave(3)
    values = torch.randn(speakers, LAYERS, 2, WIDTH).repeat_interleave(3, dim=0)
    values += 0.3 * torch.randn_like(values)
    values[:, 2, 1, :3] += strength * torch.eye(3)[labels]
    batch = vectors(values.flatten(1))
    columns = {GROUP: [str(clip // 3) for clip in range(len(labels))], "language": labels.tolist()}
    return InMemory(batch, batch, labels=labels, **columns)


def searched(data, **settings):
    encoder = SimpleNamespace(specs={"pooled": Spec(WIDTH)})
    stage = ProbeSearch(context(1, LAYERS * 2 * WIDTH, parents=[encoder]), **settings)
    with torch.no_grad():
        stage.fit(data)
    return stage


def test_the_planted_layer_is_found_and_new_speakers_get_calibrated_scores(monkeypatch):
    monkeypatch.setattr(stage_module, "_SEARCH_CLIPS", 100)  # takes the path of a large corpus too
    stage = searched(planted(120, 2.0), back_ends=("lda",))
    selection = stage.notes["selection"]
    assert selection["members"][0]["name"].startswith("deviation of layer 3;")
    assert np.argmax(selection["layers"]["deviation"]) == 2
    new = planted(900, 2.0).examples
    scores = stage(*new.inputs).vectors
    assert (scores.argmax(1) == new.labels).double().mean() > 0.8
    least = min(cross_entropy(scale * scores, new.labels) for scale in np.linspace(0.3, 3, 28))
    assert cross_entropy(scores, new.labels) < least + 0.02


def test_small_classes_and_many_features_leave_the_calibration_true():
    """Probes are biased against a small class, by an amount that changes with the number of clips."""

    def drawn(sizes):
        labels = torch.arange(3).repeat_interleave(torch.tensor(sizes))
        values = torch.randn(len(labels), 2 * 1500)
        values[:, :3] += 4 * torch.eye(3)[labels]
        columns = {GROUP: [*map(str, range(len(labels)))], "language": labels.tolist()}
        return InMemory(vectors(values), vectors(values), labels=labels, **columns)

    encoder = SimpleNamespace(specs={"pooled": Spec(1500)})
    stage = ProbeSearch(context(1, 3000, parents=[encoder]), poolings=("mean",), back_ends=("lda",))
    stage.fit(drawn([120, 60, 20]))
    new = drawn([200, 200, 200]).examples
    chosen = stage(*new.inputs).vectors.argmax(1)
    assert (chosen == new.labels).double().mean() > 0.8
    assert torch.bincount(chosen).max() < 240


def test_knowing_the_speakers_earns_nothing():
    selection = searched(planted(60, 0.0), back_ends=("lda",)).notes["selection"]
    assert selection["accuracy"] < 0.6


def test_a_class_with_one_speaker_is_refused():
    with pytest.raises(LidError, match="c: too few speakers"):
        searched(planted(5, 1.0))
