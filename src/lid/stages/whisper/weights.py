"""A Whisper's sizes and tensors, read from a folder in Hugging Face's format."""

import json
from pathlib import Path

import torch
from safetensors import SafetensorError
from torch import Tensor

from lid.support.errors import LidError
from lid.support.hub import weight_files
from lid.support.tensor_files import TensorFile


class WhisperConfig:
    """``language_tokens`` maps each code to its token. It is empty for a model of English alone."""

    def __init__(self, folder: Path) -> None:
        try:
            config = json.loads((folder / "config.json").read_text(encoding="utf-8"))
            if (kind := config.get("model_type", "whisper")) != "whisper":
                raise LidError(f"{folder} holds a {kind} model, not a Whisper.")
            self.width: int = config["d_model"]
            self.mels: int = config["num_mel_bins"]
            self.heads: int = config["encoder_attention_heads"]
            self.encoder_layers: int = config["encoder_layers"]
            self.decoder_layers: int = config["decoder_layers"]
            self.start_token: int = config["decoder_start_token_id"]
            self.is_tied: bool = config.get("tie_word_embeddings", True)
            generation = folder / "generation_config.json"
            tokens = json.loads(generation.read_text(encoding="utf-8")) if generation.is_file() else {}
            by_token = sorted(tokens.get("lang_to_id", {}).items(), key=lambda item: item[1])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise LidError(f"{folder} does not hold a Whisper model (config.json: {error}).") from error
        self.language_tokens: dict[str, int] = {name.strip("<|>"): token for name, token in by_token}

    @property
    def output_layer(self) -> str:
        """The one that gives the logits. A fine-tuned model may have one apart from its embeddings."""
        return "decoder.embed_tokens" if self.is_tied else "proj_out"


class Weights:
    """The tensors of one file or of several shards, of any float type. They are mapped, not read ahead."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._places: dict[str, tuple[TensorFile, str]] = {}
        for path in weight_files(folder):
            try:
                file = TensorFile(path)
            except SafetensorError as error:
                raise LidError(f"{path} is damaged ({error}). Fetch it again.") from error
            self._places |= {name.removeprefix("model."): (file, name) for name in file.names}

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def __getitem__(self, name: str) -> Tensor:
        if name not in self:
            raise LidError(f"{self.folder} is not a whole Whisper: it lacks {name}.")
        file, stored_name = self._places[name]
        return file[stored_name]

    def linear(self, *names: str) -> tuple[Tensor, Tensor]:
        """The weight (outputs, inputs) and bias of several projections of one input, as a single layer.

        A convolution becomes a layer over its taps.
        """
        weights = [self[f"{name}.weight"].flatten(1) for name in names]
        biases = [
            self[f"{name}.bias"] if f"{name}.bias" in self else torch.zeros_like(weight[:, 0])
            for name, weight in zip(names, weights)
        ]
        if len(names) == 1:
            return weights[0], biases[0]  # with no copy of the mapped file
        return torch.cat(weights), torch.cat(biases)
