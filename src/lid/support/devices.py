"""Choosing a device, and keeping reduced precision away from the solves."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, Protocol

import torch

from lid.support.errors import LidError

CPU = torch.device("cpu")
_WITHOUT_FLOAT64 = ("mps",)


class Placed(Protocol):
    """What the choice of a device needs to know of a stage."""

    needs_float64: ClassVar[bool]


def pick_device(name: str) -> torch.device:
    if name in ("auto", "gpu"):
        found = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else None
        name = found or ("cpu" if name == "auto" else "cuda")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise LidError(f"The device '{name}' is not available here. Use cpu or auto.") from error


def device_for(stage: Placed, device: torch.device) -> torch.device:
    """Apple's MPS has no float64, so the stages that need it run beside it on the CPU."""
    return CPU if stage.needs_float64 and device.type in _WITHOUT_FLOAT64 else device


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast and no TF32, whatever the caller has set."""
    before = torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32
    torch.set_float32_matmul_precision("highest")
    torch.backends.cudnn.allow_tf32 = False
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        torch.set_float32_matmul_precision(before[0])
        torch.backends.cudnn.allow_tf32 = before[1]
