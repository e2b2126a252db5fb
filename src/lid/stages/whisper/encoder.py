"""Frames from a frozen Whisper encoder: today's form of the bottleneck feature."""

from functools import lru_cache
from typing import Literal

import torch
from pydantic import PositiveFloat
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import Context, Spec
from lid.numerics import onednn
from lid.stages.frontends.frozen_encoder import (
    FRAMES,
    MAX_SECONDS,
    MEMORY,
    Encoded,
    FrozenEncoder,
    Size,
    Spoken,
)
from lid.stages.whisper import cutting
from lid.stages.whisper.model import FRAME_RATE, FRAME_SAMPLES, WhisperModel
from lid.stages.whisper.padding import Padding
from lid.stages.whisper.quantised import IntegerWhisper
from lid.stages.whisper.shortcuts import cheapest_padding
from lid.stages.whisper.weights import WhisperConfig
from lid.support import hub
from lid.support.console import warn
from lid.support.devices import encoder_dtype
from lid.support.errors import LidError

DEFAULT_MODEL = "openai/whisper-small"
_GRAPHED_SAMPLES = 1 << 21  # of a batch; a larger one keeps a card busy for longer than its launches take
Precision = Literal["auto", "float32", "bfloat16", "int8"]


@lru_cache(maxsize=2)
def load_model(snapshot: hub.Snapshot, device: torch.device, precision: Precision) -> WhisperModel:
    """Where int8 is asked for but slow or inexact, as on a GPU, the fastest float type takes its place."""
    folder = snapshot.path
    if precision == "int8" and device.type == "cpu" and (peak := onednn.integer_weight_peak()):
        if (model := IntegerWhisper(folder, peak)).is_faithful():
            return model
        warn(f"In int8 the Whisper in {folder} gives other answers, so it runs in floating point.")
    return WhisperModel(folder, device, encoder_dtype(device, "auto" if precision == "int8" else precision))


class Whisper(FrozenEncoder):
    """The mean of some hidden layers of a frozen Whisper encoder, at 50 Hz.

    It also gives, for each item, ``pooled`` (the mean of those frames), ``state`` (the decoder's first hidden
    state) and ``logits`` (Whisper's own languages). Audio over 30 s is encoded in equal chunks. Given a
    detector's decisions as a second input, it cuts out the long stretches with no speech before it encodes.

    Settings:
        model: A name on the Hugging Face hub, or a local folder.
        revision: The hub commit. Training fills it in, so that a checkpoint names exactly its weights.
        layers: The layers to average, from 1, or from -1 for the last. By default the last third.
        precision: auto is bfloat16 where the hardware has it, and float32 elsewhere. int8 is the fastest on
            x86 processors; other hardware takes it for auto.
        padding: Whisper was trained on audio padded to 30 s. summary stands for that silence by 48 tokens,
            quarter by every fourth position, and full has all of it. auto is the first of those that agrees
            with full on these weights, and training fills it in. none leaves it out, which costs accuracy.
        context_seconds: Encode pieces of this length, each on its own and with no padding, so that a frame
            hears nothing outside its piece. By default a frame hears up to 30 s.
        frames: Off, only the vectors are made, which keeps the cache small.
        statistics: Adds the output ``statistics``: every layer's mean and standard deviation over the
            frames, as one vector that reshapes to (layers, 2, width).
    """

    precision: Precision
    _padding: Padding | Literal["auto"]
    hop = field = FRAME_SAMPLES

    def __init__(
        self,
        context: Context,
        *,
        model: str = DEFAULT_MODEL,
        revision: str | None = None,
        layers: list[int] | None = None,
        precision: Precision = "auto",
        padding: Padding | Literal["auto"] = "auto",
        context_seconds: PositiveFloat | None = None,
        frames: bool = True,
        statistics: bool = False,
    ) -> None:
        super().__init__(context, model, revision, frames, statistics)
        if context_seconds and not 1 / FRAME_RATE <= context_seconds <= MAX_SECONDS:
            raise LidError(
                f"frontend.context={context_seconds:g} is refused. "
                f"Give at least one frame, {1 / FRAME_RATE} s, and at most {MAX_SECONDS} s."
            )
        self.precision = precision
        self.context_seconds = context_seconds
        self._padding = "none" if context_seconds else padding
        self.config = WhisperConfig(hub.model_folder(model, revision))
        self.width = self.config.width
        self.depth = self.config.encoder_layers
        last_third = range(self.depth - max(1, self.depth // 3) + 1, self.depth + 1)
        self.choose_layers(layers or last_third)

    @property
    def specs(self) -> dict[str, Spec]:
        return super().specs | {"state": Spec(self.width), "logits": Spec(len(self.config.language_tokens))}

    def identity(self) -> object:
        weights = super().identity()
        return weights if self.config.is_tied else (weights, self.config.output_layer)

    def padding(self, model: WhisperModel) -> Padding:
        """What stands for the silence after a clip."""
        if self._padding == "auto":
            self._padding = cheapest_padding(model.weights.folder, model.device)
        return self._padding

    def loaded(self, device: torch.device) -> WhisperModel:
        return load_model(hub.snapshot(self.model, self.revision), device, self.precision)

    def encode_together(self, model: WhisperModel, chunks: Batch) -> Encoded:
        padding = self.padding(model)

        def encode(samples: Tensor, lengths: Tensor) -> Encoded:
            tokens = model.tokens(samples, lengths, padding)
            is_plain = chunks.even and padding == "none"
            layers = model.layers(tokens.values, None if is_plain else tokens.log_counts)
            encoded, top = self.over_layers(layers, tokens.frames)
            if not self.frames:
                del encoded[FRAMES]
            state, logits = model.first_step(top, tokens.log_counts)
            memory = torch.cat([top, tokens.log_counts.exp()[..., None]], dim=2)
            return encoded | {"state": state, "logits": logits, MEMORY: memory, "tokens": tokens.lengths}

        if chunks.values.is_cuda and chunks.values.numel() > _GRAPHED_SAMPLES:
            return encode(chunks.values[..., 0], chunks.lengths)
        settings = (padding, *self.layers, self.frames, self.statistics)
        return model.graphed(settings, encode, chunks.values[..., 0], chunks.lengths)

    def spoken(self, audio: Batch, speech: Batch) -> Spoken:
        return cutting.without_pauses(audio, speech, self.context.inputs[1].rate)

    def chunk_samples(self, samples: Size) -> Size:
        if self.context_seconds:
            return 0 * samples + round(self.context_seconds * FRAME_RATE) * FRAME_SAMPLES
        return super().chunk_samples(samples)
