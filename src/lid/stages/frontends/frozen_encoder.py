"""What all frozen encoders share: long audio in equal chunks, batches of chunks, and pooling over them.

The ONNX export uses the same functions. Only its loop over the chunks is its own.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from lid.audio.feed.batching import group_by_budget
from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Spec, Stage
from lid.support import hub
from lid.support.errors import LidError

MEMORY = "memory"  # an output that is too large to cache, and so is not among the specs
SAMPLE_RATE = 16_000
MAX_SECONDS = 30  # at once: the cost of attention grows with the square, and these models saw no more
_GPU_BATCH_SECONDS = 480
_MAX_BATCH_CHUNKS = 256
_HALF_LIMIT = torch.finfo(torch.float16).max
Size = TypeVar("Size", int, Tensor)


@dataclass(frozen=True)
class Encoded:
    """One chunk of audio, encoded.

    frames: (frames, width), the mean of the chosen layers.
    vectors: by name, what the encoder gives once a chunk. With statistics, ``moments`` (layers, 2, width) is
    every layer's mean and mean square.
    memory: (tokens, features), what a decoder needs to transcribe the chunk.
    """

    frames: Tensor
    vectors: dict[str, Tensor] = field(default_factory=dict)
    memory: Tensor | None = None


class FrozenEncoder(Stage):
    """Subclasses load a network and ``encode_together`` chunks of at most 30 s.

    A frame is made from ``field`` samples, and the next one starts ``hop`` samples later.
    """

    cached = True
    config: Any  # of the model's family
    precision: str
    width: int
    depth: int
    hop: int
    field: int
    layers: list[int]

    def __init__(
        self, context: Context, model: str, revision: str | None, frames: bool, statistics: bool
    ) -> None:
        super().__init__(context)
        if context.input.rate != SAMPLE_RATE:
            raise LidError(f"{model} takes 16 kHz: set frontend.sample_rate=16000. Other audio is resampled.")
        self.model = model
        self.revision = revision
        self.frames = frames
        self.statistics = statistics

    @property
    def specs(self) -> dict[str, Spec]:
        specs = {"pooled": Spec(self.width)}
        if self.frames:
            specs[MAIN] = Spec(self.width, SAMPLE_RATE / self.hop)
        if self.statistics:
            specs["statistics"] = Spec(self.depth * 2 * self.width)
        return specs

    def identity(self) -> object:
        return hub.weights_identity(self.model, self.revision)

    def loaded(self, device: torch.device) -> Any:
        """The network, which stages with the same weights share."""
        raise NotImplementedError

    def encode_together(self, model: Any, chunks: list[Tensor]) -> list[Encoded]:
        """Waveforms (samples,) of at most 30 s, as one padded batch."""
        raise NotImplementedError

    def encode_batches(self, model: Any, chunks: list[Tensor]) -> list[Encoded]:
        """The same for any number of chunks, in batches of similar length."""
        seconds = MAX_SECONDS if chunks[0].is_cpu else _GPU_BATCH_SECONDS
        most = _MAX_BATCH_CHUNKS if self.shares_batches(chunks[0].device) else 1
        results: dict[int, Encoded] = {}
        for group in group_by_budget([*map(len, chunks)], seconds * SAMPLE_RATE, most):
            results.update(zip(group, self.encode_together(model, [chunks[index] for index in group])))
        return [results[index] for index in range(len(chunks))]

    def shares_batches(self, device: torch.device) -> bool:
        """Whether chunks may be padded to one batch."""
        return True

    def spoken(self, waveform: Tensor, decisions: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The samples to encode, and if some are cut out, the number that each had in ``waveform``."""
        return waveform, None

    def chunk_samples(self, samples: Size) -> Size:
        """The size of the chunks of so many ``samples``."""
        return equal_size(samples, MAX_SECONDS * SAMPLE_RATE, self.hop)

    def choose_layers(self, numbers: Iterable[int]) -> None:
        """Set ``layers`` from numbers that count from 1, or from -1 for the last."""
        self.layers = sorted({self.depth + 1 + number if number < 0 else number for number in numbers})
        if self.layers[0] < 1 or self.layers[-1] > self.depth:
            raise LidError(
                f"{self.model} has {self.depth} layers: set frontend.layers within 1 to {self.depth}."
            )

    def over_layers(self, layers: Iterable[Tensor], lengths: Sequence[int]) -> tuple[list[Encoded], Tensor]:
        """Each chunk of a batch, from the layers' outputs (batch, steps, width); and the last of those."""
        total: Any = 0
        moments: list[list[Tensor]] = [[] for _ in lengths]
        for number, hidden in enumerate(layers, start=1):
            if number in self.layers:
                total = total + hidden
            for row, length in enumerate(lengths if self.statistics else ()):
                real = hidden[row, :length]
                moments[row].append(torch.stack([real.mean(0), real.square().mean(0)]))
        frames = total / len(self.layers)
        chunks = [
            Encoded(frames[row, :length], {"moments": torch.stack(moments[row])} if self.statistics else {})
            for row, length in enumerate(lengths)
        ]
        return chunks, hidden

    def frame_times(self, frames: Tensor, each: Size, samples: Size, origins: Tensor | None) -> Tensor:
        """(frames,): the centres in seconds, where chunks of ``samples`` gave ``each`` frames but the last.

        ``origins`` are those of ``spoken``.
        """
        numbers = torch.arange(frames.shape[0], device=frames.device)
        centres = numbers // each * samples + numbers % each * self.hop + self.field // 2
        if origins is not None:
            centres = origins[centres.clamp(max=origins.shape[0] - 1)]
        return centres / SAMPLE_RATE

    def forward(self, audio: Batch, speech: Batch | None = None) -> dict[str, Batch]:
        waveforms = [wave[:, 0] for wave in audio.unpadded()]
        decisions: list[Tensor | None] = [None] * len(audio)
        if speech is not None:
            decisions = [item[:, 0] for item in speech.unpadded()]
        spoken, origins = zip(*map(self.spoken, waveforms, decisions))
        chunks = [list(waveform.split(self.chunk_samples(len(waveform)))) for waveform in spoken]
        items = self._encode_items(chunks, audio.values.device)
        frames = [torch.cat([chunk.frames for chunk in item]) for item in items]
        vectors = [*map(_item_vectors, frames, items)]
        outputs = {
            name: audio.with_vectors(torch.stack([one[name] for one in vectors])) for name in vectors[0]
        }
        if memories := [item[0].memory for item in items if item[0].memory is not None]:
            untimed = [torch.zeros_like(memory[:, 0]) for memory in memories]
            outputs[MEMORY] = Batch.of(memories, untimed, audio.seconds)
        if self.frames:
            times = [
                self.frame_times(own, len(item[0].frames), len(pieces[0]), kept)
                for own, item, pieces, kept in zip(frames, items, chunks, origins)
            ]
            # Half precision halves the cache. Rounding here keeps cached and live scores equal.
            outputs[MAIN] = Batch.of([within_half(item).half() for item in frames], times, audio.seconds)
        return outputs

    def _encode_items(self, items: list[list[Tensor]], device: torch.device) -> list[list[Encoded]]:
        model = self.loaded(device)
        if device.type == "cpu":
            # One clip already fills a CPU, and alone its rounding cannot depend on its neighbours.
            return [self.encode_batches(model, chunks) for chunks in items]
        encoded = iter(self.encode_batches(model, [chunk for item in items for chunk in item]))
        return [[next(encoded) for _ in item] for item in items]


def equal_size(steps: Size, most: int, unit: int = 1) -> Size:
    """The size, in whole ``unit``s, of the fewest equal chunks that have at most ``most`` steps."""
    count = (steps + most - 1) // most
    return (steps + count * unit - 1) // (count * unit) * unit


def within_half(frames: Tensor) -> Tensor:
    """Clipped to what half precision holds."""
    return frames.clamp(-_HALF_LIMIT, _HALF_LIMIT)


def pooled_chunks(frames: Tensor, counts: Tensor, by_chunk: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """An item's vectors from all its ``frames``, their ``counts`` (chunks,) and the chunks' own vectors."""
    vectors = {name: values.mean(0) for name, values in by_chunk.items() if name != "moments"}
    if "moments" in by_chunk:
        shares = counts / counts.sum()
        mean, mean_square = (shares[:, None, None, None] * by_chunk["moments"]).sum(0).unbind(1)
        deviation = (mean_square - mean.square()).clamp(min=0).sqrt()
        vectors["statistics"] = torch.stack([mean, deviation], dim=1).flatten()
    return vectors | {"pooled": frames.mean(0)}


def _item_vectors(frames: Tensor, chunks: list[Encoded]) -> dict[str, Tensor]:
    by_chunk = {name: torch.stack([chunk.vectors[name] for chunk in chunks]) for name in chunks[0].vectors}
    return pooled_chunks(frames, frames.new_tensor([len(chunk.frames) for chunk in chunks]), by_chunk)
