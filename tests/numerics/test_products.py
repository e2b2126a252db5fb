import pytest
import torch

from lid.numerics.products import product


@pytest.mark.parametrize("rows", [0, 3, 512])
@pytest.mark.parametrize("transposed", [False, True])
def test_products_of_any_size_and_layout_equal_float64(rows, transposed):
    left, right = torch.randn(rows, 161), torch.randn(161, 2048)
    if transposed:
        left, right = left.T.contiguous().T, right.T.contiguous().T
    torch.testing.assert_close(
        product(left, right).double(), left.double() @ right.double(), atol=1e-3, rtol=0
    )
