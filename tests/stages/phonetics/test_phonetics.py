from itertools import groupby, product

import numpy as np
import pytest
import torch
from builders import InMemory, context, sequences
from hypothesis import given
from hypothesis import strategies as st

from lid.core.batch import Batch
from lid.core.stage import Spec
from lid.stages.phonetics.external import HubCtc
from lid.stages.phonetics.ngrams import NgramCounts, NgramVector, expected_counts
from lid.stages.phonetics.pllr import Pllr
from lid.stages.phonetics.recogniser import ctc_loss, phone_errors, transcribe


@given(st.integers(1, 6), st.integers(0, 99))
def test_expected_counts_equal_enumeration_of_every_path(frames, seed):
    posteriors = np.random.default_rng(seed).dirichlet(np.ones(3), frames)
    grams = [gram for order in (1, 2, 3) for gram in product((1, 2), repeat=order)]
    expected = np.zeros(len(grams))
    for path in product(range(3), repeat=frames):
        string = tuple(unit for unit, _ in groupby(path) if unit)
        counts = [sum(string[at : at + len(gram)] == gram for at in range(len(string))) for gram in grams]
        expected += np.prod(posteriors[range(frames), path]) * np.array(counts)
    np.testing.assert_allclose(
        expected_counts(torch.tensor(posteriors).float()[None], 3)[0], expected, atol=1e-5
    )


def test_counts_are_sparse_ignore_padding_and_scale_by_the_mean():
    def spelled(*units):
        return torch.eye(4)[list(units)]

    counter = NgramCounts(context(Spec(4, 50)))
    counts = counter(sequences([spelled(1, 1, 0, 1, 2), spelled(0, 0), spelled(3, 2, 1, 0, 0, 3, 3, 0)]))
    assert counts.values[0, : counts.lengths[0]].tolist() == [[0, 2], [1, 1], [3, 1], [4, 1], [13, 1]]
    vector = NgramVector(context(counter.specs[""], parents=[counter]), keep=5)
    vector.fit(InMemory(counts))
    found = vector(counts).vectors
    assert not found[1].any()
    assert float(found[0, 0] / found[2, 0]) == pytest.approx((2 / 3) / (1 / 4))


@pytest.mark.parametrize("blank", ["keep", "remove", "drop"])
def test_pllrs_are_finite_decorrelated_and_keep_distances(blank):
    posteriors = torch.cat([torch.eye(5), torch.randn(200, 5).softmax(1)])
    stage, batch = Pllr(context(Spec(5, 50)), blank=blank), sequences([posteriors])
    stage.fit(InMemory(batch))
    found = stage(batch).values[0]
    assert found.isfinite().all()
    assert found.shape == (204 if blank == "drop" else 205, 8 if blank == "keep" else 6)
    if blank == "keep":
        ratios = (posteriors[-2:] / (1 - posteriors[-2:])).log() @ (torch.eye(5) - 1 / 5)
        assert float(torch.dist(*found[-2:, :4])) == pytest.approx(float(torch.dist(*ratios)), rel=1e-3)
        torch.testing.assert_close(found[:, :4].T.corrcoef(), torch.eye(4), atol=1e-3, rtol=0)


def test_unusable_transcripts_are_counted():
    data = InMemory(
        sequences([torch.zeros(1, 1)] * 4),
        text=["Haus", "", "ein viel zu langer Satz", "word"],
        language=["deu", "de", "de", "klingon-x"],
    )
    data.steps, data.whole = np.full(4, 8), np.ones(4, bool)
    rows, causes = transcribe(data)
    assert rows == [["h", "aʊ", "s"], [], [], []]
    assert causes == {"no transcript": 1, "longer than its audio allows": 1, "language that eSpeak lacks": 1}


@pytest.mark.parametrize(
    ("path", "target", "errors"),
    [
        ([1, 1, 0, 1, 2, 2], [1, 1, 2], 0),
        ([1, 1, 2], [1, 1, 2], 1),
        ([0, 0], [3, 4], 2),
        ([5, 1, 2], [1, 2, 3], 2),
    ],
)
def test_phone_errors_are_counted_on_what_a_path_spells(path, target, errors):
    assert phone_errors(path, target) == errors


def test_the_ctc_loss_sums_over_every_path_that_spells_the_target():
    posteriors = torch.randn(2, 4, 3).softmax(2)
    lengths, targets = [4, 3], [[1, 1], [2]]
    expected = 0.0
    for item, length, target in zip(posteriors, lengths, targets):
        paths = [path for path in product(range(3), repeat=length) if not phone_errors(list(path), target)]
        expected -= np.log(sum(float(item[range(length), path].prod()) for path in paths))
    assert float(ctc_loss(posteriors.log(), torch.tensor(lengths), targets)) == pytest.approx(
        expected, rel=1e-5
    )


def test_a_ctc_model_stored_in_float16_gives_the_posteriors_of_float32(tmp_path):
    from transformers import Wav2Vec2Config, Wav2Vec2ForCTC

    layers = {"num_hidden_layers": 1, "num_attention_heads": 2, "num_conv_pos_embedding_groups": 2}
    config = Wav2Vec2Config(vocab_size=6, hidden_size=8, intermediate_size=8, conv_dim=[4] * 7, **layers)
    model = Wav2Vec2ForCTC(config)
    model.half().save_pretrained(tmp_path / "half")
    model.float().save_pretrained(tmp_path / "float")
    audio = Batch.of_waveforms([torch.randn(8000)], 16_000)
    half, full = (
        HubCtc(context(Spec(1, 16_000)), model=str(tmp_path / name))(audio).values
        for name in ("half", "float")
    )
    torch.testing.assert_close(half, full)
