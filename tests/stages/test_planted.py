"""Tasks that a stage solves only if it learns. Each is judged on examples that it was not fitted on."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import InMemory, context, sequences, vectors
from scipy.stats import multivariate_normal

from lid.core.registry import stage_class
from lid.core.stage import MAIN, Spec
from lid.stages.backends import gaussian
from lid.stages.networks.classifier import ClassifierRecipe
from lid.stages.networks.tdnn import SegmentXVectors
from lid.stages.phonetics import recogniser
from lid.support.errors import LidError

RATE = 10
FRAMES = Spec(4, RATE)
SIZES = {
    "blstm": {"width": 8, "layers": 1, "attention": 8, "dense": 16},
    "hgru": {"widths": (8, 8, 8), "attention": 8, "dense": 16},
    "dnn_attention": {"width": 16, "layers": 1, "splice": 1, "attention": 8},
    "lstm": {"width": 8, "layers": 1},
    "xvector": {"width": 12, "pooled": 12, "dim": 12},
}


def network(kind, spec=FRAMES, **settings):
    return stage_class(kind)(context(spec), dropout=0, **SIZES[kind], **settings)


def trained(stage, task, steps=60, rate=0.02):
    """``task`` draws a fresh batch of inputs and its labels."""

    def draw():
        *inputs, labels = task()
        return InMemory(*inputs, labels=labels)

    with torch.no_grad():
        stage.start(draw())
    optimiser = torch.optim.Adam(stage.train().parameters(), rate)
    for _ in range(steps):
        optimiser.zero_grad()
        stage.loss(draw().examples).value.backward()
        optimiser.step()
    return stage.eval()


@torch.no_grad()
def accuracy(stage, inputs, labels):
    return float((stage.run(inputs)[MAIN].vectors.argmax(1) == labels).float().mean())


def rhythm(count=32, frames=12):
    """A point circles one way, circles the other, or stands still: all languages have the same frames."""
    labels = torch.randint(3, (count,))
    angles = 2 * torch.pi * torch.rand(count, 1) + (labels[:, None] - 1) * torch.arange(frames) * torch.pi / 2
    values = torch.stack([angles.cos(), angles.sin()], dim=2).repeat(1, 1, 2)
    return sequences(values + 0.1 * torch.randn_like(values), RATE), labels


def needle(count=32, seconds=16, decoy=False):
    """Each second shows a language, but only the one marked second shows the true one.

    The others show any language, or as a ``decoy`` all the same one, which is the true one by chance alone.
    """
    labels = torch.randint(3, (count,))
    marked = torch.arange(seconds) == torch.randint(seconds, (count, 1))
    shown = torch.where(marked, labels[:, None], torch.randint(3, (count, 1 if decoy else seconds)))
    values = torch.cat([torch.eye(3)[shown], marked[..., None]], dim=2)
    return sequences(values + 0.1 * torch.randn_like(values), rate=1), labels


@pytest.mark.parametrize("kind", SIZES)
def test_a_sequence_model_learns_what_no_single_frame_shows(kind):
    stage = network(kind)
    before = {name: value.clone() for name, value in stage.named_parameters()}
    assert accuracy(trained(stage, rhythm), *rhythm(200)) > 0.9
    # A random recurrent layer under a trained head would go a long way too.
    assert [name for name, value in stage.named_parameters() if value.equal(before[name])] == []


@pytest.mark.parametrize("kind", ["blstm", "hgru", "dnn_attention"])
def test_attention_finds_one_second_in_two_minutes_and_the_mean_does_not(kind):
    attentive = trained(network(kind, Spec(4, 1)), needle, steps=80)
    control = trained(network(kind, Spec(4, 1), pooling="mean"), needle, steps=80)
    minutes = needle(100, seconds=120, decoy=True)
    assert accuracy(attentive, *minutes) > 0.9
    assert accuracy(control, *minutes) < 0.8  # above chance, since a recurrent layer can carry the mark along


def test_joint_training_teaches_the_tdnn_and_the_blstm():
    tdnn = network("xvector")
    segments = SegmentXVectors(context(FRAMES, parents=[tdnn]))
    blstm = stage_class("blstm")(context(segments.specs[MAIN]), dropout=0, **SIZES["blstm"])
    joint = stage_class("xvector_blstm")(context(FRAMES, parents=[tdnn, segments, blstm]))
    assert accuracy(trained(joint, rhythm, rate=0.01), *rhythm(200)) > 0.9
    for own, start in ((joint.extractor, tdnn.extractor), (joint.blstm, blstm.blstm)):
        assert not any(a.equal(b) for a, b in zip(own.parameters(), start.parameters()))


def quadrants(count=128):
    """Four languages, of which the first two and the last two form clusters that no line divides."""
    points = torch.randn(count, 2)
    points += 0.3 * points.sign()
    return vectors(points), 2 * (points.prod(1) > 0) + (points[:, 0] > 0)


@pytest.mark.parametrize("kind", ["feed_forward", "transfer_dnn"])
def test_a_dense_network_learns_what_no_line_divides(kind):
    def clusters():
        points, labels = quadrants()
        return points, labels // 2

    stage = stage_class(kind)(context(2, languages="ab"), hidden=(16, 16), dropout=0)
    assert accuracy(trained(stage, clusters), *clusters()) > 0.95


@pytest.mark.parametrize(("weight", "learns_languages"), [(0.5, True), (1.0, False)])
def test_the_transfer_network_learns_the_clusters_by_their_share_of_the_loss(weight, learns_languages):
    place = replace(context(2, languages="abcd"), clusters=tuple("xxyy"))
    stage = stage_class("transfer_dnn")(place, hidden=(16, 16), dropout=0, cluster_weight=weight)
    points, labels = quadrants(400)
    assert (accuracy(trained(stage, quadrants), points, labels) > 0.95) == learns_languages
    guesses = stage.cluster_head(stage.shared(stage.standardise(points).vectors)).argmax(1)
    assert (guesses == labels // 2).float().mean() > 0.95


def test_each_duration_head_learns_its_own_clips():
    def opposed(count=32):
        """Long clips have other labels than short ones with the same content."""
        points = torch.randn(count, 2)
        points += points.sign()
        seconds = torch.where(torch.rand(count) < 0.5, 2.0, 9.0)
        return replace(vectors(points), seconds=seconds), ((points[:, 0] > 0) ^ (seconds > 4)).long()

    recipe = ClassifierRecipe(head_boundary=4)
    stage = stage_class("feed_forward")(context(2, languages="ab"), hidden=(8,), dropout=0, recipe=recipe)
    assert accuracy(trained(stage, opposed), *opposed(200)) > 0.95


@pytest.mark.parametrize("weighting", ["soft", "hard"])
@torch.no_grad()
def test_the_chosen_entropy_limits_leave_out_the_windows_that_mislead(weighting):
    def windows(count=150):
        """Two windows in ten are sure and right. The others all lean towards one wrong language."""
        labels = torch.randint(4, (count,))
        scores = 1.5 * torch.eye(4)[(labels + 1) % 4, None].repeat(1, 10, 1)
        scores[:, :2] = 4 * torch.eye(4)[labels, None]
        return sequences(scores + 0.2 * torch.randn_like(scores), rate=1), labels

    stage = stage_class("relevance")(context(Spec(4, 1), languages="abcd"), weighting=weighting)
    scores, labels = windows()
    stage.fit(InMemory(scores, labels=labels))
    scores, labels = windows()
    assert (scores.mean().argmax(1) == labels).float().mean() < 0.1
    assert ((stage(scores).values * scores.values).sum(1).argmax(1) == labels).float().mean() > 0.7


@pytest.mark.parametrize("start", ["ml", "bayesian", "single-cut"])
@torch.no_grad()
def test_mmi_starts_from_the_posterior_of_each_languages_mean(start, monkeypatch):
    monkeypatch.setattr(gaussian, "minimise", lambda loss, parameters: None)
    labels = torch.tensor([0] * 2 + [1] * 5 + [2] * 40)
    points = torch.randn(len(labels), 2) + torch.tensor([[1.0, 0], [0, 1], [-1, 0]])[labels]
    stage = gaussian.MmiGaussian(context(2), start=start, shrinkage=0)
    stage.fit(InMemory(vectors(points), labels=labels))
    projected = ((points - stage.centre) @ stage.projection).numpy()
    means = np.array([projected[labels == language].mean(0) for language in range(3)])
    prior = np.diag(means.var(0))
    expected = []
    for mean, count in zip(means, labels.bincount().tolist()):
        cuts = {"ml": 1e9, "bayesian": count, "single-cut": 1}[start]
        posterior = np.linalg.inv(np.linalg.inv(prior) + cuts * np.eye(2))
        expected.append(
            multivariate_normal(posterior @ (cuts * mean), np.eye(2) + posterior).logpdf(projected)
        )
    found = stage(vectors(points)).vectors.numpy() - np.log(2 * np.pi)
    np.testing.assert_allclose(found, np.transpose(expected), atol=1e-3)


@torch.no_grad()
def test_cosine_scoring_learns_each_languages_direction():
    def rays(count=150):
        labels = torch.randint(3, (count,))
        directions = torch.tensor([[0.0, 9], [1, 0], [-1, -1]])[labels] + 0.1 * torch.randn(count, 2)
        return vectors(directions * torch.rand(count, 1).mul(4).exp()), labels

    stage = stage_class("cosine")(context(2))
    points, labels = rays()
    stage.fit(InMemory(points, labels=labels))
    assert accuracy(stage, *rays()) > 0.97


@pytest.mark.parametrize(
    ("kind", "settings", "kept"),
    [("pca", {}, 0), ("projection", {"method": "pca"}, 0), ("projection", {"method": "discriminant"}, 3)],
)
@torch.no_grad()
def test_a_projection_keeps_the_planted_direction(kind, settings, kept):
    """The first feature varies most, and only the last tells the languages apart."""
    labels = torch.arange(200) % 2
    values = torch.randn(200, 20, 4) * torch.tensor([6.0, 1, 1, 1])
    values[..., 3] += 2 * labels[:, None]
    frames = sequences(values, RATE)
    stage = stage_class(kind)(context(FRAMES, languages="ab"), dim=1, **settings)
    stage.fit(InMemory(frames, labels=labels))
    assert abs(np.corrcoef(stage(frames).values.flatten(), values[..., kept].flatten())[0, 1]) > 0.97


def test_a_projection_does_not_magnify_the_rounding_of_normalised_frames():
    values = torch.nn.functional.layer_norm(torch.randn(50, 20, 4), [4])
    stored = sequences(values.half().float(), RATE)
    stage = stage_class("projection")(context(FRAMES, languages="ab"), dim=4, method="pca")
    stage.fit(InMemory(stored, labels=torch.arange(50) % 2))
    torch.testing.assert_close(stage(stored).values, stage(sequences(values, RATE)).values, atol=0.01, rtol=0)


def test_the_neural_detector_learns_its_teacher():
    def talk(count=8):
        speech = (torch.rand(count, 6) < 0.5).index_fill(1, torch.tensor(0), True)
        speech = speech.index_fill(1, torch.tensor(5), False).repeat_interleave(30, dim=1)[..., None].float()
        return sequences(8 * speech + torch.randn(count, 180, 8)), sequences(speech), None

    stage = stage_class("neural_detector")(context(Spec(8, 100)), width=8, margin=0)
    mels, speech, _ = talk(20)
    assert trained(stage, talk, 40)(mels).values.eq(speech.values).float().mean() > 0.95


def test_the_phone_recogniser_learns_to_transcribe(monkeypatch):
    def utterances(count):
        """Four phones each: three frames that show the phone, then a silent one."""
        phones = torch.randint(3, (count, 4))
        units = torch.stack([phones, phones, phones, torch.full_like(phones, 3)], dim=2).flatten(1)
        values = torch.eye(4)[units] + 0.1 * torch.randn(count, 16, 4)
        data = InMemory(sequences(values, 50))
        data.spoken = [["abc"[phone] for phone in row] for row in phones]
        data.keep = lambda items: None
        return data

    monkeypatch.setattr(recogniser, "transcribe", lambda data: (data.spoken, {}))
    stage = recogniser.PhoneRecogniser(context(Spec(4, 50)), phones=3, width=16, layers=2, dropout=0)
    data = utterances(32)
    data.dev = utterances(32)
    stage.start(data)
    optimiser = torch.optim.Adam(stage.parameters(), 0.01)
    for _ in range(80):
        optimiser.zero_grad()
        stage.loss(data.examples).value.backward()
        optimiser.step()
    dev = stage.eval().loss(data.dev.examples)
    assert dev.sums["phone_error_rate"] / dev.count < 0.05


@torch.no_grad()
def test_the_speech_gate_learns_to_stop_noise():
    def sounds(centre):
        return vectors(torch.randn(300, 3) + torch.tensor([centre, 5.0, 0]))

    data = InMemory(sounds(3))
    data.dev = InMemory(sounds(3))
    data.noise = InMemory(sounds(-3))
    stage = stage_class("speech_gate")(context(3, Spec(1, 100)), miss=0.01)
    stage.fit(data)
    heard = sequences(torch.ones(300, 5, 1))
    assert (stage(sounds(3), heard).seconds > 0).float().mean() > 0.95
    assert (stage(sounds(-3), heard).seconds > 0).float().mean() < 0.05


def heard_for(seconds, centre):
    """The gate's inputs: 300 vectors about ``centre``, and the detector's decisions."""
    decisions = sequences(torch.ones(300, round(seconds * RATE), 1), RATE)
    return vectors(torch.randn(300, 3) + torch.tensor([centre, 5.0, 0])), decisions


def short_and_long(short_centre, long_centre):
    short, long = InMemory(*heard_for(1, short_centre)), InMemory(*heard_for(3, long_centre))
    short.batches = lambda limit: iter([short.examples, long.examples])
    return short


@torch.no_grad()
def test_a_gate_for_short_clips_neither_learns_from_long_ones_nor_stops_them():
    data = short_and_long(3, -9)  # together, no line would part the speech from the noise
    data.dev = short_and_long(3, -9)
    data.noise = short_and_long(-3, 9)
    stage = stage_class("speech_gate")(context(3, Spec(1, RATE)), miss=0.01, max_seconds=2)
    stage.fit(data)

    def passed(seconds, centre):
        return (stage(*heard_for(seconds, centre)).seconds > 0).float().mean()

    assert passed(1, 3) > 0.95
    assert passed(1, -3) < 0.05
    assert passed(3, -3) == 1


def test_a_gate_with_no_noise_to_learn_from_says_so():
    data = InMemory(*heard_for(1, 3))
    data.noise = InMemory(*heard_for(3, -3))
    stage = stage_class("speech_gate")(context(3, Spec(1, RATE)), max_seconds=2)
    with pytest.raises(LidError, match="no cut of the noise"):
        stage.fit(data)
