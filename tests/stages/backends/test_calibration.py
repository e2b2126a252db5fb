import pytest
import torch
from builders import InMemory, context, vectors

from lid.evaluation.metrics import cavg_open_set
from lid.stages.backends.calibration import Calibration
from lid.stages.backends.open_set import OutOfSet
from lid.support.errors import LidError

COUNT, OFFSETS = 9000, torch.tensor([1.0, -2.0, 1.0])
METHODS = ["scale", "affine", "gaussian", "pairs"]


def honest(labels, strength=1.5, classes=3):
    """Exact log-likelihoods of unit Gaussians whose means lie ``strength`` along each axis."""
    return strength * (strength * torch.eye(classes)[labels] + torch.randn(len(labels), classes))


def draw():
    # Unbalanced, since calibration must leave the prior out.
    return torch.multinomial(torch.tensor([0.6, 0.25, 0.15]), COUNT, replacement=True), torch.tensor(
        [1.0, 3, 20]
    ).repeat(COUNT // 3)


def fitted(systems, seconds, labels, **settings):
    stage = Calibration(context(1, *(system.shape[1] for system in systems)), **settings)
    stage.fit_scores(systems, seconds, labels)
    return stage


def distance(stage, systems, seconds, truth):
    return float((stage.apply_scores(systems, seconds).softmax(1) - truth.softmax(1)).abs().mean())


@pytest.mark.parametrize("method", METHODS)
def test_planted_scales_and_offsets_of_two_systems_are_recovered(method):
    labels, seconds = draw()
    first, second = honest(labels), honest(labels, 1.0)
    systems = [4 * first + OFFSETS + 100 * torch.randn(COUNT, 1), second / 2]
    stage = fitted(systems, seconds, labels, method=method)
    assert distance(stage, systems, seconds, first + second) < 0.012
    if method == "scale":
        assert stage.notes["scales"] == pytest.approx([0.25, 2], rel=0.08)


@pytest.mark.parametrize(("method", "models"), [("affine", 3), ("gaussian", 3), ("gaussian", 6)])
def test_a_planted_mixing_is_undone(method, models):
    labels, seconds = draw()
    truth = honest(labels)
    systems = [(truth - truth.mean(1, keepdim=True)) @ (torch.eye(3, models) + 0.5 * torch.randn(3, models))]
    assert (
        distance(fitted(systems, seconds, labels, method=method, penalty=0.1), systems, seconds, truth)
        < 0.012
    )


@pytest.mark.parametrize(
    ("duration", "stretch"),
    [
        ("sqrt", torch.sqrt),
        ("log", lambda d: (100 * d).log()),
        ("saturating", lambda d: (d + 4) / d),
        ("bins", lambda d: 9 / d),
    ],
)
def test_a_planted_dependence_on_duration_is_recovered(duration, stretch):
    labels, seconds = draw()
    truth = honest(labels)
    systems = [truth * stretch(seconds)[:, None]]
    aware, plain = (
        distance(fitted(systems, seconds, labels, duration=kind), systems, seconds, truth)
        for kind in (duration, "none")
    )
    assert aware < min(0.015, plain)


def test_the_mean_is_the_mean():
    systems, seconds = [torch.randn(5, 3), torch.randn(5, 3)], torch.ones(5)
    assert (
        distance(
            fitted(systems, seconds, torch.zeros(5).long(), method="mean"), systems, seconds, sum(systems) / 2
        )
        < 1e-6
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_separable_dev_gives_finite_and_modest_scores(method):
    labels, seconds = torch.arange(12) % 3, torch.ones(12)
    systems = [50 * torch.eye(3)[labels]]
    scores = fitted(systems, seconds, labels, method=method).apply_scores(systems, seconds)
    assert scores.abs().max() < 20
    assert scores.argmax(1).equal(labels)


def test_a_small_or_broken_dev_is_refused():
    with pytest.raises(LidError, match=r"too small for 'affine'.*a, b, c"):
        fitted([torch.randn(3, 3)], torch.ones(3), torch.arange(3), method="affine")
    with pytest.raises(LidError, match="NaN"):
        fitted([torch.full((3, 3), torch.nan)], torch.ones(3), torch.arange(3))


@torch.no_grad()
def test_a_threshold_from_known_languages_lowers_the_open_set_cost():
    known, labels = "abcdef", torch.arange(2400) % 8
    scores = honest(labels, 3.0, 8)[:, :6]
    stage = OutOfSet(context(6, languages=known, parents=[Calibration(context(1, 6, languages=known))]))
    stage.fit(InMemory(vectors(scores[labels < 6]), language=[known[label] for label in labels[labels < 6]]))
    found, key = stage(vectors(scores)).vectors.numpy(), torch.where(labels < 6, labels, -1).numpy()
    assert cavg_open_set(found[:, :6], found[:, 6], key) < cavg_open_set(found[:, :6], None, key) - 0.003


@pytest.mark.parametrize("duration", ["none", "bins"])
def test_each_system_is_divided_by_its_own_function_of_the_duration(duration):
    labels, seconds = draw()
    truths = [honest(labels, 1.0) for _ in range(3)]
    frames = 100 * seconds[:, None]
    systems = [truths[0], truths[1] * frames.sqrt(), truths[2] * frames.log()]
    right, swapped = (
        distance(fitted(systems, seconds, labels, **settings), systems, seconds, sum(truths))
        for settings in (
            {"divisors": ("none", "sqrt", "log"), "duration": duration, "bins": (2.0,)},
            {"divisors": ("sqrt", "log", "none")},
        )
    )
    assert right < 0.012 < swapped / 3


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"divisors": ("log",)}, "1 entries for 2 systems"),
        ({"divisors": ("log",) * 2, "duration": "sqrt"}, "both"),
    ],
)
def test_divisors_that_do_not_fit_are_refused(settings, cause):
    with pytest.raises(LidError, match=cause):
        Calibration(context(1, 3, 3), **settings)
