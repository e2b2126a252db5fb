"""Telling whether a faster way to do some work on the device does the same as the plain way."""

import math
import pickle
import random
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

State = Callable[[], dict[str, list[Tensor]]]  # all that the work changes, by kind


def differences(
    fast: Callable[[], None], plain: Callable[[], None], state: State, device: torch.device
) -> dict[str, float] | None:
    """Do both from the same state and random numbers, and keep what ``plain`` does.

    Returns by how much their results differ in each kind of ``state``, as a share of the change that
    ``plain`` made. None means that nothing can be told, since that change is not finite.
    """
    groups: dict[tuple[str, torch.dtype], list[Tensor]] = defaultdict(list)
    for kind, tensors in state().items():
        for tensor in tensors:
            groups[kind, tensor.dtype].append(tensor.detach())

    def snapshot() -> list[Tensor]:
        return [torch.cat([tensor.flatten() for tensor in tensors]) for tensors in groups.values()]

    before = snapshot()
    try:
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            fast()
        found = snapshot()
    finally:
        for tensors, values in zip(groups.values(), before):
            parts = values.split([tensor.numel() for tensor in tensors])
            torch._foreach_copy_(tensors, [part.view(tensor.shape) for part, tensor in zip(parts, tensors)])
    plain()
    shares: dict[str, float] = defaultdict(float)
    for (kind, _), start, one, expected in zip(groups, before, found, snapshot()):
        change, error = (float((expected.float() - other.float()).norm()) for other in (start, one))
        if not math.isfinite(change):
            return None
        shares[kind] = max(shares[kind], error / max(change, 1e-30) if math.isfinite(error) else math.inf)
    return shares


def host_state(network: nn.Module, device: torch.device) -> dict[str, object]:
    """What Python holds for a network, by description. A replay runs no Python, so it can change none."""
    state: dict[str, object] = {
        "the state of Python's random generator": random.getstate(),
        "the state of NumPy's random generator": pickle.dumps(np.random.get_state()),
    }
    if device.type != "cpu":
        state["the state of torch's generator on the CPU"] = torch.get_rng_state().numpy().tobytes()
    for path, layer in network.named_modules(prefix=type(network).__name__):
        for name, value in [*vars(layer).items(), *layer.named_buffers(recurse=False)]:
            if isinstance(value, Tensor | int | float | np.random.Generator):
                state[f"{path}.{name}"] = _identity(value)
    return state


def _identity(value: Tensor | float | np.random.Generator) -> object:
    """A tensor may change in place, but not be replaced."""
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    return id(value) if isinstance(value, Tensor) else repr(value)
