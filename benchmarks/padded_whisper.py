"""The baseline: Whisper's own language detection, padded to 30 s, by the transformers library."""

import hashlib
from functools import cached_property

import numpy as np
import torch

from lid.stages.whisper.model import SAMPLE_RATE
from lid.stages.whisper.weights import WhisperConfig
from lid.support.devices import encoder_dtype
from lid.support.files import cache_folder
from lid.support.hub import model_folder


class PaddedWhisper:
    def __init__(self, model: str, device: torch.device) -> None:
        self.name = model
        self.device = device
        self.dtype = encoder_dtype(device)
        self.config = WhisperConfig(model_folder(model))

    @cached_property
    def model(self) -> torch.nn.Module:
        from transformers import WhisperForConditionalGeneration

        model = WhisperForConditionalGeneration.from_pretrained(model_folder(self.name))
        return model.to(self.device, self.dtype).eval()

    @torch.no_grad()
    def logits(self, waveform: np.ndarray) -> np.ndarray:
        """One logit for each of Whisper's languages, for a waveform (samples,) at 16 kHz."""
        from transformers import WhisperFeatureExtractor

        extractor = WhisperFeatureExtractor(feature_size=self.config.mels)
        features = extractor(waveform, sampling_rate=SAMPLE_RATE, return_tensors="pt").input_features
        start = torch.tensor([[self.config.start_token]], device=self.device)
        output = self.model.model(
            features.to(self.device, self.dtype), decoder_input_ids=start, use_cache=False
        )
        # In float32, since bfloat16 logits are coarse enough to tie.
        table = self.model.proj_out.weight[list(self.config.language_tokens.values())].float()
        return (table @ output.last_hidden_state[0, 0].float()).cpu().numpy()

    def cached_logits(self, waveform: np.ndarray) -> np.ndarray:
        """The same, kept by the samples: a thousand padded clips take an hour on two cores."""
        key = hashlib.sha256(f"{self.name} {self.dtype}".encode() + waveform.tobytes()).hexdigest()
        entry = cache_folder() / "padded-whisper" / f"{key}.npy"
        if not entry.exists():
            entry.parent.mkdir(parents=True, exist_ok=True)
            np.save(entry, self.logits(waveform))
        return np.load(entry)
