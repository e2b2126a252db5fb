"""The stages that encode long audio in chunks. A trace cannot hold a loop, so here the graph gets one.

A chunk goes through the stage's own code. Only the dividing and joining are written again.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN
from lid.export.graph import Graph, Value
from lid.export.steps import Steps, apply, as_batch
from lid.numerics.products import FrozenLinear
from lid.stages.encoders.finetune import Finetune
from lid.stages.encoders.frozen import HubEncoder
from lid.stages.whisper import cutting
from lid.stages.whisper.encoder import Whisper
from lid.stages.whisper.model import FRAME_RATE, FRAME_SAMPLES, MAX_SECONDS, SAMPLE_RATE, Linear, WhisperModel
from lid.support import hub
from lid.support.devices import CPU

_HALF_LIMIT = torch.finfo(torch.float16).max


class _PlainWhisper(WhisperModel):
    """With ordinary products, not oneDNN's."""

    def make_linear(self, *names: str) -> Linear:
        weight, bias = self.weights.linear(*names)
        return FrozenLinear(weight.float(), bias.float(), pack=False)


def add_whisper(
    graph: Graph, stage: Whisper, inputs: Sequence[Steps], wanted: Sequence[str]
) -> dict[str, Steps]:
    """``Whisper.forward``, in float32."""
    audio, *speech = inputs

    def heard(values: Tensor, *decisions: Tensor) -> list[Tensor]:
        waveform = values[0, :, 0]
        kept = torch.arange(waveform.shape[0])
        if decisions:
            rate = stage.context.inputs[1].rate
            kept = cutting.heard_samples(waveform.shape[0], SAMPLE_RATE, decisions[0][0, :, 0] > 0.5, rate)
            waveform = cutting.relevelled(waveform[kept])
        if stage.context_seconds:
            return [waveform, kept, torch.tensor(round(stage.context_seconds * FRAME_RATE) * FRAME_SAMPLES)]
        return [waveform, kept, _equal_size(waveform, MAX_SECONDS * SAMPLE_RATE, FRAME_SAMPLES)]

    waveform, kept, size = graph.call(heard, audio.values, *(steps.values for steps in speech))
    model = _PlainWhisper(hub.model_folder(stage.model, stage.revision), CPU, torch.float32)
    parts = _encoded(graph, stage, model, waveform, size, wanted)

    def joined(audio: Batch, kept: Tensor, *tensors: Tensor) -> dict[str, Batch]:
        chunks = dict(zip(parts, tensors))
        numbers = torch.arange(chunks["frames"].shape[0])
        times = (numbers + 0.5) / FRAME_RATE
        if speech:
            centres = numbers * FRAME_SAMPLES + FRAME_SAMPLES // 2
            times = kept[centres.clamp(max=kept.shape[0] - 1)] / SAMPLE_RATE
        return _outputs(audio, chunks, times)

    return apply(graph, joined, [audio], wanted, [kept, *parts.values()])


def add_hub_encoder(
    graph: Graph, stage: HubEncoder, inputs: Sequence[Steps], wanted: Sequence[str]
) -> dict[str, Steps]:
    """``HubEncoder.forward``, in float32."""
    (audio,) = inputs
    hop = stage.config.hop

    def divided(values: Tensor) -> list[Tensor]:
        return [values[0, :, 0], _equal_size(values[0], MAX_SECONDS * SAMPLE_RATE, hop)]

    waveform, size = graph.call(divided, audio.values)
    parts = _encoded(graph, stage, stage.loaded(CPU), waveform, size, wanted)

    def joined(audio: Batch, size: Tensor, *tensors: Tensor) -> dict[str, Batch]:
        chunks = dict(zip(parts, tensors))
        numbers = torch.arange(chunks["frames"].shape[0])
        each = chunks["counts"][0].long()  # only the last chunk can be shorter
        starts = numbers // each * size + numbers % each * hop
        return _outputs(audio, chunks, (starts + stage.config.field / 2) / SAMPLE_RATE)

    return apply(graph, joined, [audio], wanted, [size, *parts.values()])


def add_finetune(
    graph: Graph, stage: Finetune, inputs: Sequence[Steps], wanted: Sequence[str]
) -> dict[str, Steps]:
    """``Finetune.forward``."""
    frames, speech = inputs
    most = stage.context.input.steps(MAX_SECONDS)
    sequence, size = graph.call(
        lambda values: [values[0].float(), _equal_size(values[0], most)], frames.values
    )

    def encode(body: Graph, chunk: Value) -> list[Value]:
        return body.call(lambda hidden: [stage.through_layers(hidden[None], None)[0]], chunk)

    def pooled(frames: Batch, speech: Batch, top: Tensor) -> dict[str, Batch]:
        encoded = as_batch(top[None], frames.times, frames.seconds)
        return stage.outputs(frames, *stage.pool(encoded, speech))

    return apply(graph, pooled, [frames, speech], wanted, graph.over_chunks(sequence, size, encode))


def _equal_size(sequence: Tensor, most: int, unit: int = 1) -> Tensor:
    """The size, in whole ``unit``s, of the fewest equal chunks that have at most ``most`` steps."""
    steps = torch.full((), sequence.shape[0])
    count = (steps + most - 1) // most
    return (steps + count * unit - 1) // (count * unit) * unit


def _encoded(
    graph: Graph, stage: Whisper | HubEncoder, model: Any, waveform: Value, size: Value, wanted: Sequence[str]
) -> dict[str, Value]:
    """All the ``frames``, and a row a chunk of its ``counts`` of them and of what else is ``wanted``."""
    fields = {"state": "state", "logits": "logits", "statistics": "moments"}
    names = [fields[name] for name in wanted if name in fields]

    def encode(chunk: Tensor) -> list[Tensor]:
        (encoded,) = stage.encode_together(model, [chunk])
        count = torch.full((1,), encoded.frames.shape[0]).float()
        return [encoded.frames, count, *(getattr(encoded, name)[None] for name in names)]

    results = graph.over_chunks(waveform, size, lambda body, chunk: body.call(encode, chunk))
    return dict(zip(["frames", "counts", *names], results))


def _outputs(audio: Batch, chunks: dict[str, Tensor], times: Tensor) -> dict[str, Batch]:
    frames = chunks["frames"]
    vectors: dict[str, Tensor] = {
        name: chunks[name].mean(0) for name in ("state", "logits") if name in chunks
    }
    vectors["pooled"] = frames.mean(0)
    if "moments" in chunks:
        shares = chunks["counts"] / chunks["counts"].sum()
        mean, mean_square = (shares[:, None, None, None] * chunks["moments"]).sum(0).unbind(1)
        deviation = (mean_square - mean.square()).clamp(min=0).sqrt()
        vectors["statistics"] = torch.stack([mean, deviation], dim=1).flatten()
    outputs = {name: audio.with_vectors(vector[None]) for name, vector in vectors.items()}
    # Not rounded to half precision as the stage's are, which only serves its cache.
    limited = frames.clamp(-_HALF_LIMIT, _HALF_LIMIT)
    return outputs | {MAIN: as_batch(limited[None], times[None], audio.seconds)}
