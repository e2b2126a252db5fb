"""Frames from a frozen Whisper encoder: today's form of the bottleneck feature."""

import math
from functools import lru_cache
from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lid.core.batch import Batch, group_by_budget
from lid.core.stage import MAIN, Context, Spec, Stage
from lid.stages.whisper.model import (
    FRAME_RATE,
    MAX_SECONDS,
    SAMPLE_RATE,
    WhisperConfig,
    WhisperModel,
    fast_dtype,
)
from lid.support import hub
from lid.support.errors import LidError

_FRAME_SAMPLES = SAMPLE_RATE // FRAME_RATE
_GPU_BATCH_MEL_FRAMES = 48_000
_load = lru_cache(maxsize=2)(WhisperModel)


class Whisper(Stage):
    """The mean of hidden ``layers`` (from 1; by default the last third) at 50 Hz.

    Also gives, per item, ``pooled`` (the mean of those frames), ``state`` (the decoder's first hidden
    state) and ``logits`` (Whisper's own languages). Audio over 30 s is encoded in equal chunks.
    With ``frames`` off only the vectors are made, which keeps the cache small.
    """

    cached = True

    def __init__(
        self,
        context: Context,
        *,
        model: str = "openai/whisper-small",
        revision: str | None = None,
        layers: list[PositiveInt] | None = None,
        precision: Literal["auto", "float32", "bfloat16"] = "auto",
        frames: bool = True,
    ) -> None:
        super().__init__(context)
        if context.input.rate != SAMPLE_RATE:
            raise LidError("Whisper takes 16 kHz: set frontend.sample_rate=16000. Other audio is resampled.")
        self.model, self.revision, self.precision, self.frames = model, revision, precision, frames
        self.config = WhisperConfig(hub.model_folder(model, revision))
        depth = self.config.encoder_layers
        self.layers = sorted(set(layers or range(depth - max(1, depth // 3) + 1, depth + 1)))
        if self.layers[-1] > depth:
            raise LidError(f"{model} has {depth} layers: set frontend.layers within 1 to {depth}.")

    @property
    def specs(self) -> dict[str, Spec]:
        vector = Spec(self.config.width)
        specs = {"pooled": vector, "state": vector, "logits": Spec(len(self.config.language_tokens))}
        return specs | {MAIN: Spec(self.config.width, FRAME_RATE)} if self.frames else specs

    def identity(self) -> object:
        return hub.weights_identity(self.model, self.revision)

    def forward(self, audio: Batch) -> dict[str, Batch]:
        device = audio.values.device
        dtype = fast_dtype(device) if self.precision == "auto" else getattr(torch, self.precision)
        model = _load(hub.model_folder(self.model, self.revision), device, dtype)
        chunks = [_chunks(wave[:length, 0]) for wave, length in zip(audio.values, audio.lengths.tolist())]
        encoded = iter(self._encode(model, [chunk for item in chunks for chunk in item]))
        frames, summaries = [], []
        for item in chunks:
            parts, vectors = zip(*(next(encoded) for _ in item))
            frames.append(torch.cat(parts))
            summaries.append(torch.stack(vectors).mean(0))
        width = self.config.width
        summary = torch.stack(summaries)
        outputs = {
            "pooled": audio.with_vectors(torch.stack([item.mean(0) for item in frames])),
            "state": audio.with_vectors(summary[:, :width]),
            "logits": audio.with_vectors(summary[:, width:]),
        }
        if self.frames:
            times = [(torch.arange(len(item), device=device) + 0.5) / FRAME_RATE for item in frames]
            # Half precision halves the cache. Rounding here keeps cached and live scores equal.
            limit = torch.finfo(torch.float16).max
            outputs[MAIN] = Batch.of(
                [item.clamp(-limit, limit).half() for item in frames], times, audio.seconds
            )
        return outputs

    def _encode(self, model: WhisperModel, chunks: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
        """Each chunk's frames (frames, width), and its decoder state joined to its logits."""
        mels = [model.log_mel(chunk) for chunk in chunks]
        # One clip already fills a CPU, and alone its rounding cannot depend on its neighbours.
        most = 1 if model.device.type == "cpu" else 256
        results: dict[int, tuple[Tensor, Tensor]] = {}
        for group in group_by_budget([len(mel) for mel in mels], _GPU_BATCH_MEL_FRAMES, most):
            results.update(zip(group, self.encode_together(model, [mels[index] for index in group])))
        return [results[index] for index in range(len(mels))]

    def encode_together(self, model: WhisperModel, mels: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
        lengths = torch.tensor([len(mel) for mel in mels], device=model.device)
        hidden, last, mask = model.encode(pad_sequence(mels, batch_first=True), lengths, self.layers)
        summaries = torch.cat(model.first_step(last, mask), dim=1)
        return [(item[: (len(mel) + 1) // 2], summary) for item, mel, summary in zip(hidden, mels, summaries)]


def _chunks(waveform: Tensor) -> tuple[Tensor, ...]:
    """Equal chunks of whole frames, none over 30 s."""
    count = math.ceil(len(waveform) / (MAX_SECONDS * SAMPLE_RATE))
    return waveform.split(math.ceil(len(waveform) / count / _FRAME_SAMPLES) * _FRAME_SAMPLES)
