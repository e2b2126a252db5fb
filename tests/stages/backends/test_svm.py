import numpy as np
import pytest
import torch
from builders import InMemory, context, vectors
from sklearn.svm import SVC, LinearSVC

from lid.stages.backends.svm import Svm

RANDOM = np.random.default_rng(0)
LABELS = np.arange(240) % 3
SOURCES = np.where((LABELS < 2) & (np.arange(240) % 2 == 1), "video", "phone")  # the last language has one
POINTS = 2 * RANDOM.normal(size=(3, 4))[LABELS] + (SOURCES == "video")[:, None] + RANDOM.normal(size=(240, 4))
MODELS = [(0, "phone"), (0, "video"), (1, "phone"), (1, "video"), (2, "phone")]


@torch.no_grad()
def by_source(**settings):
    stage = Svm(context(4), by_source=True, **settings)
    stage.fit(InMemory(vectors(POINTS), labels=LABELS, source=SOURCES.tolist()))
    assert stage.specs[""].dim == len(MODELS)
    return stage(vectors(POINTS)).vectors.numpy()


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_a_machine_for_each_source_ignores_its_languages_other_sources(kernel):
    scaled = (POINTS - POINTS.mean(0)) / np.sqrt(POINTS.var(0).sum())
    found = by_source(kernel=kernel)
    for column, (language, source) in enumerate(MODELS):
        positive = scaled[(language == LABELS) & (source == SOURCES)]
        negative = scaled[language != LABELS]
        machine = LinearSVC() if kernel == "linear" else SVC(gamma=1)
        machine.set_params(class_weight="balanced")
        machine.fit(np.vstack([positive, negative]), [1] * len(positive) + [0] * len(negative))
        np.testing.assert_allclose(found[:, column], machine.decision_function(scaled), atol=1e-2)


def test_the_approximate_machines_by_source_find_the_languages():
    best = by_source(exact_items=50, landmarks=40).argmax(1)
    assert (np.array([language for language, _ in MODELS])[best] == LABELS).mean() > 0.85
