"""Whisper's encoder layers as modules with a gradient. The frozen ones are built for speed alone."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lid.stages.whisper.weights import Weights, WhisperConfig


class WhisperLayer(nn.Module):
    """Its parts are named as the weights are. The last layer ends with the encoder's normalisation."""

    def __init__(self, width: int, inner: int, heads: int, is_last: bool) -> None:
        super().__init__()
        self.heads = heads
        self.self_attn_layer_norm = nn.LayerNorm(width)
        self.self_attn = nn.ModuleDict(
            {f"{name}_proj": nn.Linear(width, width, bias=name != "k") for name in ("q", "k", "v", "out")}
        )
        self.final_layer_norm = nn.LayerNorm(width)
        self.fc1 = nn.Linear(width, inner)
        self.fc2 = nn.Linear(inner, width)
        self.layer_norm = nn.LayerNorm(width) if is_last else nn.Identity()

    def forward(self, hidden: Tensor, mask: Tensor | None) -> Tensor:
        """``hidden`` is (batch, frames, width); ``mask`` (batch, frames) is true on real frames."""
        normed = self.self_attn_layer_norm(hidden)
        query, key, value = (
            self.self_attn[f"{name}_proj"](normed).unflatten(2, (self.heads, -1)).transpose(1, 2)
            for name in "qkv"
        )
        visible = None if mask is None else mask[:, None, None]
        attended = F.scaled_dot_product_attention(query, key, value, visible)
        hidden = hidden + self.self_attn["out_proj"](attended.transpose(1, 2).flatten(2))
        hidden = hidden + self.fc2(F.gelu(self.fc1(self.final_layer_norm(hidden))))
        return self.layer_norm(hidden)


def whisper_layers(folder: Path, numbers: range, empty: bool) -> nn.ModuleList:
    """The layers ``numbers``, from 0. If ``empty`` they stay on the meta device, for their shapes."""
    config = WhisperConfig(folder)
    weights = Weights(folder)
    layers = nn.ModuleList()
    for number in numbers:
        prefix = f"encoder.layers.{number}"
        inner = len(weights[f"{prefix}.fc1.bias"])
        with torch.device("meta"):
            layer = WhisperLayer(config.width, inner, config.heads, number + 1 == config.encoder_layers)
        if not empty:
            state = {
                name: weights[f"{'encoder' if name.startswith('layer_norm') else prefix}.{name}"].float()
                for name in layer.state_dict()
            }
            layer.load_state_dict(state, assign=True)
        layers.append(layer)
    return layers
