import pytest
import torch
from builders import InMemory, context, sequences

from lid.core.registry import stage_class
from lid.core.stage import Spec
from lid.stages.networks.classifier import ClassifierRecipe
from lid.stages.networks.heads import DurationHeads
from lid.stages.networks.hgru import Hgru
from lid.stages.networks.layers import Attention, Bidirectional
from lid.stages.networks.tdnn import SegmentXVectors, XVector

FRAMES = Spec(6, 50)
KINDS = ["xvector", "blstm", "lstm", "hgru", "dnn_attention", "feed_forward"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("length", [1, 7, 63])
@torch.no_grad()
def test_scores_do_not_depend_on_the_batch_or_its_padding(kind, length):
    network, clip = stage_class(kind)(context(FRAMES)).eval(), torch.randn(length, 6)
    together = sequences([clip, torch.randn(900, 6)], 50)
    together.values[0, length:] = 1e3
    for name, alone in network(sequences([clip], 50)).items():
        torch.testing.assert_close(
            network(together)[name].values[0, : alone.lengths[0]], alone.values[0], atol=1e-4, rtol=0
        )


@pytest.mark.parametrize("kind", KINDS)
def test_one_frame_gives_finite_gradients(kind):
    network = stage_class(kind)(context(FRAMES))
    network.loss(InMemory(sequences([torch.randn(1, 6)], 50)).examples).value.backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_bidirectional_equals_torch_on_packed_sequences():
    own, reference = (
        Bidirectional(torch.nn.LSTM, 3, 4, 1),
        torch.nn.LSTM(3, 4, batch_first=True, bidirectional=True),
    )
    reference.load_state_dict(
        own.forwards[0].state_dict() | {f"{k}_reverse": v for k, v in own.backwards[0].state_dict().items()}
    )
    clip = torch.randn(5, 3)
    torch.testing.assert_close(own(sequences([clip, torch.randn(9, 3)])).values[0, :5], reference(clip)[0])


def test_attention_follows_the_equations():
    attention, h = Attention(3, 4), torch.randn(5, 3)
    a = torch.stack([(attention.project(step).tanh() @ attention.context.weight[0]).exp() for step in h])
    torch.testing.assert_close(attention(sequences([h, torch.randn(8, 3)]))[0][0], a / a.sum() @ h)


@torch.no_grad()
def test_a_segment_xvector_pools_its_own_second():
    network, frames = XVector(context(FRAMES)).eval(), sequences([torch.randn(120, 6)], 50)
    segments = SegmentXVectors(context(FRAMES, parents=[network]))(frames)
    hidden = network.extractor.layers(frames).values[0, 20:70]
    expected = network.extractor.segment(
        torch.cat([hidden.mean(0), hidden.var(0, correction=0).clamp(min=1e-5).sqrt()])
    )
    torch.testing.assert_close(segments.values[0, 2], expected, atol=1e-4, rtol=0)
    assert float(segments.times[0, 2]) == pytest.approx(0.91)


def test_clips_go_to_the_head_for_their_duration():
    network = Hgru(context(FRAMES), recipe=ClassifierRecipe(head_boundary=4)).eval()
    with torch.no_grad():
        network.heads.heads[0].bias[0] = network.heads.heads[1].bias[2] = 50
    assert network(sequences([torch.randn(n, 6) for n in (100, 199, 200, 400)], 50))[""].vectors.argmax(
        1
    ).tolist() == [0, 0, 2, 2]


def test_both_heads_learn_and_each_mostly_from_its_own_clips():
    network = Hgru(context(FRAMES), recipe=ClassifierRecipe(head_boundary=4))
    network.loss(InMemory(sequences([torch.randn(50, 6)], 50)).examples).value.backward()
    short, long = (head.weight.grad.norm() for head in network.heads.heads)
    assert short > 3 * long > 0


def test_the_switch_is_where_dev_changes_sides():
    seconds = torch.arange(0.5, 20)
    logits = torch.zeros(len(seconds), 2, 2)
    logits[seconds < 8, 0, 0] = logits[seconds > 8, 1, 0] = 5
    assert (
        DurationHeads(1, 2, 4.0).choose_switch(logits, seconds, torch.zeros(len(seconds), dtype=torch.long))
        == 8
    )


def test_an_unbalanced_network_has_its_prior_removed():
    network = stage_class("feed_forward")(
        context(2, languages="ab"), recipe=ClassifierRecipe(balanced=False)
    ).eval()
    batch = sequences(torch.randn(4, 1, 2))
    network.start(InMemory(batch, language=list("aaab")))
    torch.testing.assert_close(network(batch)[""].vectors.exp() @ torch.tensor([0.75, 0.25]), torch.ones(4))


@pytest.mark.parametrize("kind", ["blstm", "hgru", "dnn_attention"])
def test_a_mean_control_lacks_the_attention_and_differs_in_nothing_else(kind):
    def weights(pooling):
        torch.manual_seed(0)
        return stage_class(kind)(context(FRAMES), pooling=pooling).state_dict()

    rest = {name: value for name, value in weights("attention").items() if not name.startswith("attention.")}
    torch.testing.assert_close(weights("mean"), rest, atol=0, rtol=0)


@pytest.mark.parametrize("pooling", ["mean", "stats"])
@torch.no_grad()
def test_the_controls_take_the_mean_and_deviation_of_the_real_steps(pooling):
    network = stage_class("blstm")(context(FRAMES), pooling=pooling).eval()
    clip = torch.randn(9, 6)
    states = network.blstm(sequences([clip])).values[0]
    deviation = [states.std(0, correction=0).clamp(min=1e-5**0.5)] if pooling == "stats" else []
    found = network(sequences([clip, torch.randn(30, 6)]))
    torch.testing.assert_close(
        found["embedding"].vectors[0], network.dense(torch.cat([states.mean(0), *deviation]))
    )
    torch.testing.assert_close(found["attention"].values[0, :9, 0], torch.full((9,), 1 / 9))
