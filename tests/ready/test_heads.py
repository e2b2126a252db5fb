import math
from functools import partial
from itertools import combinations

import pytest
import torch
from builders import InMemory, context, vectors

from lid.core.batch import Batch
from lid.ready import head as ready
from lid.ready import prototypes
from lid.ready.flat_head import WhisperWithHead
from lid.ready.head import ReadyHead
from lid.ready.prototypes import source_spread
from lid.ready.taught import TaughtLanguage
from lid.ready.unknown import UnknownLanguage
from lid.stages.backends.open_set import out_of_set_ratios, with_out_of_set

CODES = list("abcdez")
CLASSES = "abcdex"
LABELS = torch.arange(6).repeat(100)
# a is met only in the first source, x only in the second, and the others in both.
SOURCES = torch.where(LABELS % 5 == 0, LABELS // 5, torch.arange(600) // 300)


@pytest.fixture(autouse=True)
def _codes(monkeypatch):
    monkeypatch.setattr(prototypes, "whisper_codes", lambda _: CODES)


def test_the_spread_between_sources_equals_a_loop_over_pairs():
    points, labels, sources = torch.randn(200, 4), torch.randint(3, (200,)), torch.randint(3, (200,))
    sources[labels == 2] = 0
    gaps = [
        points[(labels == label) & (sources == a)].mean(0)
        - points[(labels == label) & (sources == b)].mean(0)
        for label in (0, 1)
        for a, b in combinations(range(3), 2)
    ]
    torch.testing.assert_close(source_spread(points, labels, sources), sum(g.outer(g) for g in gaps) / 6)
    assert not source_spread(points, labels, torch.zeros_like(sources)).any()


def planted(labels, sources, seconds=5.0, lead=6.0, spread=0.3):
    """Whisper knows a to e and z, takes x for a, and is lost on label 6. The last feature is the source."""
    seconds = torch.ones(len(labels)) * seconds
    speech = vectors(torch.ones(len(labels), 1))
    known = (labels < 6)[:, None]
    logits = lead * known * torch.eye(6)[labels % 5] + torch.randn(len(labels), 6)
    points = torch.cat([1.5 * torch.eye(7)[labels], 6.0 * sources[:, None]], 1)
    points = points + spread * torch.randn_like(points)
    return Batch(speech.values, speech.lengths, speech.times, seconds), vectors(logits), vectors(points)


def data_of(*inputs):
    return InMemory(*inputs, labels=LABELS, source=[*map(str, SOURCES.tolist())])


def fitted(kind, inputs):
    head = kind(context(1, 6, 8, languages=CLASSES))
    with torch.no_grad():
        head.fit(data_of(*inputs))
    return head


@pytest.mark.parametrize("kind", [WhisperWithHead, ReadyHead])
def test_the_head_adds_a_language_and_does_not_take_a_source_for_one(kind):
    head = fitted(kind, planted(LABELS, SOURCES))
    assert head.columns == tuple("abcdexz")
    assert (head(*planted(LABELS, 1 - SOURCES)).vectors.argmax(1) == LABELS).float().mean() > 0.95


def test_only_an_added_language_has_a_margin_and_one_with_no_clips_keeps_whispers_share():
    head = fitted(
        partial(ReadyHead, margin=1.5, neighbour_margin=2, population_weight=0), planted(LABELS, SOURCES)
    )
    assert head.language_prior.tolist() == pytest.approx([0] * 5 + [-3.5, 0], abs=0.1)
    head.weights[:2] = 0  # a scale of one
    inputs = planted(LABELS, SOURCES, lead=1.0)
    among_whispers = head(*inputs).vectors[:, ~head.added].softmax(1)
    torch.testing.assert_close(among_whispers[:, -1], inputs[1].vectors.softmax(1)[:, -1], atol=1e-4, rtol=0)


def test_a_probability_means_the_same_at_any_duration():
    def clips(seconds):
        """Whisper's logits are equally sharp at both lengths, but mean less at one second."""
        speech, _, points = planted(LABELS, SOURCES, seconds, spread=5.0)
        lead = torch.where(speech.seconds > 2, 2.5, 0.8)[:, None]
        return speech, vectors(3 * (lead * torch.eye(6)[LABELS % 5] + torch.randn(600, 6))), points

    head = fitted(ReadyHead, clips(torch.where(torch.rand(600) < 0.5, 1.0, 8.0)))
    for seconds in (1.0, 8.0):
        posteriors = (head(*clips(seconds)).vectors + head.language_prior).softmax(1)[LABELS < 5]
        accuracy = (posteriors.argmax(1) == LABELS[LABELS < 5]).float().mean()
        assert posteriors.amax(1).mean().item() == pytest.approx(accuracy.item(), abs=0.08)


@torch.no_grad()
def test_a_strange_language_is_unknown_until_it_is_taught_and_the_other_scores_stay():
    inputs = planted(LABELS, SOURCES)
    head = fitted(ReadyHead, inputs)
    unknown = UnknownLanguage(context(7, 1, 6, 8, languages=CLASSES, parents=[head]))
    unknown.fit(data_of(head(*inputs), *inputs))

    def heard(labels):
        clips = planted(labels, torch.zeros_like(labels))
        return unknown(head(*clips), *clips)

    def is_unknown(scores):
        likelihoods = scores.double().exp()
        return unknown.prior * likelihoods[:, -1] > (1 - unknown.prior) * likelihoods[:, :-1].mean(1)

    usual, strange = heard(LABELS[LABELS < 5]), heard(torch.full((200,), 6))
    assert is_unknown(usual[""].vectors).float().mean() < 0.05
    assert is_unknown(strange[""].vectors).float().mean() > 0.7

    taught = TaughtLanguage(context(8, 9, parents=[unknown]), language="q")
    left_out = taught.teach(heard(torch.full((10,), 6))["point"].vectors, unknown.landmarks)
    assert taught.columns[-2:] == ("q", "oos")
    assert (left_out > 0).sum() >= 8
    new, old = (taught(clips[""], clips["point"]).vectors for clips in (strange, usual))
    assert ((new[:, :-1].argmax(1) == 7) & ~is_unknown(new)).float().mean() > 0.85
    assert (old[:, :-1].argmax(1) == 7).float().mean() < 0.01
    assert torch.equal(old[:, :7], usual[""].vectors[:, :7])


def test_an_added_languages_prior_follows_its_speakers(monkeypatch):
    priors = []
    for count in (1e3, 1e6, 5e6, None, 1e9):
        monkeypatch.setattr(ready, "speakers", lambda _, count=count: count)
        head = fitted(
            partial(ReadyHead, margin=0, neighbour_margin=0, population_weight=1), planted(LABELS, SOURCES)
        )
        assert not head.language_prior[~head.added].any()
        priors.append(head.language_prior[head.added].exp().item())
    assert priors == pytest.approx([0.02, 0.2, 1, 1, 2])


@torch.no_grad()
def test_doubt_between_neighbours_is_not_ignorance():
    inputs = planted(LABELS, SOURCES)
    head = fitted(ReadyHead, inputs)
    unknown = UnknownLanguage(
        context(7, 1, 6, 8, languages=CLASSES, parents=[head]), doubt="likeliest", neighbours=2
    )
    unknown.fit(data_of(head(*inputs), *inputs))
    sure, split, lost = torch.tensor([[12.0, 0, 0, 0, 0, 0, 0], [12, 12, 0, 0, 0, 0, 0], [0] * 7])
    scores = unknown(vectors(torch.stack([sure, split, lost])), *planted(LABELS[:3], SOURCES[:3]))[""].vectors
    ratios = scores[:, -1] - scores[:, :-1].logsumexp(1) + math.log(7)
    assert ratios[1] <= ratios[0] < ratios[2]


def test_an_added_language_that_clearly_fits_is_not_unknown():
    inputs = planted(LABELS, SOURCES)
    head = fitted(ReadyHead, inputs)
    unknown = UnknownLanguage(context(7, 1, 6, 8, languages=CLASSES, parents=[head]), sure_cosine=0.7)
    unknown.fit(data_of(head(*inputs), *inputs))
    unknown.weights = torch.tensor([0.0, 0, 0, 3])  # every clip seems unknown
    # Clips of the added x, of Whisper's a, and of a again that the head takes for x.
    clips = planted(torch.tensor([5, 0, 0]), torch.tensor([1, 0, 0]))
    likeliest = vectors(20 * torch.eye(7)[[*map(head.columns.index, "xax")]])

    def ratios():
        scores = unknown(likeliest, *clips)[""].vectors
        return (scores[:, -1] - scores[:, :-1].logsumexp(1) + math.log(7)).tolist()

    assert ratios() == pytest.approx([-1, 3, 3], abs=1e-4)
    unknown.sure_cosine = None
    assert ratios() == pytest.approx([3, 3, 3], abs=1e-4)


@torch.no_grad()
def test_doubt_means_an_unknown_language_only_after_enough_speech():
    inputs = planted(LABELS, SOURCES)
    head = fitted(ReadyHead, inputs)
    unknown = UnknownLanguage(context(7, 1, 6, 8, languages=CLASSES, parents=[head]))
    unknown.fit(data_of(head(*inputs), *inputs))
    unknown.weights = torch.tensor([2.0, 0, 0, -1])
    sure, lost = [30.0, 0, 0, 0, 0, 0, 0], [0.0] * 7
    clips = planted(LABELS[:4], SOURCES[:4], torch.tensor([5, 1.5, 1, 1]))
    ratios = out_of_set_ratios(unknown(vectors(torch.tensor([lost, lost, lost, sure])), *clips)[""].vectors)
    full = 2 * math.log(7) - 1
    assert ratios.tolist() == pytest.approx([full, full / 2, 0, -1], abs=1e-4)

    scores = with_out_of_set(torch.tensor([sure]), torch.tensor([-4.0]))
    hidden = unknown.without_own(scores, torch.tensor([5.0]), torch.tensor([0]))
    assert out_of_set_ratios(hidden).item() == pytest.approx(-4 + 2 * math.log(6), abs=1e-3)
