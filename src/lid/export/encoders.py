"""The stages that encode long audio in chunks. A trace cannot hold a loop, so a chunk has its own graph.

A chunk goes through the stage's own code. So do the dividing and the joining.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN
from lid.export.program import Program, Steps, alone, as_batch
from lid.export.whispers import PortableWhisper
from lid.stages.encoders.finetune import Finetune
from lid.stages.encoders.frozen import HubEncoder
from lid.stages.frontends.frozen_encoder import (
    COUNTS,
    FRAMES,
    MAX_SECONDS,
    MEMORY,
    SAMPLE_RATE,
    FrozenEncoder,
    Spoken,
    equal_size,
    pooled_chunks,
    within_half,
)
from lid.stages.whisper.encoder import Whisper
from lid.support.devices import CPU


def add_frozen_encoder(
    program: Program, stage: FrozenEncoder, inputs: Sequence[Steps], wanted: Sequence[str]
) -> dict[str, Steps]:
    """``FrozenEncoder.forward``. Its ``memory``, if wanted, is named in the program."""
    audio, *speech = inputs
    model: Any = PortableWhisper.of(stage) if isinstance(stage, Whisper) else stage.loaded(CPU)
    sources = {"state": "state", "logits": "logits", "statistics": "moments", "pooled": "pooled"}
    names = [sources[name] for name in wanted if name in sources]

    def divided(values: Tensor, decisions: Tensor | None = None) -> list[Tensor]:
        spoken = None if decisions is None else stage.spoken(alone(values), alone(decisions))
        waveform = spoken.audio.values[..., 0][spoken.audio.mask] if spoken else values[0, :, 0]
        return [waveform, stage.chunk_samples(_length(waveform)), *([spoken.origins] if spoken else [])]

    def encode(chunk: Tensor) -> list[Tensor]:
        one = alone(chunk[None, :, None])
        if isinstance(stage, HubEncoder):
            encoded = stage.encode_in(model, one, bfloat16=False)
        else:
            encoded = stage.encode_together(model, one)
        own = [encoded[COUNTS], *(encoded[name] for name in names)]
        own += [encoded[MEMORY][0], encoded["tokens"]] if MEMORY in wanted else []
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
        spoken = Spoken(alone(waveform[None, :, None]), origins[0], block) if origins else None
        times = stage.frame_times(frames.shape[0], counts[:1], size[None], spoken)
        # Not rounded to half precision as the stage's are, which only serves its cache.
        return outputs | {MAIN: as_batch(within_half(frames)[None], times, audio.seconds)}

    waveform, size, *origins = program.call(divided, audio.values, *(steps.values for steps in speech))
    parts = program.in_chunks(encode, waveform, size)
    if MEMORY in wanted:
        program.names[MEMORY] = [parts.pop(1 + len(names)), parts.pop(1 + len(names))]
    return program.apply(
        joined, [audio], [name for name in wanted if name != MEMORY], [size, *parts, waveform, *origins]
    )


def add_finetune(
    program: Program, stage: Finetune, inputs: Sequence[Steps], wanted: Sequence[str]
) -> dict[str, Steps]:
    """``Finetune.forward``."""
    frames, speech = inputs
    most = stage.context.input.steps(MAX_SECONDS)
    sequence, size = program.call(
        lambda values: [values[0].float(), equal_size(_length(values[0]), most)], frames.values
    )

    def encode(chunk: Tensor) -> list[Tensor]:
        return [stage.through_layers(chunk[None], None)[0]]

    def pooled(frames: Batch, speech: Batch, top: Tensor) -> dict[str, Batch]:
        encoded = as_batch(top[None], frames.times, frames.seconds)
        return stage.outputs(frames, *stage.pool(encoded, speech))

    return program.apply(pooled, [frames, speech], wanted, program.in_chunks(encode, sequence, size))


def _length(sequence: Tensor) -> Tensor:
    return torch.full((), sequence.shape[0])
