"""Whisper's encoder and first decoder step, at a cost that follows the real length of the audio.

The model is that of "Robust Speech Recognition via Large-Scale Weak Supervision" (Radford et al.). The
reference code takes only 30 s. Here the padding is left out or summarised, and clips of any lengths can share
a batch. The tests hold the two equal.
"""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel

from lid.core.batch import take
from lid.numerics.graphed import Graphed
from lid.numerics.products import FrozenLinear
from lid.numerics.spectra import mel_filters
from lid.stages.frontends.frozen_encoder import SAMPLE_RATE as SAMPLE_RATE
from lid.stages.whisper import padding
from lid.stages.whisper.prepared import prepared
from lid.stages.whisper.weights import Weights, WhisperConfig

FFT_SIZE = 400
HOP = 160
FRAME_RATE = 50
FRAME_SAMPLES = SAMPLE_RATE // FRAME_RATE
_DYNAMIC_RANGE = 8.0  # log10 units kept below the loudest bin

_ATTENTION_KERNELS = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]

Linear = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Tokens:
    """What the encoder's layers take of a batch of clips.

    values: (batch, tokens, width). An item's first ``frames`` (batch,) are the clip, and those from there to
        its ``lengths`` (batch,) stand for padding.
    log_counts: (batch, tokens), the logarithm of how many positions each stands for.
    """

    values: Tensor
    log_counts: Tensor
    frames: Tensor
    lengths: Tensor


class WhisperModel:
    """Products are in ``dtype``, and the residual stream in float32. Weights are read when first used."""

    def __init__(self, folder: Path, device: torch.device, dtype: torch.dtype) -> None:
        self.config = WhisperConfig(folder)
        self.weights = Weights(folder)
        self.device = device
        self.dtype = dtype
        self.graphed = Graphed(device, f"The Whisper in {folder}")
        self.tensor = cache(self._read)
        self.linear = cache(self.make_linear)
        start = self.weights["decoder.embed_tokens.weight"][self.config.start_token]
        languages = self.weights[f"{self.config.output_layer}.weight"][
            [*self.config.language_tokens.values()]
        ]
        self._start, self._to_languages = (part.to(device, torch.float32) for part in (start, languages))

    def make_linear(self, *names: str) -> Linear:
        """The projections ``names`` as one layer. A subclass may compute it in another way."""
        weight, bias = (part.to(self.device, self.dtype) for part in self.weights.linear(*names))
        # The decoder multiplies one row a clip, for which packing does not pay.
        return FrozenLinear(weight, bias, pack=names[0].startswith("encoder"))

    @cached_property
    def position_sizes(self) -> Tensor:
        """(positions,): which padding positions are sinks. Measured in float32, so that all types agree."""

        def measure() -> dict[str, Tensor]:
            exact = ExactWhisper(self.weights.folder, self.device)
            tokens = exact.tokens_of(padding.probe(SAMPLE_RATE), "none")
            return {"sizes": padding.position_sizes(exact.layers(tokens.values, None)).cpu()}

        return prepared(self.weights.folder, "position sizes", measure)["sizes"].to(self.device)

    def log_mel(self, samples: Tensor, frames: Tensor | None = None) -> Tensor:
        """(batch, samples) to (batch, frames, mels), at 100 Hz. After an item's ``frames`` come zeros."""
        window = torch.hann_window(FFT_SIZE, device=samples.device)
        spectrum = torch.stft(samples, FFT_SIZE, HOP, window=window, return_complex=True).mT[:, :-1]
        filters = mel_filters(FFT_SIZE, self.config.mels, SAMPLE_RATE, 0, SAMPLE_RATE / 2, True, self.device)
        power = _until(spectrum.real.square() + spectrum.imag.square(), frames)
        energies = (power @ filters).clamp(min=1e-10).log10()
        floors = energies.amax((1, 2), keepdim=True) - _DYNAMIC_RANGE
        return _until((torch.maximum(energies, floors) + 4) / 4, frames)

    def tokens(self, samples: Tensor, lengths: Tensor, kind: padding.Padding) -> Tokens:
        """The convolutions and position embeddings.

        ``samples`` (batch, at most 30 s) are zero after their ``lengths``. Shapes depend on no length.
        """
        positions = self.tensor("encoder.embed_positions.weight")
        lengths = lengths.clamp(min=FFT_SIZE)
        frames = (lengths // HOP + 1) // 2
        most_frames = (max(samples.shape[1], FFT_SIZE) // HOP + 1) // 2
        if kind == "none":
            values = self._convolved(_mirrored(samples, lengths), lengths // HOP)[:, :most_frames]
            is_frame = torch.arange(values.shape[1], device=self.device) < frames[:, None]
            return Tokens(values + positions[:most_frames], is_frame.float().log(), frames, frames)
        real = (frames[:, None] + padding.REAL_FRAMES).clamp(max=padding.POSITIONS)
        most_real = min(most_frames + padding.REAL_FRAMES, padding.POSITIONS)
        # The last frame hears the convolutions' own edge, so one more is computed than is kept.
        size = min(most_real + 1, padding.POSITIONS) * FRAME_SAMPLES
        convolved = self._convolved(F.pad(samples, (0, size - samples.shape[1])))
        if kind == "summary":
            middles, runs = padding.summary(real, self.position_sizes)
        else:
            middles, runs = padding.spaced(real, padding.STRIDES[kind])
        totals = padding.token_count(real, kind)
        numbers = torch.arange(padding.token_count(most_real, kind), device=self.device)
        is_real = numbers < real
        in_padding = (numbers - real).clamp(0, runs.shape[1] - 1)
        places = torch.where(is_real, numbers, middles.gather(1, in_padding))
        counts = torch.where(is_real, 1, runs.gather(1, in_padding)) * (numbers < totals)
        sounds = take(convolved, torch.minimum(numbers, real - 1))  # the last real frame is silence
        return Tokens(sounds + positions[places], counts.float().log(), frames, totals[:, 0])

    def tokens_of(self, waveform: Tensor, kind: padding.Padding) -> Tokens:
        """The same for one waveform (samples,)."""
        lengths = torch.tensor([len(waveform)], device=self.device)
        return self.tokens(waveform[None].to(self.device), lengths, kind)

    def layers(self, hidden: Tensor, log_counts: Tensor | None) -> Iterator[Tensor]:
        """Each layer's output (batch, tokens, width) in turn; the last comes after the final normalisation.

        ``log_counts`` (batch, tokens) is added to the attention logits; minus infinity hides a token.
        """
        bias = None if log_counts is None else log_counts[:, None, None].to(self.dtype)
        for number in range(self.config.encoder_layers):
            layer = f"encoder.layers.{number}"
            hidden = hidden + self._self_attention(hidden, bias, layer)
            hidden += self._feed_forward(hidden, layer)
            is_last = number + 1 == self.config.encoder_layers
            yield self.norm(hidden, "encoder.layer_norm") if is_last else hidden

    def first_step(self, encoded: Tensor, log_counts: Tensor) -> tuple[Tensor, Tensor]:
        """The decoder's state after the start token (batch, width) and its logits (batch, languages)."""
        start = self._start + self.tensor("decoder.embed_positions.weight")[0]
        hidden = start.repeat(len(encoded), 1)
        for number in range(self.config.decoder_layers):
            layer = f"decoder.layers.{number}"
            # A single token attends only to itself, so self-attention is its own value.
            value = self.linear(f"{layer}.self_attn.v_proj")(
                self.norm(hidden, f"{layer}.self_attn_layer_norm")
            )
            hidden += self.linear(f"{layer}.self_attn.out_proj")(value)
            hidden += self._cross_attention(hidden, encoded, log_counts, f"{layer}.encoder_attn")
            hidden += self._feed_forward(hidden, layer)
        state = self.norm(hidden, "decoder.layer_norm")
        return state, state @ self._to_languages.T

    def norm(self, hidden: Tensor, name: str) -> Tensor:
        """The layer normalisation ``name``."""
        weight, bias = self.tensor(f"{name}.weight"), self.tensor(f"{name}.bias")
        return F.layer_norm(hidden, hidden.shape[-1:], weight, bias)

    def attend(self, query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None) -> Tensor:
        """On the encoder's (batch, heads, tokens, size). A subclass may compute it in another way."""
        return attention(query, key, value, bias)

    def _convolved(self, samples: Tensor, frames: Tensor | None = None) -> Tensor:
        """(batch, samples) to (batch, steps, width), at 50 Hz. An item ends after ``frames`` at 100 Hz."""

        def convolve(hidden: Tensor, name: str, stride: int) -> Tensor:
            taps = F.pad(hidden, (0, 0, 1, 1)).unfold(1, 3, stride).flatten(2)
            return F.gelu(self.linear(name)(taps))

        first = _until(convolve(self.log_mel(samples, frames), "encoder.conv1", 1), frames)
        return convolve(first, "encoder.conv2", 2).float()

    def _self_attention(self, hidden: Tensor, bias: Tensor | None, layer: str) -> Tensor:
        project = self.linear(*(f"{layer}.self_attn.{name}_proj" for name in "qkv"))
        heads = project(self.norm(hidden, f"{layer}.self_attn_layer_norm"))
        query, key, value = heads.unflatten(2, (3, self.config.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = self.attend(query, key, value, bias)
        return self.linear(f"{layer}.self_attn.out_proj")(attended.transpose(1, 2).flatten(2))

    def _cross_attention(self, hidden: Tensor, encoded: Tensor, log_counts: Tensor, name: str) -> Tensor:
        """With one query, the key and value matrices apply to it and to the weighted mean, not each frame."""
        by_head = (self.config.heads, -1)
        query = self.linear(f"{name}.q_proj")(self.norm(hidden, f"{name}_layer_norm"))
        query = query.float().unflatten(1, by_head)
        to_keys = self.tensor(f"{name}.k_proj.weight").unflatten(0, by_head)
        to_values = self.tensor(f"{name}.v_proj.weight").unflatten(0, by_head)
        logits = torch.einsum("bhk,hkw->bhw", query, to_keys) @ encoded.mT / query.shape[2] ** 0.5
        pooled = (logits + log_counts[:, None]).softmax(2) @ encoded
        attended = torch.einsum("bhw,hkw->bhk", pooled, to_values).flatten(1)
        return self.linear(f"{name}.out_proj")(attended + self.tensor(f"{name}.v_proj.bias"))

    def _feed_forward(self, hidden: Tensor, layer: str) -> Tensor:
        expanded = self.linear(f"{layer}.fc1")(self.norm(hidden, f"{layer}.final_layer_norm"))
        return self.linear(f"{layer}.fc2")(F.gelu(expanded))

    def _read(self, name: str) -> Tensor:
        return self.weights[name].to(self.device, torch.float32)


class ExactWhisper(WhisperModel):
    """In float32, for a trial of one sound. It holds one layer at a time: a large Whisper's are 2.5 GB."""

    def __init__(self, folder: Path, device: torch.device) -> None:
        super().__init__(folder, device, torch.float32)

    def make_linear(self, *names: str) -> Linear:
        return lambda inputs: F.linear(inputs, *self.float_weights(*names))

    def float_weights(self, *names: str) -> list[Tensor]:
        """The weight and bias, from a map of the file that is let go with them."""
        return [part.to(self.device, torch.float32) for part in Weights(self.weights.folder).linear(*names)]


def attention(query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None = None) -> Tensor:
    """On (batch, heads, tokens, size). Not by cuDNN, which makes a slow plan for each new shape."""
    with sdpa_kernel(_ATTENTION_KERNELS) if query.is_cuda else nullcontext():
        return F.scaled_dot_product_attention(query, key, value, bias)


def _until(values: Tensor, steps: Tensor | None) -> Tensor:
    """(batch, steps, features), with zeros after each item's ``steps``."""
    if steps is None:
        return values
    return values * (torch.arange(values.shape[1], device=values.device) < steps[:, None])[..., None]


def _mirrored(samples: Tensor, lengths: Tensor) -> Tensor:
    """(batch, more samples): each item goes on backwards from its own end, as it would if it were alone."""
    samples = F.pad(samples, (0, 2 * FFT_SIZE))
    numbers = torch.arange(samples.shape[1], device=samples.device)
    last = lengths[:, None] - 1
    return samples.gather(1, torch.where(numbers <= last, numbers, (2 * last - numbers).clamp(min=0)))
