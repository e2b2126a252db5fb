"""Small models with random weights, with which ``lid doctor`` needs no download.

Each function fills a folder, and gives the settings of the stage that reads it.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import kaldiio
import torch
from safetensors.torch import save_file

from lid.doctor.sample import IDS, LANGUAGES, LONGEST_SECONDS
from lid.support import packages

# The sizes of whisper-tiny, but for its vocabulary.
_WIDTH = 384
_LAYERS = 4
_HEADS = 6
_MELS = 80
_POSITIONS = 1500
_LANGUAGES = (*LANGUAGES, "es")
_LETTERS = "abcdefghijklmnop"
_VOCABULARY = 32
_PHONES = 6
_PHONE_RATE = 50


def write_whisper(folder: Path) -> dict[str, Any]:
    """A Whisper in Hugging Face's format."""
    end = len(_LETTERS)
    config = {
        "d_model": _WIDTH,
        "num_mel_bins": _MELS,
        "encoder_attention_heads": _HEADS,
        "encoder_layers": _LAYERS,
        "decoder_layers": _LAYERS,
        "decoder_start_token_id": end + 1,
    }
    tokens = {f"<|{code}|>": token for token, code in enumerate(_LANGUAGES, start=end + 4)}
    special = {"eos_token_id": end, "task_to_id": {"transcribe": end + 2}, "no_timestamps_token_id": end + 3}
    tensors = {}
    for name, shape in _whisper_shapes():
        is_gain = len(shape) == 1
        weight = torch.ones(shape) if is_gain else torch.randn(shape) / torch.Size(shape[1:]).numel() ** 0.5
        tensors[f"{name}.weight"] = weight
        tensors[f"{name}.bias"] = torch.zeros(shape[0])
    save_file(tensors, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "generation_config.json").write_text(json.dumps({"lang_to_id": tokens} | special))
    (folder / "vocab.json").write_text(json.dumps({letter: token for token, letter in enumerate(_LETTERS)}))
    return {"model": str(folder)}


def _whisper_shapes() -> Iterator[tuple[str, tuple[int, ...]]]:
    yield "encoder.conv1", (_WIDTH, _MELS, 3)
    yield "encoder.conv2", (_WIDTH, _WIDTH, 3)
    yield "decoder.embed_tokens", (_VOCABULARY, _WIDTH)
    for side, attentions in (("encoder", ["self_attn"]), ("decoder", ["self_attn", "encoder_attn"])):
        yield f"{side}.embed_positions", (_POSITIONS, _WIDTH)
        yield f"{side}.layer_norm", (_WIDTH,)
        for layer in (f"{side}.layers.{number}" for number in range(_LAYERS)):
            yield f"{layer}.fc1", (4 * _WIDTH, _WIDTH)
            yield f"{layer}.fc2", (_WIDTH, 4 * _WIDTH)
            yield f"{layer}.final_layer_norm", (_WIDTH,)
            for attention in attentions:
                yield f"{layer}.{attention}_layer_norm", (_WIDTH,)
                for projection in ("q", "k", "v", "out"):
                    yield f"{layer}.{attention}.{projection}_proj", (_WIDTH, _WIDTH)


def write_wav2vec2(folder: Path) -> dict[str, Any]:
    """A wav2vec 2.0 of two narrow layers. Needs transformers."""
    transformers = packages.transformers("frontend=hub")
    config = transformers.Wav2Vec2Config(
        hidden_size=_WIDTH,
        num_hidden_layers=2,
        num_attention_heads=_HEADS,
        intermediate_size=4 * _WIDTH,
        conv_dim=[64] * 7,
    )
    weights = transformers.Wav2Vec2ForCTC(config).state_dict()
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    config.save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    return {"model": str(folder)}


def write_posteriors(folder: Path) -> dict[str, Any]:
    """A Kaldi archive of phone posteriors for the sample's clips."""
    frames = round(LONGEST_SECONDS * _PHONE_RATE)
    matrices = {name: (3 * torch.randn(frames, _PHONES)).softmax(1).numpy() for name in IDS}
    kaldiio.save_ark(str(folder / "posteriors.ark"), matrices)
    return {"path": str(folder / "posteriors.ark"), "rate": _PHONE_RATE, "blank": 0}
