"""The baseline: Whisper's own language detection, padded to 30 s, by the transformers library."""

import hashlib
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import soundfile
import torch
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from lid.stages.whisper.model import SAMPLE_RATE
from lid.stages.whisper.weights import WhisperConfig
from lid.support.devices import encoder_dtype
from lid.support.files import cache_folder
from lid.support.hub import model_folder

BATCH_CLIPS = 32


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

    @cached_property
    def extractor(self) -> Any:
        from transformers import WhisperFeatureExtractor

        return WhisperFeatureExtractor(feature_size=self.config.mels)

    @torch.no_grad()
    def logits(self, samples: torch.Tensor) -> torch.Tensor:
        """(clips, Whisper's languages), for waveforms (clips, samples) at 16 kHz.

        The library's log mels are made again here, since its own code takes them through the CPU.
        """
        samples = F.pad(samples.to(self.device, non_blocking=True), (0, 30 * SAMPLE_RATE - samples.shape[1]))
        window = torch.hann_window(400, device=self.device)
        power = torch.stft(samples, 400, 160, window=window, return_complex=True)[..., :-1].abs().square()
        mels = (self.filters.T @ power).clamp(min=1e-10).log10()
        mels = (torch.maximum(mels, mels.amax((1, 2), keepdim=True) - 8) + 4) / 4
        start = torch.full((len(samples), 1), self.config.start_token, device=self.device)
        output = self.model.model(mels.to(self.dtype), decoder_input_ids=start, use_cache=False)
        return output.last_hidden_state[:, 0].float() @ self.to_languages.T

    @cached_property
    def filters(self) -> torch.Tensor:
        return torch.from_numpy(self.extractor.mel_filters).to(self.device, torch.float32)

    @cached_property
    def to_languages(self) -> torch.Tensor:
        """In float32, since bfloat16 logits are coarse enough to tie."""
        return self.model.proj_out.weight[list(self.config.language_tokens.values())].detach().float()

    def logits_of_files(self, paths: Sequence[str]) -> np.ndarray:
        """As fast as it goes: processes decode batches ahead, and nothing waits for the device."""
        workers = max(1, min(12, os.cpu_count() - 1))
        pinned = self.device.type == "cuda"
        batches = DataLoader(paths, BATCH_CLIPS, num_workers=workers, collate_fn=_read, pin_memory=pinned)
        return torch.cat([*map(self.logits, batches)]).cpu().numpy()

    def cached_logits(self, waveforms: Sequence[np.ndarray]) -> np.ndarray:
        """Kept by the samples: a thousand padded clips take an hour on two cores."""
        prefix = f"{self.name} {self.dtype}".encode()
        folder = cache_folder() / "padded-whisper"
        folder.mkdir(parents=True, exist_ok=True)
        entries = [folder / f"{hashlib.sha256(prefix + one.tobytes()).hexdigest()}.npy" for one in waveforms]
        missing = [at for at, entry in enumerate(entries) if not entry.exists()]
        size = 1 if self.device.type == "cpu" else BATCH_CLIPS
        for first in range(0, len(missing), size):
            batch = missing[first : first + size]
            samples = pad_sequence([torch.from_numpy(waveforms[at]) for at in batch], batch_first=True)
            for at, logits in zip(batch, self.logits(samples).cpu().numpy()):
                np.save(entries[at], logits)
        return np.stack([*map(np.load, entries)])


def _read(paths: Sequence[str]) -> torch.Tensor:
    return pad_sequence([torch.from_numpy(soundfile.read(path, dtype="float32")[0]) for path in paths], True)
