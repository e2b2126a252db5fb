import pytest
import torch

from lid.numerics import onednn
from lid.numerics.products import FrozenLinear, IntegerLinear, bfloat16_attention, product, quantised


@pytest.mark.parametrize("rows", [0, 3, 512])
@pytest.mark.parametrize("transposed", [False, True])
def test_products_of_any_size_and_layout_equal_float64(rows, transposed):
    left, right = torch.randn(rows, 161), torch.randn(161, 2048)
    if transposed:
        left, right = left.T.contiguous().T, right.T.contiguous().T
    torch.testing.assert_close(
        product(left, right).double(), left.double() @ right.double(), atol=1e-3, rtol=0
    )


def test_plain_torch_takes_over_where_the_private_operators_are_gone(monkeypatch):
    def gone(*arguments):
        raise AttributeError

    for name in ("pack", "linear", "pack_integers"):
        monkeypatch.setattr(onednn, name, gone)
    for name in ("multiplies", "integer_weight_peak"):
        monkeypatch.setattr(onednn, name, getattr(onednn, name).__wrapped__)
    inputs, weight, bias = torch.randn(512, 161), torch.randn(2048, 161), torch.randn(2048)
    torch.testing.assert_close(
        FrozenLinear(weight, bias)(inputs), inputs @ weight.T + bias, atol=1e-3, rtol=0
    )
    torch.testing.assert_close(product(inputs, weight.T), inputs @ weight.T)
    assert onednn.integer_weight_peak() is None


def test_a_processor_that_saturates_is_noticed(monkeypatch):
    monkeypatch.setattr(onednn, "pack_integers", lambda weight: weight)
    monkeypatch.setattr(onednn, "integer_linear", lambda *arguments: torch.tensor(32767.0))
    assert onednn.integer_weight_peak.__wrapped__() is None


@pytest.mark.skipif(not onednn.integer_weight_peak(), reason="this processor has no fast int8")
def test_int8_survives_outlying_channels_and_rows():
    def inputs():
        rows = torch.randn(100, 256)
        rows[:, 3] = 200 + 10 * rows[:, 3]
        return rows

    weight, bias = torch.randn(64, 256), torch.randn(64)
    layer = IntegerLinear(**quantised(weight, bias, inputs(), onednn.integer_weight_peak()))
    rows = inputs()
    rows[0] *= 1000
    exact = (rows @ weight.T + bias)[1:]
    assert (layer(rows)[1:] - exact).std() < 0.03 * exact.std(0).mean()
    assert torch.equal(layer(rows)[1:], layer(rows[1:]))


def test_the_integer_product_is_the_same_before_and_after_its_weight_is_packed():
    if not onednn.integer_weight_peak():
        pytest.skip("this processor has no fast int8")
    inputs = torch.randn(45, 96)
    layer = IntegerLinear(
        **quantised(torch.randn(50, 96), torch.randn(50), inputs, onednn.integer_weight_peak())
    )
    first, *later = (layer(inputs) for _ in range(10))
    assert "packed" in vars(layer)
    assert all(torch.equal(first, one) for one in later)


@pytest.mark.parametrize("tokens", [40, 1200])  # the longer one is taken in groups of heads
def test_attention_in_bfloat16_is_near_torchs_and_hides_what_the_bias_hides(tokens):
    query, key, value = torch.randn(3, 2, 3, tokens, 16)
    bias = torch.randn(2, 1, 1, tokens)
    bias[1, ..., tokens // 2 :] = -torch.inf
    value[1, :, tokens // 2 :] = 1000
    expected = torch.nn.functional.scaled_dot_product_attention(query, key, value, bias)
    assert (bfloat16_attention(query, key, value, bias) - expected).norm() < 0.02 * expected.norm()
