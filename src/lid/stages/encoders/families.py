"""The speech encoders that transformers runs, each taken apart into its input and its layers.

Only transformers' own classes are named here, so no code from a model's repository is ever run.
"""

import json
import math
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils import parametrize

from lid.stages.encoders import filter_banks
from lid.support import packages
from lid.support.console import warn
from lid.support.errors import LidError, some

SAMPLE_RATE = 16_000
# By config.json's model_type. XLS-R and MMS are wav2vec2.
FAMILIES = {
    "wav2vec2": "Wav2Vec2Model",
    "hubert": "HubertModel",
    "wavlm": "WavLMModel",
    "wav2vec2-bert": "Wav2Vec2BertModel",
}
_MAX_LAYERS = 256
_VARIANCE_FLOOR = 1e-7
_UNUSED = ("masked_spec_embed", "adapter.", "intermediate_ffn.")  # weights that no layer's output needs


def check_family(model: str, config: dict[str, Any]) -> None:
    """Refuse a ``config.json`` of any family but ours."""
    family = config.get("model_type")
    if family == "whisper":
        raise LidError(f"{model} is a Whisper: use frontend=whisper.")
    if not isinstance(family, str) or family not in FAMILIES:
        raise LidError(
            f"{model} is of the family '{family}', which frontend=hub cannot run. "
            "It takes wav2vec 2.0, XLS-R, MMS, HuBERT, WavLM and w2v-BERT."
        )


class HubConfig:
    """What a model's folder says of it. A frame hears ``field`` samples, and frames are ``hop`` apart."""

    def __init__(self, model: str, folder: Path) -> None:
        self.model = model
        self.folder = folder
        self.settings = _read_json(folder / "config.json")
        check_family(model, self.settings)
        self.family: str = self.settings["model_type"]
        self.takes_filter_banks = self.family == "wav2vec2-bert"
        try:
            self.width = int(self.settings["hidden_size"])
            self.depth = int(self.settings["num_hidden_layers"])
            self.hop, self.field = self._frame_sizes()
        except (KeyError, TypeError, ValueError) as error:
            raise LidError(f"{model}: config.json is damaged ({error!r}). Fetch it again.") from error
        if not 1 <= self.depth <= _MAX_LAYERS:
            raise LidError(f"{model} claims {self.depth} layers; the limit is {_MAX_LAYERS}.")

    def normalises(self) -> bool:
        """Whether the model was trained on waveforms of zero mean and unit variance."""
        if (preprocessor := self._preprocessor()) is not None:
            if (rate := preprocessor.get("sampling_rate", SAMPLE_RATE)) != SAMPLE_RATE:
                raise LidError(f"{self.model} takes audio at {rate} Hz; frontend=hub runs models of 16 kHz.")
            return bool(preprocessor.get("do_normalize", True))
        # In fairseq's recipes, normalised input goes with layer normalisation in the convolutions.
        guess = self.settings.get("feat_extract_norm") == "layer"
        if not self.takes_filter_banks:
            taken = "normalised" if guess else "plain"
            warn(f"{self.model} has no preprocessor_config.json. It is taken to hear {taken} waveforms.")
        return guess

    def _preprocessor(self) -> dict[str, Any] | None:
        """The feature extractor's settings, which transformers 5 saves inside those of a processor."""
        if (path := self.folder / "preprocessor_config.json").is_file():
            return _read_json(path)
        processor = _read_json(path) if (path := self.folder / "processor_config.json").is_file() else {}
        parts = (processor.get(name) for name in ("feature_extractor", "audio_processor"))
        return next((part for part in parts if isinstance(part, dict)), None)

    def _frame_sizes(self) -> tuple[int, int]:
        if self.takes_filter_banks:
            kernels = [filter_banks.WINDOW, filter_banks.STACKED]
            strides = [filter_banks.HOP, filter_banks.STACKED]
        else:
            kernels = self.settings["conv_kernel"]
            strides = self.settings["conv_stride"]
        field = 1 + sum((kernel - 1) * math.prod(strides[:at]) for at, kernel in enumerate(kernels))
        return math.prod(strides), field


class HubLayer(nn.Module):
    """One layer, as a copy of the family's encoder that holds no other.

    The encoder makes the masks and relative positions that its layers expect. Those differ between families
    and between versions of transformers, whereas the names of the parts are fixed by the stored weights.
    """

    def __init__(self, encoder: nn.Module, number: int) -> None:
        super().__init__()
        layers: Any = encoder.layers
        self.encoder: Any = copy(encoder)
        self.encoder._modules = OrderedDict(encoder._modules)
        self.encoder.layers = nn.ModuleList([layers[number]])
        if hasattr(encoder, "pos_conv_embed"):
            config: Any = encoder.config
            norm_follows = config.do_stable_layer_norm
            if number != (len(layers) - 1 if norm_follows else 0):
                self.encoder.layer_norm = nn.Identity()
            if number > 0:
                self.encoder.pos_conv_embed = _NoPositions()
        first_attention = getattr(layers[0], "attention", None)
        if first_attention is not None and hasattr(first_attention, "rel_attn_embed"):
            # WavLM's layers all use the first one's table of relative positions.
            layers[number].attention.rel_attn_embed = first_attention.rel_attn_embed

    def forward(self, hidden: Tensor, mask: Tensor | None) -> Tensor:
        """``hidden`` is (batch, frames, width); ``mask`` (batch, frames) is true on real frames."""
        # A copy, since the encoder zeroes the padding in place.
        return self.encoder(hidden.clone(), attention_mask=mask)[0]


class _NoPositions(nn.Module):
    def forward(self, hidden: Tensor) -> Tensor:
        return hidden.new_zeros(())


class HubModel(nn.Module):
    """A frozen encoder: ``steps`` turns a waveform into the input of ``layers``."""

    def __init__(self, config: HubConfig) -> None:
        super().__init__()
        self.config = config
        self.normalises = config.normalises()
        pretrained = _pretrained(config)
        self.convolutions = None if config.takes_filter_banks else pretrained.feature_extractor
        self.projection = pretrained.feature_projection
        self.layers = _layers(pretrained)
        self.eval().requires_grad_(False)

    def steps(self, waveform: Tensor) -> Tensor:
        """(samples,) to (frames, width). One clip at a time: its normalisations cannot mask padding."""
        # Symbolic while being exported, so that the graph serves every length.
        missing: Any = torch.sym_max(0, self.config.field - waveform.shape[0])
        if self.convolutions is None:
            bands = self.config.settings["feature_projection_input_dim"] // filter_banks.STACKED
            with torch.autocast(waveform.device.type, enabled=False):
                features = filter_banks.stacked_filter_banks(F.pad(waveform, (0, missing)), bands)[None]
        else:
            if self.normalises:
                centred = waveform - waveform.mean()
                waveform = centred / (centred.square().mean() + _VARIANCE_FLOOR).sqrt()
            features = self.convolutions(F.pad(waveform, (0, missing))[None]).mT
        projected = self.projection(features)
        return (projected[0] if isinstance(projected, tuple) else projected)[0]


def empty_layers(config: HubConfig) -> nn.ModuleList:
    """The layers on the meta device, for their shapes."""
    with _transformers(config) as family, torch.device("meta"):
        return _layers(family(family.config_class.from_dict(config.settings)))


def _layers(model: Any) -> nn.ModuleList:
    return nn.ModuleList(HubLayer(model.encoder, number) for number in range(len(model.encoder.layers)))


def _pretrained(config: HubConfig) -> Any:
    with _transformers(config) as family:
        model, report = family.from_pretrained(
            config.folder,
            config=family.config_class.from_dict(config.settings),
            use_safetensors=True,
            local_files_only=True,
            output_loading_info=True,
        )
    # transformers would fill these with random numbers and carry on.
    if missing := sorted(name for name in report["missing_keys"] if not name.startswith(_UNUSED)):
        raise LidError(f"{config.model} is not a whole model: its weights lack {some(missing, 2)}.")
    for module in list(model.modules()):
        if parametrize.is_parametrized(module, "weight"):
            parametrize.remove_parametrizations(module, "weight")  # weight normalisation, done once
    return model.float()


@contextmanager
def _transformers(config: HubConfig) -> Iterator[Any]:
    """The family's class, with transformers' notes on unused heads silenced and its errors made ours."""
    transformers = packages.transformers("frontend=hub")
    # These would have transformers fetch an attention kernel or a quantiser, which is code.
    for key in ("attn_implementation", "_attn_implementation", "quantization_config"):
        if config.settings.get(key) not in (None, "eager", "sdpa"):
            raise LidError(f"{config.model}: config.json sets {key}, which lid does not run. Remove it.")
    logging = transformers.logging
    verbosity = logging.get_verbosity()
    had_bars = logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield getattr(transformers, FAMILIES[config.family])
    except Exception as error:  # transformers and safetensors raise many kinds for a damaged model
        cause = " ".join(str(error).split())[:150]
        raise LidError(f"{config.model} cannot be loaded ({cause}). Fetch it again.") from error
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8-sig")))
    except (OSError, ValueError, TypeError) as error:
        raise LidError(f"{path} is not a JSON object. Fetch it again.") from error
