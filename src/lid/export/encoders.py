"""The stages that encode long audio in chunks. A trace cannot hold a loop, so here the graph gets one.

A chunk goes through the stage's own code. So do the dividing and the joining.
"""

from collections.abc import Sequence
from dataclasses import replace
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
from lid.stages.frontends.frozen_encoder import (
    COUNTS,
    FRAMES,
    MAX_SECONDS,
    SAMPLE_RATE,
    FrozenEncoder,
    Spoken,
    equal_size,
    pooled_chunks,
    within_half,
)
from lid.stages.whisper.encoder import Whisper
from lid.stages.whisper.model import Linear, WhisperModel
from lid.support import hub
from lid.support.devices import CPU


class _PlainWhisper(WhisperModel):
    """With ordinary products, not oneDNN's."""

    def make_linear(self, *names: str) -> Linear:
        weight, bias = self.weights.linear(*names)
        return FrozenLinear(weight.float(), bias.float(), pack=False)


def add_frozen_encoder(
    graph: Graph, stage: FrozenEncoder, inputs: Sequence[Steps], wanted: Sequence[str]
) -> dict[str, Steps]:
    """``FrozenEncoder.forward``, in float32."""
    audio, *speech = inputs
    model: Any
    if isinstance(stage, Whisper):
        model = _PlainWhisper(hub.model_folder(stage.model, stage.revision), CPU, torch.float32)
        stage.padding(model)  # settled before the trace, which cannot hold its trial
    else:
        model = stage.loaded(CPU)
    sources = {"state": "state", "logits": "logits", "statistics": "moments", "pooled": "pooled"}
    names = [sources[name] for name in wanted if name in sources]

    def divided(values: Tensor, decisions: Tensor | None = None) -> list[Tensor]:
        spoken = None if decisions is None else stage.spoken(_alone(values), _alone(decisions))
        waveform = spoken.audio.values[..., 0][spoken.audio.mask] if spoken else values[0, :, 0]
        return [waveform, stage.chunk_samples(_length(waveform)), *([spoken.origins] if spoken else [])]

    def encode(chunk: Tensor) -> list[Tensor]:
        alone = _alone(chunk[None, :, None])
        if isinstance(stage, HubEncoder):
            encoded = stage.encode_in(model, alone, bfloat16=False)
        else:
            encoded = stage.encode_together(model, alone)
        own = [encoded[COUNTS], *(encoded[name] for name in names)]
        if MAIN not in wanted:
            return own
        frames = encoded[FRAMES][0]
        return [*own, frames[torch.arange(frames.shape[0]) < encoded[COUNTS]]]

    def joined(audio: Batch, size: Tensor, counts: Tensor, *rest: Tensor) -> dict[str, Batch]:
        vectors = pooled_chunks(counts[None], {name: values[None] for name, values in zip(names, rest)})
        outputs = {name: audio.with_vectors(values) for name, values in vectors.items()}
        if MAIN not in wanted:
            return outputs
        frames, waveform, *origins = rest[len(names) :]
        block = round(SAMPLE_RATE / stage.context.inputs[-1].rate)
        spoken = Spoken(_alone(waveform[None, :, None]), origins[0], block) if origins else None
        times = stage.frame_times(frames.shape[0], counts[:1], size[None], spoken)
        # Not rounded to half precision as the stage's are, which only serves its cache.
        return outputs | {MAIN: as_batch(within_half(frames)[None], times, audio.seconds)}

    waveform, size, *origins = graph.call(divided, audio.values, *(steps.values for steps in speech))
    parts = graph.over_chunks(waveform, size, lambda body, chunk: body.call(encode, chunk))
    return apply(graph, joined, [audio], wanted, [size, *parts, waveform, *origins])


def _alone(values: Tensor) -> Batch:
    """One item (1, steps, features), with no times."""
    return replace(as_batch(values, values.new_zeros(1, 0), values.new_zeros(1)), even=True)


def add_finetune(
    graph: Graph, stage: Finetune, inputs: Sequence[Steps], wanted: Sequence[str]
) -> dict[str, Steps]:
    """``Finetune.forward``."""
    frames, speech = inputs
    most = stage.context.input.steps(MAX_SECONDS)
    sequence, size = graph.call(
        lambda values: [values[0].float(), equal_size(_length(values[0]), most)], frames.values
    )

    def encode(body: Graph, chunk: Value) -> list[Value]:
        return body.call(lambda hidden: [stage.through_layers(hidden[None], None)[0]], chunk)

    def pooled(frames: Batch, speech: Batch, top: Tensor) -> dict[str, Batch]:
        encoded = as_batch(top[None], frames.times, frames.seconds)
        return stage.outputs(frames, *stage.pool(encoded, speech))

    return apply(graph, pooled, [frames, speech], wanted, graph.over_chunks(sequence, size, encode))


def _length(sequence: Tensor) -> Tensor:
    return torch.full((), sequence.shape[0])
