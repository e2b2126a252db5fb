"""Lets a stage's code be traced as it is written, for any length of input.

Stages call a few functions that ONNX lacks, or that would fix the length at the example's. While a stage is
traced, each is replaced by an equal one that does neither.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

_SEARCH_BITS = 16  # a piece has far fewer than 2**16 frames


class Portable(TorchFunctionMode):
    """Inside it, the functions of ``_REPLACED`` give way to their equals."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        return _REPLACED.get(func, func)(*args, **kwargs or {})


def rfft(frames: Tensor, n: int | None = None) -> Tensor:
    """As a product, which every runtime has, and which is exact for sizes that are no power of two."""
    size = n or frames.shape[-1]
    samples = torch.arange(frames.shape[-1])[:, None]
    angles = (samples * torch.arange(size // 2 + 1) % size) * (-math.tau / size)
    return torch.view_as_complex(torch.stack([frames @ angles.cos(), frames @ angles.sin()], dim=-1))


def stft(waveform: Tensor, n_fft: int, hop_length: int, window: Tensor, **settings: Any) -> Tensor:
    """Of waveforms (batch, samples), centred by reflection."""
    if not settings.get("center", True) or settings.get("normalized") or settings.get("win_length"):
        raise NotImplementedError(f"stft with {settings}")
    padded = F.pad(waveform, (n_fft // 2, n_fft // 2), mode="reflect")
    return rfft(padded.unfold(-1, n_fft, hop_length) * window).mT


def raised_cosine(floor: float, size: int, periodic: bool = True, **_: Any) -> Tensor:
    """Hann's window, or with a ``floor`` of 0.08 Hamming's."""
    angles = torch.arange(size) * (math.tau / (size if periodic else size - 1))
    return floor + (1 - floor) * (1 - angles.cos()) / 2


def searchsorted(borders: Tensor, queries: Tensor) -> Tensor:
    """A binary search in each row of (batch, borders), for (batch, queries)."""
    closed = F.pad(borders, (0, 1), value=math.inf)
    below = torch.zeros_like(queries, dtype=torch.long)
    for bit in reversed(range(_SEARCH_BITS)):
        last = (below + (2**bit - 1)).clamp(max=borders.shape[1])
        below = torch.where(closed.gather(1, last) < queries, last + 1, below)
    return below


def argsort(keys: Tensor, dim: int = -1, descending: bool = False, stable: bool = False) -> Tensor:
    """ONNX's TopK is stable by definition, but takes no bytes."""
    wide = keys if keys.is_floating_point() else keys.long()
    return wide.sort(dim=dim, descending=descending).indices


def max_pool1d(values: Tensor, kernel_size: int, stride: int, padding: int, **_: Any) -> Tensor:
    """torch's own asks whether its input is empty, which a trace cannot know."""
    steps = (values.shape[2] + 2 * padding - kernel_size) // stride + 1
    attributes: dict[str, Any] = {
        "kernel_shape": [kernel_size],
        "strides": [stride],
        "pads": [padding, padding],
    }
    shape = (*values.shape[:2], steps)
    return torch.onnx.ops.symbolic("MaxPool", (values,), attributes, dtype=values.dtype, shape=shape)


def lstm(
    inputs: Tensor,
    state: Sequence[Tensor],
    parameters: Sequence[Tensor],
    has_biases: bool,
    layers: int,
    dropout: float,
    training: bool,
    bidirectional: bool,
    batch_first: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """ONNX's own LSTM, where torch would unroll the steps."""
    if bidirectional or not has_biases or not batch_first:
        raise NotImplementedError("an LSTM must run one way, with biases and the batch first")
    steps = inputs.transpose(0, 1)
    width = state[0].shape[2]
    last_hidden, last_cell = [], []
    for layer in range(layers):
        weight, recurrence, *biases = map(_in_onnx_gate_order, parameters[4 * layer : 4 * layer + 4])
        first = [part[layer : layer + 1] for part in state]
        outputs, hidden, cell = torch.onnx.ops.symbolic_multi_out(
            "LSTM",
            (steps, weight, recurrence, torch.cat(biases, dim=1), None, *first),
            {"hidden_size": width},
            dtypes=[steps.dtype] * 3,
            shapes=[(steps.shape[0], 1, steps.shape[1], width), first[0].shape, first[0].shape],
        )
        steps = outputs[:, 0]
        last_hidden.append(hidden)
        last_cell.append(cell)
    return steps.transpose(0, 1), torch.cat(last_hidden), torch.cat(last_cell)


def _in_onnx_gate_order(parameter: Tensor) -> Tensor:
    entry, forget, cell, output = parameter.chunk(4)
    return torch.cat([entry, output, forget, cell])[None]


def attention(
    query: Tensor, key: Tensor, value: Tensor, attn_mask: Tensor | None = None, *more: Any, **settings: Any
) -> Tensor:
    """Without the exporter's copy of the keys, which a decoder would pay for at every token."""
    if (
        any(more)
        or any(one is not None and one is not False for one in settings.values())
        or (attn_mask is not None and not attn_mask.is_floating_point())
    ):
        return F.scaled_dot_product_attention(query, key, value, attn_mask, *more, **settings)
    logits = (query * query.shape[-1] ** -0.5) @ key.mT
    return (logits if attn_mask is None else logits + attn_mask).softmax(-1) @ value


def split(values: Tensor, size: Any, dim: int = 0) -> Sequence[Tensor]:
    """A stage splits a varying length only to bound its memory, and the graph takes it whole."""
    return (values,) if isinstance(values.shape[dim], torch.SymInt) else values.split(size, dim)


def pad_sequence(items: Sequence[Tensor], batch_first: bool, *_: Any) -> Tensor:
    """The graph takes one recording, so there is nothing to pad."""
    (item,) = items
    return item.unsqueeze(0 if batch_first else 1)


_REPLACED: dict[Callable[..., Any], Callable[..., Any]] = {
    torch.fft.rfft: rfft,
    torch.stft: stft,
    torch.hann_window: partial(raised_cosine, 0.0),
    torch.hamming_window: partial(raised_cosine, 0.08),
    torch.searchsorted: searchsorted,
    torch.argsort: argsort,
    F.max_pool1d: max_pool1d,
    torch.max_pool1d: max_pool1d,
    torch.lstm: lstm,
    F.scaled_dot_product_attention: attention,
    Tensor.split: split,
    torch._C._nn.pad_sequence: pad_sequence,
}
