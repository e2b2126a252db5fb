"""A diagonal mixture's E step in half precision, which a GPU multiplies over ten times as fast as float32.

A log density is a small difference of large terms, so half precision alone would not do. Each factor is split
into a half and the half of what that misses. Three products of those, summed in float32, are nearly as exact
as one in float32. Posteriors lie within 0 and 1, and are simply rounded.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

FLOAT32_FRAMES = 8192  # summed in float32 before they are added in float64
_ALIGNMENT = 8  # of the terms, without which the product takes no tensor cores
_TINY = 1e-10


def moments_in_halves(expanded: Tensor, coefficients: Tensor, broad: Tensor) -> tuple[Tensor, Tensor]:
    """``γᵀ φ`` (components, terms) and the summed log-likelihood, in float64.

    Args:
        expanded: ``φ`` (frames, terms).
        coefficients: ``W`` (terms, components).
        broad: (1,), the number of a component under which no frame is very unlikely.
    """
    frames, terms = expanded.shape
    # A power of two moves from each term's coefficients to its φ, so that neither overflows a half.
    ratios = coefficients.abs().amax(1).clamp(min=_TINY) / expanded.abs().amax(0).clamp(min=_TINY)
    gains = (ratios.log2() / 2).round().exp2()
    spare = -terms % _ALIGNMENT
    high, low = _split(F.pad(expanded * gains, (0, spare, 0, -frames % FLOAT32_FRAMES)))
    weight_high, weight_low = _split(F.pad(coefficients / gains[:, None], (0, 0, 0, spare)))
    parts = torch.cat([high, low, high], dim=1)
    scores = _products(parts[None], torch.cat([weight_high, weight_high, weight_low])[None])[0]
    log_posteriors = scores.log_softmax(1)
    # Any one component gives a frame's log-likelihood, which spares a pass over all of them.
    log_likelihoods = scores[:frames].index_select(1, broad) - log_posteriors[:frames].index_select(1, broad)
    posteriors = torch.exp(log_posteriors, out=torch.empty_like(scores, dtype=torch.float16))
    by_block = (-1, FLOAT32_FRAMES)
    sums = _products(
        posteriors.unflatten(0, by_block).mT, parts[:, : 2 * high.shape[1]].unflatten(0, by_block)
    )
    of_high, of_low = sums.sum(0, dtype=torch.float64).chunk(2, dim=1)
    return (of_high + of_low)[:, :terms] / gains, log_likelihoods.sum(dtype=torch.float64)


def _split(values: Tensor) -> tuple[Tensor, Tensor]:
    high = values.half()
    return high, (values - high).half()


def _products(left: Tensor, right: Tensor) -> Tensor:
    """Of two batches of half matrices, in float32. Only CUDA has a kernel for that."""
    return torch.bmm(left, right, out_dtype=torch.float32) if left.is_cuda else left.float() @ right.float()
