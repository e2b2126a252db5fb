"""Symmetric matrices as their lower triangles, which halves the products made with them."""

import math
from functools import cache

import torch
from torch import Tensor


@cache
def _positions(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Where the triangle lies in the flat matrix, and where each matrix entry lies in the triangle."""
    rows, columns = torch.tril_indices(size, size, device=device)
    square = torch.empty(size, size, dtype=torch.long, device=device)
    square[rows, columns] = square[columns, rows] = torch.arange(len(rows), device=device)
    return rows * size + columns, square.flatten()


def packed_size(size: int) -> int:
    """The entries in the triangle of a matrix of (size, size)."""
    return size * (size + 1) // 2


def pack(matrices: Tensor) -> Tensor:
    """(count, size, size) to (count, size (size + 1) / 2)."""
    in_matrix, _ = _positions(matrices.shape[1], matrices.device)
    return matrices.flatten(1).gather(1, in_matrix.expand(len(matrices), -1))


def unpack(triangles: Tensor) -> Tensor:
    """The inverse of ``pack``."""
    size = (math.isqrt(8 * triangles.shape[1] + 1) - 1) // 2
    _, in_triangle = _positions(size, triangles.device)
    return triangles.gather(1, in_triangle.expand(len(triangles), -1)).unflatten(1, (size, size))
