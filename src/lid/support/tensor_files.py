"""Named tensors: reading them from a safetensors file, and a key for them."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors import safe_open
from torch import Tensor


class TensorFile:
    """Its tensors are mapped, not read ahead. It raises ``OSError`` or ``SafetensorError``."""

    def __init__(self, path: Path) -> None:
        self._file = safe_open(path, "pt")
        self.names: list[str] = self._file.keys()
        self.metadata: dict[str, str] = self._file.metadata() or {}

    def __getitem__(self, name: str) -> Tensor:
        with torch.device("cpu"):  # older safetensors would take torch's default device
            return self._file.get_tensor(name)

    def tensors(self) -> dict[str, Tensor]:
        """All of them, by name."""
        return {name: self[name] for name in self.names}


def tensor_digest(tensors: Mapping[str, Tensor]) -> str:
    """A key for the names, types, shapes and bytes of some tensors, wherever they are."""
    hashed = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        hashed.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        if tensor.numel():
            flat = tensor.detach().cpu().contiguous().flatten()
            hashed.update(flat.view(torch.uint8).numpy().data)
    return hashed.hexdigest()[:32]
