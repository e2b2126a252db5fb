"""Whisper's encoder and first decoder step, on the real length of the audio.

The model is that of "Robust Speech Recognition via Large-Scale Weak Supervision" (Radford et al.), read
from Hugging Face weights. The reference code takes only 30 s and cannot mask padding; here the position
table is sliced and padding is masked. The tests hold the two equal on 30 s.
"""

import json
from functools import cache
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor
from torch.nn import functional as F

from lid.numerics.products import FrozenLinear
from lid.numerics.spectra import mel_filters
from lid.support.errors import LidError

SAMPLE_RATE, FFT_SIZE, HOP = 16_000, 400, 160
FRAME_RATE = 50
MAX_SECONDS = 30
_DYNAMIC_RANGE = 8.0  # log10 units kept below the loudest bin


class WhisperConfig:
    def __init__(self, folder: Path) -> None:
        try:
            config = json.loads((folder / "config.json").read_text(encoding="utf-8"))
            self.width: int = config["d_model"]
            self.mels: int = config["num_mel_bins"]
            self.heads: int = config["encoder_attention_heads"]
            self.encoder_layers: int = config["encoder_layers"]
            self.decoder_layers: int = config["decoder_layers"]
            self.start_token: int = config["decoder_start_token_id"]
            generation = folder / "generation_config.json"
            tokens = json.loads(generation.read_text(encoding="utf-8")) if generation.is_file() else {}
        except (ValueError, KeyError, TypeError) as error:
            raise LidError(f"{folder} does not hold a Whisper model (config.json: {error}).") from error
        by_token = sorted(tokens.get("lang_to_id", {}).items(), key=lambda item: item[1])
        self.language_tokens: dict[str, int] = {name.strip("<|>"): token for name, token in by_token}


def fast_dtype(device: torch.device) -> torch.dtype:
    """bfloat16 where the hardware multiplies it natively; emulated, it is slower than float32."""
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.bfloat16 if native else torch.float32


class WhisperModel:
    """Weights are read when first used. The residual stream stays in float32."""

    def __init__(self, folder: Path, device: torch.device, dtype: torch.dtype) -> None:
        self.config, self.device, self.dtype = WhisperConfig(folder), device, dtype
        try:
            self._file = safe_open(folder / "model.safetensors", "pt")
        except SafetensorError as error:
            raise LidError(f"{folder}/model.safetensors is damaged ({error}). Fetch it again.") from error
        self._names = {name.removeprefix("model."): name for name in self._file.keys()}  # noqa: SIM118
        self._tensor, self._linear = cache(self._read), cache(self._join)
        tokens = [self.config.start_token, *self.config.language_tokens.values()]
        table = self._file.get_slice(self._names["decoder.embed_tokens.weight"])
        self._tokens = torch.cat([table[token : token + 1] for token in tokens]).to(device, torch.float32)

    def log_mel(self, waveform: Tensor) -> Tensor:
        """(samples,) to (frames, mels), at 100 Hz."""
        waveform = F.pad(waveform, (0, max(0, FFT_SIZE - len(waveform))))
        window = torch.hann_window(FFT_SIZE, device=waveform.device)
        spectrum = torch.stft(waveform, FFT_SIZE, HOP, window=window, return_complex=True).T[:-1]
        filters = mel_filters(FFT_SIZE, self.config.mels, SAMPLE_RATE, 0, SAMPLE_RATE / 2, True, self.device)
        energies = ((spectrum.real.square() + spectrum.imag.square()) @ filters).clamp(min=1e-10).log10()
        return (torch.maximum(energies, energies.max() - _DYNAMIC_RANGE) + 4) / 4

    def encode(self, mels: Tensor, lengths: Tensor, layers: list[int]) -> tuple[Tensor, Tensor, Tensor]:
        """Zero-padded (batch, frames, mels) to the mean of ``layers``, the last layer, and their mask.

        Layers count from 1; the last is taken after the encoder's final normalisation.
        """
        steps = torch.arange(mels.shape[1], device=self.device)
        hidden = self._convolve(mels, "encoder.conv1", 1) * (steps < lengths[:, None])[..., None]
        hidden = self._convolve(hidden, "encoder.conv2", 2).float()
        hidden = hidden + self._tensor("encoder.embed_positions.weight", torch.float32)[: hidden.shape[1]]
        mask = steps[::2] < lengths[:, None]
        attention_mask = mask[:, None, None] if len(mels) > 1 else None
        total = torch.zeros_like(hidden)
        for number in range(1, self.config.encoder_layers + 1):
            layer = f"encoder.layers.{number - 1}"
            project = self._linear(*(f"{layer}.self_attn.{name}_proj" for name in "qkv"))
            heads = project(self._norm(hidden, f"{layer}.self_attn_layer_norm"))
            query, key, value = heads.unflatten(2, (3, self.config.heads, -1)).permute(2, 0, 3, 1, 4)
            attended = F.scaled_dot_product_attention(query, key, value, attention_mask)
            hidden += self._linear(f"{layer}.self_attn.out_proj")(attended.transpose(1, 2).flatten(2))
            hidden += self._feed_forward(hidden, layer)
            if number == self.config.encoder_layers:
                hidden = self._norm(hidden, "encoder.layer_norm")
            if number in layers:
                total += hidden
        return total / len(layers), hidden, mask

    def first_step(self, encoded: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The decoder's state after the start token (batch, width) and its logits (batch, languages).

        With one query, the key and value matrices can be applied to the query and to the weighted mean
        instead of to every frame, and self-attention is its own value.
        """
        start = self._tokens[0] + self._tensor("decoder.embed_positions.weight", torch.float32)[0]
        hidden, heads = start.repeat(len(encoded), 1), self.config.heads
        for number in range(self.config.decoder_layers):
            layer = f"decoder.layers.{number}"
            value = self._linear(f"{layer}.self_attn.v_proj")(
                self._norm(hidden, f"{layer}.self_attn_layer_norm")
            )
            hidden += self._linear(f"{layer}.self_attn.out_proj")(value)
            cross = f"{layer}.encoder_attn"
            query = self._linear(f"{cross}.q_proj")(self._norm(hidden, f"{cross}_layer_norm")).float()
            query = query.unflatten(1, (heads, -1))
            keys, values = (
                self._tensor(f"{cross}.{name}_proj.weight", torch.float32).unflatten(0, (heads, -1))
                for name in "kv"
            )
            logits = torch.einsum("bhk,hkw->bhw", query, keys) @ encoded.mT / query.shape[2] ** 0.5
            pooled = logits.masked_fill(~mask[:, None], -torch.inf).softmax(2) @ encoded
            attended = torch.einsum("bhw,hkw->bhk", pooled, values).flatten(1)
            hidden += self._linear(f"{cross}.out_proj")(
                attended + self._tensor(f"{cross}.v_proj.bias", torch.float32)
            )
            hidden += self._feed_forward(hidden, layer)
        state = self._norm(hidden, "decoder.layer_norm")
        return state, state @ self._tokens[1:].T

    def _read(self, name: str, dtype: torch.dtype) -> Tensor:
        return self._file.get_tensor(self._names[name]).to(self.device, dtype)

    def _join(self, *names: str) -> FrozenLinear:
        """Several projections of one input as a single layer. A convolution becomes one over taps."""
        weights = [self._read(f"{name}.weight", self.dtype).flatten(1) for name in names]
        biases = [
            self._read(f"{name}.bias", self.dtype)
            if f"{name}.bias" in self._names
            else torch.zeros_like(weight[:, 0])
            for name, weight in zip(names, weights)
        ]
        return FrozenLinear(torch.cat(weights), torch.cat(biases))

    def _convolve(self, inputs: Tensor, name: str, stride: int) -> Tensor:
        return F.gelu(self._linear(name)(F.pad(inputs, (0, 0, 1, 1)).unfold(1, 3, stride).flatten(2)))

    def _norm(self, hidden: Tensor, name: str) -> Tensor:
        weight, bias = (self._tensor(f"{name}.{part}", torch.float32) for part in ("weight", "bias"))
        return F.layer_norm(hidden, hidden.shape[-1:], weight, bias)

    def _feed_forward(self, hidden: Tensor, layer: str) -> Tensor:
        expanded = self._linear(f"{layer}.fc1")(self._norm(hidden, f"{layer}.final_layer_norm"))
        return self._linear(f"{layer}.fc2")(F.gelu(expanded))
