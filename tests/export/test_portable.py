import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

pytest.importorskip("onnxscript")
import onnx_ir as ir
import onnxruntime

from lid.export import portable, whispers
from lid.export.program import Program
from lid.export.tracing import model_of, typed
from lid.export.weights import WeightFile
from lid.export.whole import _Graph
from lid.numerics.products import quantised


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


def test_a_loop_a_recurrence_and_a_negative_division_hold_at_every_length(tmp_path):
    network = torch.nn.LSTM(1, 3, num_layers=2, batch_first=True).requires_grad_(False)

    def function(chunk):
        quotient = torch.full((1,), (chunk.shape[0] - 6) // 4)
        return [network(chunk[None, :, None])[0][0], quotient]

    program, graph = Program(WeightFile(tmp_path / "weights")), _Graph()
    samples = program.source("samples", torch.randn(20), 0)
    results = program.in_chunks(function, samples, program.source("size", torch.tensor(9)))
    source = typed(ir.Value(name="samples"), samples.example, [0])
    outputs = graph.run(program.parts[0], [source, graph.constant(np.array(9))])
    for number, (output, result) in enumerate(zip(outputs, results)):
        typed(output, result.example).name = f"out{number}"
    ir.save(model_of([source], outputs, graph.nodes, graph.constants), tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for length in (1, 9, 10, 31):
        wave = torch.randn(length)
        expected = [torch.cat(parts) for parts in zip(*map(function, wave.split(9)))]
        for found, wanted in zip(session.run(None, {"samples": wave.numpy()}), expected):
            np.testing.assert_allclose(found, wanted, atol=1e-5)


def test_the_products_in_int8_are_near_those_in_floats(tmp_path):
    weight, bias, rows = torch.randn(48, 64), torch.randn(48), torch.randn(1, 9, 64)
    layers = [whispers._by_rows(quantised(weight, bias, rows[0], 63)), whispers._of_few_rows(weight, bias)]
    program = Program(WeightFile(tmp_path / "weights"))
    program.call(lambda inputs: [layer(inputs) for layer in layers], program.source("rows", rows, 1))
    ir.save(program.parts[0].model, tmp_path / "model.onnx")
    other = torch.randn(1, 5, 64)
    expected = torch.nn.functional.linear(other, weight, bias).numpy()
    for found in onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"in0": other.numpy()}):
        assert 0 < np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)
