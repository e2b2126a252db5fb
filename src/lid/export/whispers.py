"""Whisper with products that ONNX has: plain ones, or those of int8."""

from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor
from torch.onnx.ops import symbolic, symbolic_multi_out

from lid.numerics.products import FrozenLinear, byte_weights, row_levels
from lid.stages.whisper.decoder import Decoder
from lid.stages.whisper.encoder import Whisper
from lid.stages.whisper.model import Linear, WhisperModel
from lid.stages.whisper.prepared import Tensors
from lid.stages.whisper.quantised import decoder_ends, encoder_layers, tensors_of
from lid.support import hub
from lid.support.devices import CPU

# A processor without VNNI adds pairs of products in 16 bits, which larger weights could overflow.
_WEIGHT_PEAK = 63
_ZERO = 128  # of an unsigned byte


class PortableWhisper(WhisperModel):
    """In int8 the encoder has the weights and the rounding of ``IntegerWhisper``."""

    def __init__(self, folder: Path, in_int8: bool) -> None:
        super().__init__(folder, CPU, torch.float32)
        self.in_int8 = in_int8
        self._prepared = encoder_layers(folder, _WEIGHT_PEAK) if in_int8 else {}

    @staticmethod
    def of(stage: Whisper) -> "PortableWhisper":
        """At the stage's precision. Its padding is settled, since a trace cannot hold that trial."""
        model = _loaded(hub.snapshot(stage.model, stage.revision), stage.precision == "int8")
        stage.padding(model)
        return model

    def make_linear(self, *names: str) -> Linear:
        if tensors := tensors_of(names[0], self._prepared):
            return _by_rows(tensors)
        weight, bias = self.weights.linear(*names)
        if self.in_int8 and names[0].startswith("decoder"):
            return _of_few_rows(weight, bias)
        return FrozenLinear(weight.float(), bias.float(), pack=False)


@lru_cache(maxsize=1)
def _loaded(snapshot: hub.Snapshot, in_int8: bool) -> PortableWhisper:
    return PortableWhisper(snapshot.path, in_int8)


class PortableDecoder(Decoder):
    """It shares the layers of its model's first step."""

    model: PortableWhisper

    def __init__(self, model: PortableWhisper) -> None:
        super().__init__(model)
        self._prepared = decoder_ends(self, _WEIGHT_PEAK) if model.in_int8 else {}

    def make_linear(self, *names: str) -> Linear:
        if "gains" in (tensors := tensors_of(names[0], self._prepared)):
            return _by_rows(tensors)
        weight, bias = self.weights_of(*names)
        return (
            _of_few_rows(weight, bias)
            if self.model.in_int8
            else FrozenLinear(weight.float(), bias.float(), pack=False)
        )


def _by_rows(tensors: Tensors) -> Linear:
    """``IntegerLinear``."""
    weight = tensors["weight"].T.contiguous()
    one, zero = torch.tensor(1.0), torch.tensor(_ZERO, dtype=torch.uint8)

    def linear(inputs: Tensor) -> Tensor:
        levels, row_steps = row_levels(inputs, tensors["gains"], tensors["shifts"])
        unsigned = symbolic("QuantizeLinear", (levels, one, zero), dtype=torch.uint8, shape=levels.shape)
        return _product(unsigned, weight, zero) * tensors["steps"] * row_steps + tensors["bias"]

    return linear


def _of_few_rows(weight: Tensor, bias: Tensor) -> Linear:
    """With unsigned weights, which can have all eight bits. So few rows may share one scale."""
    tensors = byte_weights(weight, bias)
    unsigned = (tensors["weight"].T.short() + _ZERO).to(torch.uint8).contiguous()
    weight_zero = torch.tensor(_ZERO, dtype=torch.uint8)

    def linear(inputs: Tensor) -> Tensor:
        kinds = [torch.uint8, torch.float32, torch.uint8]
        levels, step, zero = symbolic_multi_out(
            "DynamicQuantizeLinear", (inputs,), dtypes=kinds, shapes=[inputs.shape, (), ()]
        )
        return _product(levels, unsigned, zero, weight_zero) * (step * tensors["steps"]) + tensors["bias"]

    return linear


def _product(levels: Tensor, weight: Tensor, *zeros: Tensor) -> Tensor:
    shape = (*levels.shape[:-1], weight.shape[1])
    return symbolic("MatMulInteger", (levels, weight, *zeros), dtype=torch.int32, shape=shape).float()
