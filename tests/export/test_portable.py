import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

pytest.importorskip("onnxscript")
import onnx_ir as ir
import onnxruntime

from lid.core import batch
from lid.export import portable
from lid.export.graph import Graph, graph_input


@given(st.lists(st.integers(0, 9), max_size=40), st.lists(st.integers(-1, 10), min_size=1, max_size=9))
def test_the_search_is_torchs(borders, queries):
    borders = torch.tensor([sorted(borders)], dtype=torch.float32)
    queries = torch.tensor([queries], dtype=torch.float32)
    assert torch.equal(portable.searchsorted(borders, queries), torch.searchsorted(borders, queries))


def test_the_spectra_are_torchs():
    wave = torch.randn(2, 1234)
    window = torch.hann_window(400)
    expected = torch.stft(wave, 400, 160, window=window, return_complex=True)
    torch.testing.assert_close(portable.stft(wave, 400, 160, window), expected, atol=1e-3, rtol=0)
    torch.testing.assert_close(
        portable.rfft(wave[:, :400], 512), torch.fft.rfft(wave[:, :400], 512), atol=1e-3, rtol=0
    )
    torch.testing.assert_close(portable.raised_cosine(0, 400), window)
    torch.testing.assert_close(portable.raised_cosine(0.08, 400, False), torch.hamming_window(400, False))


def test_the_stages_get_their_builtins_back_after_a_failure():
    with pytest.raises(ZeroDivisionError), portable.portable():
        assert "len" in vars(batch)
        raise ZeroDivisionError
    assert not {"len", "int"} & vars(batch).keys()


def test_a_loop_a_recurrence_and_a_negative_division_hold_at_every_length():
    network = torch.nn.LSTM(1, 3, num_layers=2, batch_first=True).requires_grad_(False)

    def function(chunk):
        quotient = torch.full((1,), (chunk.shape[0] - 6) // 4)
        return [network(chunk[None, :, None])[0][0], quotient]

    graph = Graph()
    samples = graph_input("samples", torch.randn(20))
    results = graph.over_chunks(samples, graph.number(9), lambda body, chunk: body.call(function, chunk))
    model = graph.model(
        samples, {"states": (results[0], ["steps", 3]), "quotients": (results[1], ["chunks"])}
    )
    session = onnxruntime.InferenceSession(ir.to_proto(model).SerializeToString())
    for length in (1, 9, 10, 31):
        wave = torch.randn(length)
        expected = [torch.cat(parts) for parts in zip(*map(function, wave.split(9)))]
        for found, wanted in zip(session.run(None, {"samples": wave.numpy()}), expected):
            np.testing.assert_allclose(found, wanted, atol=1e-5)
