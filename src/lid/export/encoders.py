"""The stages that encode long audio in chunks. A trace cannot hold a loop, so here the graph gets one.

A chunk goes through the stage's own code. So do the dividing and the joining.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN
from lid.export.graph import Graph, Value
from lid.export.steps import Steps, apply, as_batch
from lid.numerics.products import FrozenLinear
from lid.stages.encoders.finetune import Finetune
from lid.stages.frontends.frozen_encoder import (
    MAX_SECONDS,
    FrozenEncoder,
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
    if isinstance(stage, Whisper):
        model = _PlainWhisper(hub.model_folder(stage.model, stage.revision), CPU, torch.float32)
        stage.padding(model)  # settled before the trace, which cannot hold its trial
    else:
        model = stage.loaded(CPU)
    sources = {"state": "state", "logits": "logits", "statistics": "moments"}
    names = [sources[name] for name in wanted if name in sources]

    def divided(values: Tensor, decisions: Tensor | None = None) -> list[Tensor]:
        waveform, origins = stage.spoken(values[0, :, 0], None if decisions is None else decisions[0, :, 0])
        return [waveform, stage.chunk_samples(_length(waveform)), *([] if origins is None else [origins])]

    def encode(chunk: Tensor) -> list[Tensor]:
        (encoded,) = stage.encode_together(model, [chunk])
        count = torch.full((1,), encoded.frames.shape[0]).float()
        return [encoded.frames, count, *(encoded.vectors[name][None] for name in names)]

    def joined(audio: Batch, size: Tensor, frames: Tensor, counts: Tensor, *rest: Tensor) -> dict[str, Batch]:
        vectors = pooled_chunks(frames, counts, dict(zip(names, rest)))
        times = stage.frame_times(frames, counts[0].long(), size, rest[-1] if speech else None)
        outputs = {name: audio.with_vectors(vector[None]) for name, vector in vectors.items()}
        # Not rounded to half precision as the stage's are, which only serves its cache.
        return outputs | {MAIN: as_batch(within_half(frames)[None], times[None], audio.seconds)}

    waveform, size, *origins = graph.call(divided, audio.values, *(steps.values for steps in speech))
    parts = graph.over_chunks(waveform, size, lambda body, chunk: body.call(encode, chunk))
    return apply(graph, joined, [audio], wanted, [size, *parts, *origins])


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
