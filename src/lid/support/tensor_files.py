"""Reading a safetensors file."""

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
