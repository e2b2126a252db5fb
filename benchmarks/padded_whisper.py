"""The baseline: Whisper's own language detection, padded to 30 s, by the transformers library."""

import hashlib
from pathlib import Path

import numpy as np
import soundfile
import torch
import transformers

from lid.stages.whisper.model import SAMPLE_RATE
from lid.stages.whisper.weights import WhisperConfig
from lid.support.devices import encoder_dtype
from lid.support.hub import model_folder


class PaddedWhisper:
    def __init__(self, model: str, device: torch.device) -> None:
        folder = model_folder(model)
        config = WhisperConfig(folder)
        self.name, self.device, self.dtype = model, device, encoder_dtype(device)
        self.tokens, self.start_token = config.language_tokens, config.start_token
        self.model = transformers.WhisperForConditionalGeneration.from_pretrained(folder)
        self.model.to(device, self.dtype).eval()
        self.extractor = transformers.WhisperFeatureExtractor(feature_size=config.mels)

    @torch.no_grad()
    def logits(self, path: str) -> np.ndarray:
        """One logit per entry of ``tokens``, for a 16 kHz mono file."""
        waveform, rate = soundfile.read(path, dtype="float32")
        if rate != SAMPLE_RATE or waveform.ndim != 1:
            raise SystemExit(f"{path}: the baseline takes 16 kHz mono")
        features = self.extractor(waveform, sampling_rate=rate, return_tensors="pt").input_features
        start = torch.tensor([[self.start_token]], device=self.device)
        output = self.model.model(
            features.to(self.device, self.dtype), decoder_input_ids=start, use_cache=False
        )
        # In float32, since bfloat16 logits are coarse enough to tie.
        table = self.model.proj_out.weight[list(self.tokens.values())].float()
        return (table @ output.last_hidden_state[0, 0].float()).cpu().numpy()

    def cached_logits(self, path: str, cache: Path) -> np.ndarray:
        """The same, kept by the file's content: a thousand padded clips take half an hour on two cores."""
        key = hashlib.sha256(f"{self.name} {self.dtype}".encode() + Path(path).read_bytes()).hexdigest()
        entry = cache / f"{key}.npy"
        if not entry.exists():
            cache.mkdir(parents=True, exist_ok=True)
            np.save(entry, self.logits(path))
        return np.load(entry)
