"""A chain as flat graphs: one or a few for each stage, from a levelled clip to its scores."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.core.chain import AUDIO, Chain, joined, split_reference
from lid.core.stage import MAIN, Stage
from lid.engines.pytorch import TorchEngine
from lid.export import encoders, mixtures
from lid.export.program import Program, Steps, as_batch
from lid.stages.whisper.cutting import heard_frames
from lid.support.errors import LidError

_MIN_AUDIO_RATE = 1000  # steps a second: anything faster is a waveform


def _add_stage(
    program: Program, stage: Stage, inputs: Sequence[Steps], wanted: Sequence[str]
) -> dict[str, Steps]:
    return program.apply(stage.run, inputs, wanted)


# A trace keeps only the branches that its example took. So a stage that reads frames or samples is listed
# once it is known to have none on their number. One that reads vectors cannot have any.
_WITHOUT_BRANCHES = (
    "energy_detector",
    "silero_detector",
    "confirmed_speech",
    "cepstra",
    "log_mel",
    "speech_frames",
    "projection",
    "xvector",
    "ecapa",
)
_OWN_FORMS: dict[str, Callable[[Program, Any, Sequence[Steps], Sequence[str]], dict[str, Steps]]] = {
    "whisper": encoders.add_frozen_encoder,
    "hub_encoder": encoders.add_frozen_encoder,
    "finetune": encoders.add_finetune,
    "ubm": mixtures.add_ubm,
    "supervector": mixtures.add_supervector,
}


def needed_outputs(chain: Chain, *more: str) -> dict[str, list[str]]:
    """What the scores and ``more`` rest on, by stage and in the chain's order. Refuses what cannot be had."""
    wanted: dict[str, set[str]] = defaultdict(set)
    references = [chain.roles["scores"], chain.spoken, *more]
    while references:
        name, output = split_reference(references.pop())
        if name != AUDIO and output not in wanted[name]:
            wanted[name].add(output)
            references += chain.nodes[name].inputs
    ordered = {name: sorted(wanted[name]) for name in chain.nodes if name in wanted}
    for name in ordered:
        kind = chain.nodes[name].kind
        if kind not in (*_WITHOUT_BRANCHES, *_OWN_FORMS) and not _reads_vectors(chain, name):
            raise LidError(
                f"This model cannot be exported: its stage '{name}' ({kind}) has no ONNX form. "
                "The ready models can, and the systems auto, encoder-probe, finetune, ecapa and x-post."
            )
    return ordered


def add_chain(program: Program, engine: TorchEngine, example: Tensor) -> None:
    """Detecting and scoring. ``example`` (samples,) is the sound on which each stage is traced."""
    chain = engine.chain
    vectors = {"scores": chain.roles["scores"]} | ({"opinion": engine.second.logits} if engine.second else {})
    with suppress(LidError, KeyError):
        needed_outputs(chain, chain.roles["embeddings"])
        vectors["embeddings"] = chain.roles["embeddings"]
    memory = [engine.words.memory] if engine.words and engine.words.can_read else []

    def as_audio(waveform: Tensor) -> list[Tensor]:
        seconds = torch.full((1,), waveform.shape[0]) / chain.sample_rate
        return [waveform[None, :, None], waveform.new_zeros(1, 0), seconds]

    known = {AUDIO: Steps(*program.call(as_audio, program.source("samples", example, 0)))}
    for name, outputs in needed_outputs(chain, engine.detector, *vectors.values(), *memory).items():
        known |= _add_node(program, chain, name, known, outputs)
    program.names |= {name: [known[reference].values] for name, reference in vectors.items()}
    program.names["seconds"] = [known[chain.spoken].seconds]
    _add_detecting(program, engine, known[AUDIO], known[engine.detector])


def _add_detecting(program: Program, engine: TorchEngine, audio: Steps, speech: Steps) -> None:
    rate = engine.chain.spec(engine.detector).rate
    program.names["detector"] = list(speech)
    program.names["heard"] = program.call(lambda *parts: [heard_frames(as_batch(*parts), rate)], *speech)
    if silero := engine.silero:
        decisions = program.source("decisions", speech.values.example[..., 0] > 0.5, 1)

        def recalled(audio: Batch, known: Tensor) -> dict[str, Batch]:
            return {MAIN: silero.recalled(audio, known)}

        program.names["recalled"] = list(program.apply(recalled, [audio], [MAIN], [decisions])[MAIN])


def _reads_vectors(chain: Chain, name: str) -> bool:
    """Whether a stage reads only vectors, beside a detector's decisions for the seconds of speech."""
    specs = [chain.spec(source) for source in chain.nodes[name].inputs]
    sequences = [spec for spec in specs if spec.rate]
    return len(sequences) < len(specs) and all(
        spec.dim == 1 and spec.rate < _MIN_AUDIO_RATE for spec in sequences
    )


def _add_node(
    program: Program, chain: Chain, name: str, known: dict[str, Steps], outputs: list[str]
) -> dict[str, Steps]:
    node = chain.nodes[name]
    add = _OWN_FORMS.get(node.kind, _add_stage)
    try:
        results = add(program, node.stage, [known[source] for source in node.inputs], outputs)
    except (LidError, MemoryError, OSError):
        raise
    except Exception as error:  # torch's exporter has no one class of error
        raise LidError(
            f"This model cannot be exported: its stage '{name}' ({node.kind}) has settings "
            f"that torch {torch.__version__} cannot write as ONNX ({_first_cause(error)})."
        ) from error
    return {joined(name, output): steps for output, steps in results.items()}


def _first_cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return " ".join(str(error).split())[:120] or type(error).__name__
