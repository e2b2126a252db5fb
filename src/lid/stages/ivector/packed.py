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
    return size * (size + 1) // 2


def pack(matrices: Tensor) -> Tensor:
    """(count, size, size) to (count, size (size + 1) / 2)."""
    return matrices.flatten(1).gather(
        1, _positions(matrices.shape[1], matrices.device)[0].expand(len(matrices), -1)
    )


def unpack(triangles: Tensor) -> Tensor:
    size = (math.isqrt(8 * triangles.shape[1] + 1) - 1) // 2
    positions = _positions(size, triangles.device)[1].expand(len(triangles), -1)
    return triangles.gather(1, positions).unflatten(1, (size, size))
