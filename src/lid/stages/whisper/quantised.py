"""Whisper's layers in int8, for CPUs. The prepared weights are kept in the cache."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from lid.audio.waveform import level
from lid.numerics import onednn, products
from lid.numerics.products import ByteLinear, IntegerLinear, byte_weights, quantised
from lid.stages.whisper.decoder import OUTPUT, Decoder
from lid.stages.whisper.model import SAMPLE_RATE, ExactWhisper, Linear, Tokens, WhisperModel
from lid.stages.whisper.prepared import Mapped, Tensors, prepared
from lid.stages.whisper.shortcuts import agrees_with_float32, cheapest_padding
from lid.support.devices import CPU, has_bfloat16

_VERSION = 2  # of the way that weights are prepared
_LAYERS = "encoder.layers."  # the convolutions cost little, and stay in float32
_SYLLABLES = 40
_FEW_ROWS = (  # the layers of the decoder that see a token at a time, with those that it joins
    ("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
    ("self_attn.out_proj",),
    ("encoder_attn.q_proj",),
    ("encoder_attn.out_proj",),
    ("fc1",),
    ("fc2",),
)


class IntegerWhisper(WhisperModel):
    """``weight_peak`` is the largest int8 weight that this processor multiplies exactly."""

    def __init__(self, folder: Path, weight_peak: int) -> None:
        super().__init__(folder, CPU, torch.float32)
        self.weight_peak = weight_peak
        self.has_byte_layers = products.multiplies_bytes(self.config.width)
        self.prepared = encoder_layers(folder, weight_peak)

    def is_faithful(self) -> bool:
        """Whether these weights bear so few bits."""
        return agrees_with_float32(self, ("int8", _VERSION, self.weight_peak))

    def make_linear(self, *names: str) -> Linear:
        if names[0].startswith(_LAYERS):
            kind = _MappedLinear if isinstance(self.prepared, Mapped) else IntegerLinear
            return kind(**tensors_of(names[0], self.prepared))
        if names[0].startswith("encoder") or not self.has_byte_layers:
            return super().make_linear(*names)
        if names[0].endswith("v_proj"):  # which is stored with the queries and keys
            joined = tensors_of(names[0].replace("v_proj", "q_proj"), self._byte_layers)
            return ByteLinear(**{key: part.chunk(3)[2] for key, part in joined.items()})
        return ByteLinear(**tensors_of(names[0], self._byte_layers))

    def layers(self, hidden: Tensor, log_counts: Tensor | None) -> Iterator[Tensor]:
        """Hidden tokens fill the clip to one of oneDNN's few sizes, so that no layer has to pad it."""
        count = hidden.shape[1]
        spare = onednn.rounded_up(count) - count
        log_counts = hidden.new_zeros(hidden.shape[:2]) if log_counts is None else log_counts
        padded = F.pad(hidden, (0, 0, 0, spare)), F.pad(log_counts, (0, spare), value=-torch.inf)
        return (layer[:, :count] for layer in super().layers(*padded))

    def attend(self, query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None) -> Tensor:
        if bias is None or not has_bfloat16(CPU):
            return super().attend(query, key, value, bias)
        return products.bfloat16_attention(query, key, value, bias)

    @cached_property
    def _byte_layers(self) -> Tensors:
        """The decoder's. Even its first step spends its time in reading them."""

        def quantise() -> Tensors:
            groups = [
                [f"decoder.layers.{number}.{name}" for name in group]
                for number in range(self.config.decoder_layers)
                for group in _FEW_ROWS
            ]
            return _flat({names[0]: byte_weights(*self.weights.linear(*names)) for names in groups})

        return prepared(self.weights.folder, ("int8 decoder layers", _VERSION), quantise)


class _MappedLinear(IntegerLinear):
    """Its weight is in memory once, not both mapped and packed: a large Whisper's are 630 MB."""

    @cached_property
    def packed(self) -> Tensor:
        packed = super().packed
        Mapped.page_out(self.weight)
        return packed


class IntegerDecoder(Decoder):
    """The audio's keys and values have many rows, as the encoder's layers do. The others have a few."""

    model: IntegerWhisper

    def __init__(self, model: IntegerWhisper) -> None:
        super().__init__(model)
        self.prepared = decoder_ends(self, model.weight_peak)

    def make_linear(self, *names: str) -> Linear:
        if not (tensors := tensors_of(names[0], self.prepared)):
            return self.model.linear(*names)  # which its first step may have made already
        return IntegerLinear(**tensors) if "gains" in tensors else ByteLinear(**tensors)


def encoder_layers(folder: Path, weight_peak: int) -> Tensors:
    """The tensors of each one's ``IntegerLinear``."""
    return prepared(folder, ("int8", _VERSION, weight_peak), lambda: _quantise(folder, weight_peak))


def decoder_ends(decoder: Decoder, weight_peak: int) -> Tensors:
    """The tensors of the layers that read the audio, and of the one that gives the logits."""
    folder = decoder.model.weights.folder

    def quantise() -> Tensors:
        exact = ExactWhisper(folder, CPU)
        tokens = _calibration_tokens(exact)
        *_, encoded = exact.layers(tokens.values, tokens.log_counts)
        layers = {OUTPUT: byte_weights(*decoder.weights_of(OUTPUT))}
        for number in range(exact.config.decoder_layers):
            names = [f"decoder.layers.{number}.encoder_attn.{part}_proj" for part in "kv"]
            weight, bias = exact.float_weights(*names)
            layers[names[0]] = quantised(weight, bias, encoded[0], weight_peak)
        return _flat(layers)

    return prepared(
        folder, ("int8 decoder ends", _VERSION, weight_peak, decoder.vocabulary.allowed), quantise
    )


def _flat(layers: dict[str, Tensors]) -> Tensors:
    return {f"{name}/{key}": part for name, parts in layers.items() for key, part in parts.items()}


def tensors_of(layer: str, tensors: Tensors) -> Tensors:
    """Those of one layer, or none."""
    prefix = f"{layer}/"
    return {key.removeprefix(prefix): part for key, part in tensors.items() if key.startswith(prefix)}


class _Quantiser(ExactWhisper):
    """Quantises each layer for the inputs that reach it."""

    def __init__(self, folder: Path, weight_peak: int) -> None:
        super().__init__(folder, CPU)
        self.weight_peak = weight_peak
        self.prepared: dict[str, Tensor] = {}

    def make_linear(self, *names: str) -> Linear:
        def linear(inputs: Tensor) -> Tensor:
            weight, bias = self.float_weights(*names)
            if names[0].startswith(_LAYERS):
                parts = quantised(weight, bias, inputs.flatten(0, -2), self.weight_peak)
                self.prepared |= _flat({names[0]: parts})
            return F.linear(inputs, weight, bias)

        return linear


def _quantise(folder: Path, weight_peak: int) -> dict[str, Tensor]:
    quantiser = _Quantiser(folder, weight_peak)
    tokens = _calibration_tokens(quantiser)
    for _ in quantiser.layers(tokens.values, tokens.log_counts):
        pass
    return quantiser.prepared


def _calibration_tokens(model: WhisperModel) -> Tokens:
    return model.tokens_of(
        torch.from_numpy(_vowels_and_hisses()), cheapest_padding(model.weights.folder, CPU)
    )


def _vowels_and_hisses() -> np.ndarray:
    """A fixed sound with the rhythm and spectra of speech. It shows which channels are large."""
    random = np.random.default_rng(0)
    syllables = []
    for _ in range(_SYLLABLES):
        samples = int(random.uniform(0.06, 0.25) * SAMPLE_RATE)
        pitch = np.linspace(random.uniform(100, 220), random.uniform(100, 220), samples)
        pulses = np.diff(np.floor(np.cumsum(pitch) / SAMPLE_RATE), prepend=0)
        voiced = random.random() < 0.7
        source = pulses if voiced else 0.02 * random.standard_normal(samples)
        formants = random.uniform([250, 900, 2200], [800, 2200, 3500]) * (1 if voiced else 2)
        frequencies = np.fft.rfftfreq(samples, 1 / SAMPLE_RATE)[:, None]
        envelope = (1 / (1 + ((frequencies - formants) / 100) ** 2)) @ [1, 0.5, 0.2]
        sound = np.fft.irfft(np.fft.rfft(source) * envelope, samples)
        syllables.append(sound * np.hanning(samples) ** 0.5)
    return level(np.concatenate(syllables))
