"""Content keys and the seeds derived from them."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # lid identify --server imports no torch
    from torch import Tensor


def digest(*parts: object) -> str:
    """A key for plain data."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()[:32]


def seed_from(*parts: object) -> int:
    """A seed that depends on ``parts`` alone, and so not on what ran before or was cached."""
    return int(digest(*parts)[:8], 16)


def tensor_digest(tensors: Mapping[str, Tensor]) -> str:
    """A key for the names, types, shapes and bytes of some tensors, wherever they are."""
    import torch

    hashed = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        hashed.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        if tensor.numel():
            flat = tensor.detach().cpu().contiguous().flatten()
            hashed.update(flat.view(torch.uint8).numpy().data)
    return hashed.hexdigest()[:32]
