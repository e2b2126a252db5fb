"""Frames and vectors from a frozen self-supervised encoder."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lid.core.batch import Batch, group_by_budget
from lid.core.stage import MAIN, Context, Spec, Stage
from lid.stages.encoders.families import SAMPLE_RATE, HubConfig, HubModel
from lid.support import hub
from lid.support.devices import encoder_dtype
from lid.support.errors import LidError

MAX_SECONDS = 30  # at once: the cost of attention grows with the square, and these models saw no more
_GPU_BATCH_SAMPLES = 480 * SAMPLE_RATE
_GPU_BATCH_CHUNKS = 256


@dataclass(frozen=True)
class Encoded:
    """One chunk.

    frames: (frames, width), the mean of the chosen layers.
    moments: (layers, 2, width), each layer's mean and mean square; empty unless statistics are asked for.
    """

    frames: Tensor
    moments: Tensor


@lru_cache(maxsize=2)
def load_model(model: str, revision: str | None, device: torch.device, identity: str) -> HubModel:
    """``identity`` tells a folder's weights from those that it held before."""
    return HubModel(HubConfig(model, hub.model_folder(model, revision))).to(device)


class HubEncoder(Stage):
    """Hidden layers of wav2vec 2.0, XLS-R, MMS, HuBERT, WavLM or w2v-BERT, as frames.

    Also gives ``pooled``, the mean of an item's frames. Audio over 30 s is encoded in equal chunks.

    Settings:
        model: A name on the Hugging Face hub, or a folder that ``save_pretrained`` wrote.
        revision: The hub's commit, branch or tag. Training records the commit.
        layers: The layers to average, from 1, or from -1 for the last. By default the middle third, since
            the top of these encoders is given over to the task that they were trained on.
        precision: Of the products. ``auto`` is bfloat16 where the hardware has it.
        frames: Off, only the vectors are made, which keeps the cache small.
        statistics: Adds the vector ``statistics``, which reshapes to (layers, 2, width): the mean and
            standard deviation of every layer. Without it, layers above the chosen ones are not run.
    """

    cached = True

    def __init__(
        self,
        context: Context,
        *,
        model: str = "facebook/wav2vec2-base-960h",
        revision: str | None = None,
        layers: list[int] | None = None,
        precision: Literal["auto", "float32", "bfloat16"] = "auto",
        frames: bool = True,
        statistics: bool = False,
    ) -> None:
        super().__init__(context)
        if context.input.rate != SAMPLE_RATE:
            raise LidError(f"{model} takes 16 kHz: set frontend.sample_rate=16000. Other audio is resampled.")
        self.model = model
        self.revision = revision
        self.precision = precision
        self.frames = frames
        self.statistics = statistics
        self.config = HubConfig(model, hub.model_folder(model, revision))
        depth = self.config.depth
        if any(not 1 <= abs(number) <= depth for number in layers or ()):
            raise LidError(f"{model} has {depth} layers: set frontend.layers within 1 to {depth}.")
        chosen = layers or range(depth // 3 + 1, depth - depth // 3 + 1)
        self.layers = sorted({number if number > 0 else depth + 1 + number for number in chosen})

    @property
    def specs(self) -> dict[str, Spec]:
        width = self.config.width
        specs = {"pooled": Spec(width)}
        if self.statistics:
            specs["statistics"] = Spec(self.config.depth * 2 * width)
        if self.frames:
            specs[MAIN] = Spec(width, SAMPLE_RATE / self.config.hop)
        return specs

    def identity(self) -> object:
        return hub.weights_identity(self.model, self.revision)

    def loaded(self, device: torch.device) -> HubModel:
        """The model itself, which all stages with these weights share."""
        return load_model(self.model, self.revision, device, repr(self.identity()))

    def forward(self, audio: Batch) -> dict[str, Batch]:
        waveforms = [wave[:length, 0] for wave, length in zip(audio.values, audio.lengths.tolist())]
        chunks = [wave.split(self._chunk_samples(len(wave))) for wave in waveforms]
        encoded = iter(self._encode([chunk for item in chunks for chunk in item], audio.values.device))
        items = [[next(encoded) for _ in item] for item in chunks]
        frames = [torch.cat([part.frames for part in item]) for item in items]
        outputs = {"pooled": audio.with_vectors(torch.stack([item.mean(0) for item in frames]))}
        if self.statistics:
            outputs["statistics"] = audio.with_vectors(torch.stack([_statistics(item) for item in items]))
        if self.frames:
            times = [self._times(item, len(pieces[0])) for item, pieces in zip(items, chunks)]
            # Half precision halves the cache. Rounding here keeps cached and live scores equal.
            limit = torch.finfo(torch.float16).max
            halves = [item.clamp(-limit, limit).half() for item in frames]
            outputs[MAIN] = Batch.of(halves, times, audio.seconds)
        return outputs

    def encode_together(self, model: HubModel, chunks: list[Tensor]) -> list[Encoded]:
        """Waveforms (samples,) through the layers as one padded and masked batch."""
        steps = [model.steps(chunk) for chunk in chunks]
        lengths = [item.shape[0] for item in steps]
        hidden, mask = _padded(steps)
        total = torch.zeros_like(hidden, dtype=torch.float32)
        moments = total.new_zeros(len(chunks), self.config.depth * self.statistics, 2, self.config.width)
        depth = self.config.depth if self.statistics else self.layers[-1]
        for number in range(depth):
            hidden = model.layers[number](hidden, mask).float()
            if number + 1 in self.layers:
                total = total + hidden
            for row, length in enumerate(lengths if self.statistics else ()):
                real = hidden[row, :length]
                moments[row, number] = torch.stack([real.mean(0), real.square().mean(0)])
        frames = total / len(self.layers)
        return [Encoded(frames[row, :length], moments[row]) for row, length in enumerate(lengths)]

    def _encode(self, chunks: list[Tensor], device: torch.device) -> list[Encoded]:
        model = self.loaded(device)
        # One clip already fills a CPU. A batch normalisation before HuBERT's positions would see padding.
        alone = device.type == "cpu" or self.config.settings.get("conv_pos_batch_norm")
        groups = group_by_budget([*map(len, chunks)], _GPU_BATCH_SAMPLES, 1 if alone else _GPU_BATCH_CHUNKS)
        halved = encoder_dtype(device, self.precision) == torch.bfloat16
        results: dict[int, Encoded] = {}
        with torch.autocast(device.type, torch.bfloat16, enabled=halved):
            for group in groups:
                results.update(zip(group, self.encode_together(model, [chunks[index] for index in group])))
        return [results[index] for index in range(len(chunks))]

    def _chunk_samples(self, samples: int) -> int:
        """The size of equal chunks of whole frames, none over 30 s."""
        count = math.ceil(samples / (MAX_SECONDS * SAMPLE_RATE))
        return math.ceil(samples / count / self.config.hop) * self.config.hop

    def _times(self, item: list[Encoded], chunk_samples: int) -> Tensor:
        """(frames,): the middle of what each frame hears, in seconds."""
        starts = [
            number * chunk_samples
            + self.config.hop * torch.arange(len(part.frames), device=part.frames.device)
            for number, part in enumerate(item)
        ]
        return (torch.cat(starts) + self.config.field / 2) / SAMPLE_RATE


def _padded(steps: list[Tensor]) -> tuple[Tensor, Tensor | None]:
    """Items (frames, width) as (batch, frames, width), with a mask if there are several."""
    if len(steps) == 1:
        return steps[0][None], None
    masks = [torch.ones_like(item[:, 0], dtype=torch.bool) for item in steps]
    return pad_sequence(steps, batch_first=True), pad_sequence(masks, batch_first=True)


def _statistics(item: list[Encoded]) -> Tensor:
    """(layers * 2 * width,): over all the frames of an item's chunks."""
    sums = [len(part.frames) * part.moments for part in item]
    mean, mean_square = (torch.stack(sums).sum(0) / sum(len(part.frames) for part in item)).unbind(1)
    return torch.stack([mean, (mean_square - mean.square()).clamp(min=0).sqrt()], dim=1).flatten()
