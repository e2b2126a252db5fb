"""Batches of positive definite matrices, by their Cholesky factors, with no wait for the device."""

import torch
from torch import Tensor


def cholesky(matrices: Tensor) -> Tensor:
    """The lower factors of (count, size, size). A matrix that has none gives NaN in whatever follows."""
    factors, failures = torch.linalg.cholesky_ex(matrices)
    factors[:, 0, 0].masked_fill_(failures != 0, torch.nan)
    return factors


def solve(factors: Tensor, vectors: Tensor) -> Tensor:
    """``(factor factorᵀ)⁻¹ v`` for vectors (count, size)."""
    return solve_many(factors, vectors[..., None])[..., 0]


def solve_many(factors: Tensor, columns: Tensor) -> Tensor:
    """The same for (count, size, columns). ``cholesky_solve`` copies the factors, and is slow on a GPU."""
    half = torch.linalg.solve_triangular(factors, columns, upper=False)
    return torch.linalg.solve_triangular(factors.mT, half, upper=True)


def inverse(factors: Tensor) -> Tensor:
    """``(factor factorᵀ)⁻¹``. Torch's own needs the fewest operations, but is slow on a GPU."""
    if factors.is_cpu:
        return torch.cholesky_inverse(factors)
    identity = torch.eye(factors.shape[1], dtype=factors.dtype, device=factors.device)
    root = torch.linalg.solve_triangular(factors, identity.expand_as(factors), upper=False)
    return root.mT @ root
