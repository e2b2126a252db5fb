"""What all frozen encoders share: long audio in equal chunks, batches of chunks, and pooling over them.

The ONNX export uses the same functions. Only its loop over the chunks is its own.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from lid.audio.feed.batching import BatchPolicy, group_by_budget
from lid.core import batching
from lid.core.batch import Batch, take
from lid.core.stage import MAIN, Context, Spec, Stage
from lid.support import hub
from lid.support.devices import sent
from lid.support.errors import LidError

MEMORY = "memory"  # an output that is too large to cache, and so is not among the specs
SAMPLE_RATE = 16_000
MAX_SECONDS = 30  # at once: the cost of attention grows with the square, and these models saw no more
_GPU_BATCH_SECONDS = 525  # more would not run faster, and would join more unlike lengths
_MAX_BATCH_CHUNKS = 256
_HALF_LIMIT = torch.finfo(torch.float16).max
Size = TypeVar("Size", int, Tensor)


FRAMES = "frames"
COUNTS = "counts"
Encoded = dict[str, Tensor]


@dataclass(frozen=True)
class Spoken:
    """The ``audio`` that is left of a batch once its pauses are cut out.

    It was cut in blocks of ``block`` samples, and ``origins`` (batch, blocks) are the numbers that those had.
    """

    audio: Batch
    origins: Tensor
    block: int


class _Chunk(NamedTuple):
    row: int
    start: int
    samples: int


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

    def encode_together(self, model: Any, chunks: Batch) -> Encoded:
        """Waveforms of at most 30 s, with zeros after them. Each tensor has a row for each chunk:

        frames: (chunks, frames, width), the mean of the chosen layers, of which ``counts`` are real.
        pooled: (chunks, width), their mean.
        moments: (chunks, layers, 2, width), with statistics: every layer's mean and mean square.
        memory: (chunks, tokens, features), what a decoder needs, of which ``tokens`` are real.

        Any others are vectors (chunks, features).
        """
        raise NotImplementedError

    def shares_batches(self) -> bool:
        """Whether chunks may be padded to one batch."""
        return True

    def spoken(self, audio: Batch, speech: Batch) -> Spoken | None:
        """What to encode, for an encoder that cuts by a detector's decisions."""
        return None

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

    def over_layers(self, layers: Iterable[Tensor], counts: Tensor) -> tuple[Encoded, Tensor]:
        """From the layers' outputs (chunks, steps, width), with ``counts`` real steps; and the last one."""
        total: Any = 0
        moments = []
        shares = None
        for number, hidden in enumerate(layers, start=1):
            if shares is None:
                is_frame = torch.arange(hidden.shape[1], device=hidden.device) < counts[:, None]
                shares = (is_frame / counts[:, None])[:, None]
            if number in self.layers:
                total = total + hidden
            if self.statistics:
                moments.append(torch.cat([_mean(hidden, shares), _mean(hidden.square(), shares)], dim=1))
        assert shares is not None
        frames = total / len(self.layers)
        encoded = {COUNTS: counts, "pooled": _mean(frames, shares)[:, 0], FRAMES: frames}
        if self.statistics:
            encoded["moments"] = torch.stack(moments, dim=1)
        return encoded, hidden

    def frame_times(self, frames: int, each: Tensor, samples: Tensor, spoken: Spoken | None) -> Tensor:
        """(batch, frames): the centres in seconds, where chunks of ``samples`` gave ``each`` frames."""
        numbers = torch.arange(frames, device=each.device)
        each = each[:, None]
        centres = numbers // each * samples[:, None] + numbers % each * self.hop + self.field // 2
        if spoken:
            centres = torch.minimum(centres, spoken.audio.lengths[:, None] - 1)
            centres = take(spoken.origins, centres // spoken.block) * spoken.block + centres % spoken.block
        return centres / SAMPLE_RATE

    def forward(self, audio: Batch, speech: Batch | None = None) -> dict[str, Batch]:
        spoken = None if speech is None else self.spoken(audio, speech)
        heard = spoken.audio if spoken else audio
        encoded, places = self._encode_chunks(heard)
        counts = encoded.pop(COUNTS)[places] * (places >= 0)
        frames, memory, tokens = (encoded.pop(name, None) for name in (FRAMES, MEMORY, "tokens"))
        vectors = pooled_chunks(counts, {name: values[places] for name, values in encoded.items()})
        outputs = {name: audio.with_vectors(values) for name, values in vectors.items()}
        if memory is not None and tokens is not None:
            first = memory[places[:, 0]]
            outputs[MEMORY] = Batch(first, tokens[places[:, 0]], first[..., -1] * 0, audio.seconds)
        if frames is not None:
            lengths, each = counts.sum(1), counts[:, :1]
            numbers = torch.arange(int(lengths.max()), device=lengths.device)
            chunks = take(places, (numbers // each).clamp(max=places.shape[1] - 1))
            times = self.frame_times(len(numbers), each[:, 0], self.chunk_samples(heard.lengths), spoken)
            # Half precision halves the cache. Rounding here keeps cached and live scores equal.
            values = within_half(frames).half()[chunks, numbers % each]
            outputs[MAIN] = Batch(values, lengths, times, audio.seconds)
        return outputs

    def _encode_chunks(self, audio: Batch) -> tuple[Encoded, Tensor]:
        """All chunks, and the places (batch, chunks) of each item's among them; -1 after its last."""
        device = audio.values.device
        model = self.loaded(device)
        policy = batching.batch_policy(device)
        # Bounds serve where every item is one chunk. Reading the lengths would stop a GPU from working ahead.
        by_bounds = (
            policy.fixed_shapes and audio.sizes and all(self.chunk_samples(one) >= one for one in audio.sizes)
        )
        chunks = [
            _Chunk(row, start, min(size, samples - start))
            for row, samples in enumerate(audio.sizes if by_bounds else audio.lengths.tolist())
            for size in [self.chunk_samples(samples)]
            for start in range(0, samples, size)
        ]
        groups = self._groups(chunks, policy)
        order = [number for group in groups for number in group]
        plans = sent(np.array(chunks)[order], device).split([*map(len, groups)])
        parts = []
        for group, plan in zip(groups, plans):
            longest = max(chunks[number].samples for number in group)
            is_alone = len(group) == 1 and not policy.fixed_shapes
            samples = padded_samples(longest, policy)
            parts.append(self.encode_together(model, _gathered(audio, plan, samples, is_alone)))
        encoded = {
            name: _joined([part[name] for part in parts])
            for name in parts[0]
            if self.frames or name != FRAMES
        }
        return encoded, sent(_places(chunks, order), device)

    def _groups(self, chunks: Sequence[_Chunk], policy: BatchPolicy) -> list[list[int]]:
        """The numbers of the chunks, in batches of similar length."""
        sizes = [chunk.samples for chunk in chunks]
        if not self.shares_batches():
            return [[number] for number in range(len(chunks))]
        if policy.fixed_shapes:
            return replace(policy, seconds=min(policy.seconds, _GPU_BATCH_SECONDS)).groups(sizes, SAMPLE_RATE)
        # One clip already fills a CPU, and alone its rounding cannot depend on its neighbours.
        firsts = [number for number, chunk in enumerate(chunks) if not chunk.start]
        return [
            [first + number for number in group]
            for first, last in zip(firsts, [*firsts[1:], len(chunks)])
            for group in group_by_budget(sizes[first:last], MAX_SECONDS * SAMPLE_RATE, _MAX_BATCH_CHUNKS)
        ]


def equal_size(steps: Size, most: int, unit: int = 1) -> Size:
    """The size, in whole ``unit``s, of the fewest equal chunks that have at most ``most`` steps."""
    count = (steps + most - 1) // most
    return (steps + count * unit - 1) // (count * unit) * unit


def padded_samples(longest: int, policy: BatchPolicy) -> int:
    """The length of a batch of chunks. Under a second, more shapes would save a GPU nothing."""
    if not policy.fixed_shapes:
        return longest
    return min(policy.padded(max(longest, SAMPLE_RATE)), MAX_SECONDS * SAMPLE_RATE)


def within_half(frames: Tensor) -> Tensor:
    """Clipped to what half precision holds."""
    return frames.clamp(-_HALF_LIMIT, _HALF_LIMIT)


def pooled_chunks(counts: Tensor, by_chunk: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Each item's vectors from those of its chunks (batch, chunks, ...), of ``counts`` frames or 0."""
    by_frames = counts / counts.sum(1, keepdim=True)
    equal = (counts > 0) / (counts > 0).long().sum(1, keepdim=True)
    vectors = {
        name: (values.flatten(2) * (by_frames if name in ("pooled", "moments") else equal)[..., None]).sum(1)
        for name, values in by_chunk.items()
    }
    if "moments" in vectors:
        mean, mean_square = vectors.pop("moments").unflatten(1, by_chunk["moments"].shape[2:]).unbind(2)
        deviation = (mean_square - mean.square()).clamp(min=0).sqrt()
        vectors["statistics"] = torch.stack([mean, deviation], dim=2).flatten(1)
    return vectors


def _mean(values: Tensor, shares: Tensor) -> Tensor:
    """(batch, 1, features), from (batch, steps, features) and ``shares`` (batch, 1, steps)."""
    with torch.autocast(values.device.type, enabled=False):
        return shares @ values


def _gathered(audio: Batch, plan: Tensor, samples: int, is_alone: bool) -> Batch:
    """The chunks (count, 3) of ``plan``, each padded with zeros to so many ``samples``."""
    rows, starts, lengths = plan.unbind(1)
    lengths = torch.minimum(lengths, audio.lengths[rows] - starts)
    steps = torch.arange(samples, device=plan.device)
    values = audio.values[rows[:, None], (starts[:, None] + steps).clamp(max=audio.values.shape[1] - 1), 0]
    values = values * (steps < lengths[:, None])
    return Batch(values[..., None], lengths, values[:, :0], lengths / SAMPLE_RATE, even=is_alone)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """One after another. Sequences (count, steps, features) are padded to the longest."""
    if parts[0].dim() == 3:
        steps = max(part.shape[1] for part in parts)
        parts = [F.pad(part, (0, 0, 0, steps - part.shape[1])) for part in parts]
    return torch.cat(list(parts))


def _places(chunks: Sequence[_Chunk], order: Sequence[int]) -> np.ndarray:
    """(batch, most chunks): where in ``order`` each item's chunks are; -1 after its last."""
    rows = np.array([chunk.row for chunk in chunks])
    within_row = np.arange(len(rows)) - np.searchsorted(rows, rows)
    places = np.full((rows[-1] + 1, within_row.max() + 1), -1)
    places[rows[order], within_row[order]] = np.arange(len(order))
    return places
