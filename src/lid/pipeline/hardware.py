"""Where one process of a run computes."""

from dataclasses import dataclass
from typing import Any

import torch


@dataclass(frozen=True)
class Hardware:
    """``device`` is this process's own; ``devices`` counts those of one node.

    ``precision`` is Lightning's name for what networks train in, and ``workers`` the threads that read
    their batches ahead.
    """

    device: torch.device
    devices: int = 1
    nodes: int = 1
    precision: Any = "32-true"
    workers: int = 0
