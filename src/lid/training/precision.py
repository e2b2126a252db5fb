"""The floats that a network trains in."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from lid.core.stage import Network
from lid.data.draws import joins_crops
from lid.data.streamed import TrainData
from lid.pipeline.hardware import Hardware
from lid.support.devices import has_bfloat16

DTYPES = {"32-true": torch.float32, "16-mixed": torch.float16, "bf16-mixed": torch.bfloat16}


def training_dtype(network: Network, data: TrainData, hardware: Hardware) -> torch.dtype:
    """On a CPU ``auto`` is bfloat16 for even crops alone, since it compiles those kernels for each length."""
    if hardware.precision != "auto":
        return DTYPES[hardware.precision]
    few_lengths = data.policy.fixed_shapes or joins_crops(data, network.recipe)
    return torch.bfloat16 if has_bfloat16(hardware.device) and few_lengths else torch.float32


@contextmanager
def mixed_precision(network: nn.Module, device: torch.device, dtype: torch.dtype) -> Iterator[None]:
    """Autocast to ``dtype``, unless that is float32. Its cache would outlive a CUDA graph's capture."""
    with ExitStack() as stack:
        if dtype != torch.float32:
            stack.enter_context(torch.autocast(device.type, dtype, cache_enabled=False))
        if dtype == torch.bfloat16 and device.type != "cpu":
            stack.enter_context(recurrent_layers_in_float32(network, device))
        yield


@contextmanager
def recurrent_layers_in_float32(network: nn.Module, device: torch.device) -> Iterator[None]:
    """Keeps LSTMs and GRUs out of autocast.

    Autocast runs cuDNN's recurrent layers in float16 even when it is asked for bfloat16. Training in
    bfloat16 scales no loss, so their small gradients would round to zero.
    """
    outside_autocast = ExitStack()

    def before(layer: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        outside_autocast.enter_context(torch.autocast(device.type, enabled=False))
        return tuple(value.float() if isinstance(value, Tensor) else value for value in inputs)

    def after(*_: Any) -> None:
        outside_autocast.close()

    with ExitStack() as hooks:
        for layer in network.modules():
            if isinstance(layer, nn.RNNBase):
                hooks.enter_context(layer.register_forward_pre_hook(before))
                hooks.enter_context(layer.register_forward_hook(after, always_call=True))
        yield
