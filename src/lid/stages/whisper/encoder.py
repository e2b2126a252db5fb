"""Frames from a frozen Whisper encoder: today's form of the bottleneck feature."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import torch
from pydantic import PositiveFloat
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lid.core.batch import Batch, group_by_budget
from lid.core.stage import MAIN, Context, Spec, Stage
from lid.numerics import onednn
from lid.stages.whisper import cutting
from lid.stages.whisper.model import FRAME_RATE, FRAME_SAMPLES, MAX_SECONDS, SAMPLE_RATE, Tokens, WhisperModel
from lid.stages.whisper.padding import POSITIONS
from lid.stages.whisper.quantised import IntegerWhisper
from lid.stages.whisper.weights import WhisperConfig
from lid.support import hub
from lid.support.devices import encoder_dtype
from lid.support.errors import LidError

Precision = Literal["auto", "float32", "bfloat16", "int8"]
_GPU_BATCH_TOKENS = 24_000
_MAX_BATCH_CHUNKS = 256


@lru_cache(maxsize=2)
def load_model(snapshot: hub.Snapshot, device: torch.device, precision: Precision) -> WhisperModel:
    """Where int8 is asked for but slow or inexact, as on a GPU, the fastest float type takes its place."""
    folder = snapshot.path
    if precision == "int8" and device.type == "cpu" and (peak := onednn.integer_weight_peak()):
        return IntegerWhisper(folder, peak)
    return WhisperModel(folder, device, encoder_dtype(device, "auto" if precision == "int8" else precision))


@dataclass(frozen=True)
class Encoded:
    """One chunk of audio, encoded.

    frames: (frames, width), the mean of the chosen layers. state: (width,). logits: (languages,).
    moments: (layers, 2, width), every layer's mean and mean square; empty unless statistics are asked for.
    """

    frames: Tensor
    state: Tensor
    logits: Tensor
    moments: Tensor


class Whisper(Stage):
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
        padding: Whisper was trained on audio padded to 30 s. summary stands for that silence by 48 tokens;
            none leaves it out, which costs accuracy.
        context_seconds: Encode pieces of this length, each on its own and with no padding, so that a frame
            hears nothing outside its piece. By default a frame hears up to 30 s.
        frames: Off, only the vectors are made, which keeps the cache small.
        statistics: Adds the output ``statistics``: every layer's mean and standard deviation over the
            frames, as one vector that reshapes to (layers, 2, width).
    """

    cached = True

    def __init__(
        self,
        context: Context,
        *,
        model: str = "openai/whisper-small",
        revision: str | None = None,
        layers: list[int] | None = None,
        precision: Precision = "auto",
        padding: Literal["none", "summary"] = "none",
        context_seconds: PositiveFloat | None = None,
        frames: bool = True,
        statistics: bool = False,
    ) -> None:
        super().__init__(context)
        if context.input.rate != SAMPLE_RATE:
            raise LidError("Whisper takes 16 kHz: set frontend.sample_rate=16000. Other audio is resampled.")
        if context_seconds and not 1 / FRAME_RATE <= context_seconds <= MAX_SECONDS:
            raise LidError(
                f"frontend.context={context_seconds:g} is refused. "
                f"Give at least one frame, {1 / FRAME_RATE} s, and at most {MAX_SECONDS} s."
            )
        self.model = model
        self.revision = revision
        self.precision = precision
        self.context_seconds = context_seconds
        self.summarise_padding = padding == "summary" and not context_seconds
        self.frames = frames
        self.statistics = statistics
        self.config = WhisperConfig(hub.model_folder(model, revision))
        depth = self.config.encoder_layers
        last_third = range(depth - max(1, depth // 3) + 1, depth + 1)
        self.layers = sorted(
            {depth + 1 + number if number < 0 else number for number in layers or last_third}
        )
        if self.layers[0] < 1 or self.layers[-1] > depth:
            raise LidError(f"{model} has {depth} layers: set frontend.layers within 1 to {depth}.")

    @property
    def specs(self) -> dict[str, Spec]:
        width = self.config.width
        specs = {
            "pooled": Spec(width),
            "state": Spec(width),
            "logits": Spec(len(self.config.language_tokens)),
        }
        if self.frames:
            specs[MAIN] = Spec(width, FRAME_RATE)
        if self.statistics:
            specs["statistics"] = Spec(self.config.encoder_layers * 2 * width)
        return specs

    def identity(self) -> object:
        return hub.weights_identity(self.model, self.revision)

    def loaded(self, device: torch.device) -> WhisperModel:
        """The network, which stages with the same model share."""
        return load_model(hub.snapshot(self.model, self.revision), device, self.precision)

    def forward(self, audio: Batch, speech: Batch | None = None) -> dict[str, Batch]:
        model = self.loaded(audio.values.device)
        waveforms, origins = zip(*(self._heard(audio, speech, item) for item in range(len(audio))))
        items = self._encode_items(model, [self._chunks(waveform) for waveform in waveforms])
        frames = [torch.cat([chunk.frames for chunk in item]) for item in items]
        vectors = {
            "pooled": [item.mean(0) for item in frames],
            "state": [torch.stack([chunk.state for chunk in item]).mean(0) for item in items],
            "logits": [torch.stack([chunk.logits for chunk in item]).mean(0) for item in items],
        }
        if self.statistics:
            vectors["statistics"] = [_statistics(item) for item in items]
        outputs = {name: audio.with_vectors(torch.stack(rows)) for name, rows in vectors.items()}
        if self.frames:
            times = [_frame_times(item, origin) for item, origin in zip(frames, origins)]
            # Half precision halves the cache. Rounding here keeps cached and live scores equal.
            limit = torch.finfo(torch.float16).max
            outputs[MAIN] = Batch.of(
                [item.clamp(-limit, limit).half() for item in frames], times, audio.seconds
            )
        return outputs

    def encode_together(self, model: WhisperModel, chunks: list[Tensor]) -> list[Encoded]:
        """Waveforms (samples,) of at most 30 s, as one padded batch."""
        tokens: list[Tokens] = [model.tokens(chunk, self.summarise_padding) for chunk in chunks]
        values = pad_sequence([clip.values for clip in tokens], batch_first=True)
        log_counts = pad_sequence([clip.log_counts for clip in tokens], True, -torch.inf)
        is_plain = len(chunks) == 1 and not self.summarise_padding
        total = torch.zeros_like(values)
        moments = values.new_zeros(
            len(chunks), self.config.encoder_layers * self.statistics, 2, values.shape[2]
        )
        for number, hidden in enumerate(model.layers(values, None if is_plain else log_counts), start=1):
            if number in self.layers:
                total += hidden
            for row, clip in enumerate(tokens if self.statistics else ()):
                real = hidden[row, : clip.frames]
                moments[row, number - 1] = torch.stack([real.mean(0), real.square().mean(0)])
        states, logits = model.first_step(hidden, log_counts)
        return [
            Encoded(total[row, : clip.frames] / len(self.layers), states[row], logits[row], moments[row])
            for row, clip in enumerate(tokens)
        ]

    def _heard(self, audio: Batch, speech: Batch | None, item: int) -> tuple[Tensor, Tensor | None]:
        """The samples to encode, and where some were cut out, the number that each had in the item."""
        waveform = audio.values[item, : int(audio.lengths[item]), 0]
        if speech is None:
            return waveform, None
        decisions = speech.values[item, : int(speech.lengths[item]), 0] > 0.5
        kept = cutting.heard_samples(len(waveform), SAMPLE_RATE, decisions, self.context.inputs[1].rate)
        return cutting.relevelled(waveform[kept]), kept

    def _chunks(self, waveform: Tensor) -> list[Tensor]:
        """Equal chunks of whole frames, none over 30 s, or pieces as long as the context."""
        if self.context_seconds:
            frames = round(self.context_seconds * FRAME_RATE)
        else:
            count = math.ceil(len(waveform) / (MAX_SECONDS * SAMPLE_RATE))
            frames = math.ceil(len(waveform) / count / FRAME_SAMPLES)
        return list(waveform.split(frames * FRAME_SAMPLES))

    def _encode_items(self, model: WhisperModel, items: list[list[Tensor]]) -> list[list[Encoded]]:
        if model.device.type == "cpu":
            # One clip already fills a CPU, and alone its rounding cannot depend on its neighbours.
            return [self._encode(model, chunks, POSITIONS) for chunks in items]
        encoded = iter(self._encode(model, [chunk for item in items for chunk in item], _GPU_BATCH_TOKENS))
        return [[next(encoded) for _ in item] for item in items]

    def _encode(self, model: WhisperModel, chunks: list[Tensor], budget: int) -> list[Encoded]:
        """In batches of similar length, of at most ``budget`` frames."""
        results: dict[int, Encoded] = {}
        sizes = [len(chunk) // FRAME_SAMPLES for chunk in chunks]
        for group in group_by_budget(sizes, budget, _MAX_BATCH_CHUNKS):
            results.update(zip(group, self.encode_together(model, [chunks[index] for index in group])))
        return [results[index] for index in range(len(chunks))]


def _statistics(chunks: list[Encoded]) -> Tensor:
    """Every layer's mean and standard deviation over all the chunks of an item, flattened."""
    frames = sum(len(chunk.frames) for chunk in chunks)
    moments = torch.stack([chunk.moments * (len(chunk.frames) / frames) for chunk in chunks]).sum(0)
    mean, mean_square = moments.unbind(1)
    return torch.stack([mean, (mean_square - mean.square()).clamp(min=0).sqrt()], dim=1).flatten()


def _frame_times(frames: Tensor, origins: Tensor | None) -> Tensor:
    """The centre of each frame, in seconds of the waveform as it was before any cut."""
    numbers = torch.arange(len(frames), device=frames.device)
    if origins is None:
        return (numbers + 0.5) / FRAME_RATE
    centres = numbers * FRAME_SAMPLES + FRAME_SAMPLES // 2
    return origins[centres.clamp(max=len(origins) - 1)] / SAMPLE_RATE
