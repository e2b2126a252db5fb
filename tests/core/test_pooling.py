"""A recording in pieces gets what it would get whole, wherever a stage weighs time by relevance."""

from dataclasses import replace

import pytest
import torch
from builders import InMemory, context, run_em, sequences

from lid.core.chain import Chain, Node, pool_pieces
from lid.core.pooling import Pooling
from lid.core.registry import stage_class
from lid.core.stage import MAIN, Spec, Stage

FRAMES = Spec(4, 10)
NETWORK = {"width": 8, "layers": 1, "splice": 0}  # no frame sees another, so the cuts change nothing


class Given(Stage):
    """Stands for the stages before those under test."""

    def __init__(self, spec):
        super().__init__(context(1))
        self.spec = spec

    @property
    def specs(self):
        return {MAIN: self.spec}


def chain_of(**given):
    chain = Chain(8000, tuple("abc"))
    for name, spec in given.items():
        chain.nodes[name] = Node(name, {}, (), (), Given(spec), "")
    return chain


def add(chain, name, kind, inputs, uses=(), **settings):
    chain.nodes[name] = chain.build(name, kind, settings, inputs, uses)
    return chain.nodes[name].stage


def pooled(chain, reference, known, rows):
    pooling = Pooling(chain, reference)
    described = pooling.describe(chain.compute(pooling.references, known))
    return pooling.pool(described, known["frames"].seconds, torch.tensor(rows), max(rows) + 1)[0].float()


def output(chain, reference, known):
    return chain.compute([reference], known)[0].vectors


@pytest.mark.parametrize("reference", ["network", "network.embedding"])
@pytest.mark.parametrize("pooling", ["attention", "mean", "stats"])
def test_pieces_give_the_softmax_over_the_whole_recording(pooling, reference):
    chain = chain_of(frames=FRAMES)
    network = add(chain, "network", "dnn_attention", ["frames"], pooling=pooling, **NETWORK)
    for parameter in network.parameters():
        parameter.data *= 8
    pieces = [torch.randn(length, 4) + torch.randn(4) for length in (30, 7, 12, 30, 9)]
    found = pooled(chain, reference, {"frames": sequences(pieces, 10)}, [0, 0, 1, 2, 0])
    whole = sequences([torch.cat([pieces[0], pieces[1], pieces[4]]), pieces[2], pieces[3]], 10)
    torch.testing.assert_close(found, output(chain, reference, {"frames": whole}), atol=1e-3, rtol=0)


def test_a_piece_with_no_speech_has_no_say():
    chain = chain_of(frames=FRAMES)
    add(chain, "network", "dnn_attention", ["frames"], **NETWORK)
    pieces = [torch.randn(20, 4) for _ in range(5)]
    silent = replace(sequences(pieces, 10), seconds=torch.tensor([2.0, 0, 2, 0, 0]))
    found = pooled(chain, "network", {"frames": silent}, [0, 0, 0, 1, 1])
    expected = output(chain, "network", {"frames": sequences([torch.cat([pieces[0], pieces[2]])], 10)})
    torch.testing.assert_close(found, torch.cat([expected, torch.zeros(1, 3)]))


def test_in_a_fusion_each_member_pools_in_its_own_way():
    chain = chain_of(frames=FRAMES, speech=Spec(1, 100), other=Spec(3))
    add(chain, "network", "dnn_attention", ["frames"], **NETWORK)
    fusion = add(chain, "fusion", "calibration", ["speech", "network", "other"], method="mean")
    fusion.fit_scores([torch.zeros(1, 3)] * 2, torch.ones(1), torch.zeros(1, dtype=torch.long))
    pieces = [torch.randn(30, 4) + 2, torch.randn(10, 4) - 2]
    frames = sequences(pieces, 10)
    other = torch.randn(2, 3)
    known = {"frames": frames, "speech": frames.with_values(frames.values[..., :1])}
    found = pooled(chain, "fusion", known | {"other": frames.with_vectors(other)}, [0, 0])
    attended = output(chain, "network", {"frames": sequences([torch.cat(pieces)], 10)})
    expected = (attended + 0.75 * other[0] + 0.25 * other[1]) / 2
    torch.testing.assert_close(found, expected - expected.mean())


def test_a_system_with_no_weights_of_its_own_is_averaged_by_speech():
    chain = chain_of(frames=FRAMES)
    add(chain, "network", "lstm", ["frames"], width=4)
    known = {"frames": sequences([torch.randn(30, 4), torch.randn(10, 4)], 10)}
    expected, _ = pool_pieces(
        output(chain, "network", known), torch.tensor([3.0, 1]), torch.tensor([0, 0]), 1
    )
    assert Pooling(chain, "network").references == ["network"]
    torch.testing.assert_close(pooled(chain, "network", known, [0, 0]), expected.float())


def test_a_later_stage_that_reads_a_whole_sequence_keeps_the_plain_average():
    chain = chain_of(frames=FRAMES)
    add(chain, "network", "dnn_attention", ["frames"], **NETWORK)
    chain.nodes["last"] = Node("last", {}, ("network", "frames"), (), Given(Spec(3)), "")
    assert Pooling(chain, "last").references == ["last"]


@pytest.mark.parametrize(
    "weights", [[1, 0.5, 0, 0.2, 1, 0], [0, 0, 1, 0.3, 0, 0], [0, 0, 0, 0, 0, 0], [1, 1, 1, 1, 1, 1]], ids=str
)
@torch.no_grad()
def test_pieces_give_the_ivector_of_all_the_weighted_statistics(weights):
    chain = chain_of(frames=FRAMES, relevance=Spec(1, 1))
    training = sequences([torch.randn(50, 4) + torch.randn(4) for _ in range(30)], 10)
    ubm = add(chain, "ubm", "ubm", ["frames"], components=4, passes=2, top=2)
    run_em(ubm, InMemory(training))
    model = add(chain, "ivector", "ivector", ["frames", "ubm"], rank=3, passes=2)
    run_em(model, InMemory(training, ubm(training)))
    add(chain, "weighted", "weighted_ivector", ["frames", "ubm", "relevance"], ["ivector"])
    frames = torch.randn(60, 4) + torch.randn(6, 4).repeat_interleave(10, dim=0)
    weights = torch.tensor(weights, dtype=torch.float32)
    known = {"frames": sequences(frames.split(20), 10), "relevance": sequences(weights[:, None].split(2), 1)}
    whole = sequences([frames], 10)
    by_frame = weights.repeat_interleave(10)[None] if weights.any() else None
    expected = model.extract(whole, ubm(whole), by_frame).vectors
    torch.testing.assert_close(pooled(chain, "weighted", known, [0, 0, 0]), expected, atol=1e-4, rtol=0)


@torch.no_grad()
def test_even_weights_ignore_the_scores():
    stage = stage_class("relevance")(context(Spec(3, 1)), weighting="even")
    scores = sequences([9 * torch.randn(4, 3)], rate=1)
    stage.fit(InMemory(scores))
    assert stage(scores).values.eq(1).all()
