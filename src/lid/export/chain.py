"""A whole chain as a graph: a recording's pieces are levelled, scored by each stage in turn, and pooled."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import onnx_ir as ir
import torch
from torch import Tensor

from lid.audio.waveform import MIN_SPEECH_SECONDS, PIECE_SECONDS, SILENCE_PEAK, TARGET_RMS
from lid.core.chain import AUDIO, Chain, joined, split_reference
from lid.core.stage import Stage
from lid.export import encoders, mixtures
from lid.export.graph import Graph, Value, graph_input
from lid.export.steps import Steps, apply
from lid.support.errors import LidError

_MIN_AUDIO_RATE = 1000  # steps a second: anything faster is a waveform


def _add_stage(
    graph: Graph, stage: Stage, inputs: Sequence[Steps], wanted: Sequence[str]
) -> dict[str, Steps]:
    return apply(graph, stage.run, inputs, wanted)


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
_OWN_FORMS: dict[str, Callable[[Graph, Any, Sequence[Steps], Sequence[str]], dict[str, Steps]]] = {
    "whisper": encoders.add_frozen_encoder,
    "hub_encoder": encoders.add_frozen_encoder,
    "finetune": encoders.add_finetune,
    "ubm": mixtures.add_ubm,
    "supervector": mixtures.add_supervector,
}


def needed_outputs(chain: Chain) -> dict[str, list[str]]:
    """The outputs of each stage that the scores rest on, in the chain's order. Refuses what cannot be had."""
    wanted: dict[str, set[str]] = defaultdict(set)
    references = [chain.roles["scores"], chain.spoken]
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


def to_onnx(chain: Chain, example: Tensor) -> ir.Model:
    """``example`` (samples,) is a few seconds of sound, on which each stage is traced."""
    wanted = needed_outputs(chain)
    graph = Graph()
    samples = graph_input("samples", example)
    size = graph.number(PIECE_SECONDS * chain.sample_rate)
    pieces = graph.over_chunks(samples, size, lambda body, piece: _add_piece(body, chain, wanted, piece))
    scores, seconds = graph.call(_pooled, *pieces)
    columns = len(chain.languages)
    outputs: dict[str, tuple[Value, Sequence[int | str]]] = {
        "scores": (scores, [columns]),
        "speech_seconds": (seconds, []),
        "piece_scores": (pieces[0], ["pieces", columns]),
        "piece_speech_seconds": (pieces[1], ["pieces"]),
    }
    return graph.model(samples, outputs)


def _reads_vectors(chain: Chain, name: str) -> bool:
    """Whether a stage reads only vectors, beside a detector's decisions for the seconds of speech."""
    specs = [chain.spec(source) for source in chain.nodes[name].inputs]
    sequences = [spec for spec in specs if spec.rate]
    return len(sequences) < len(specs) and all(
        spec.dim == 1 and spec.rate < _MIN_AUDIO_RATE for spec in sequences
    )


def _add_piece(graph: Graph, chain: Chain, wanted: dict[str, list[str]], piece: Value) -> list[Value]:
    """One piece's scores (1, columns) and seconds of speech (1,)."""

    def as_audio(waveform: Tensor) -> list[Tensor]:
        seconds = torch.full((1,), waveform.shape[0]) / chain.sample_rate
        return [_levelled(waveform)[None, :, None], waveform.new_zeros(1, 0), seconds]

    known = {AUDIO: Steps(*graph.call(as_audio, piece))}
    for name, outputs in wanted.items():
        node = chain.nodes[name]
        add = _OWN_FORMS.get(node.kind, _add_stage)
        try:
            results = add(graph, node.stage, [known[source] for source in node.inputs], outputs)
        except (LidError, MemoryError):
            raise
        except Exception as error:  # torch's exporter has no one class of error
            raise LidError(
                f"This model cannot be exported: its stage '{name}' ({node.kind}) has settings "
                f"that torch {torch.__version__} cannot write as ONNX ({_first_cause(error)})."
            ) from error
        known |= {joined(name, output): steps for output, steps in results.items()}
    scores = known[chain.roles["scores"]].values
    row = Value(graph.add("Flatten", scores.symbol), scores.example[:, 0])
    return [row, known[chain.spoken].seconds]


def _levelled(waveform: Tensor) -> Tensor:
    """``audio.waveform.level``, which is in numpy."""
    centred = waveform.double() - waveform.double().mean()
    audible = centred.float().abs().amax(0) >= SILENCE_PEAK
    rms = centred.square().mean().sqrt().float()
    return centred.float() * torch.where(audible, TARGET_RMS / rms, 0)


def _pooled(scores: Tensor, seconds: Tensor) -> list[Tensor]:
    """``core.chain.pool_pieces`` for one recording, from (pieces, columns) and (pieces,)."""
    spoken = seconds >= MIN_SPEECH_SECONDS
    total = torch.where(spoken, seconds, 0).sum()
    weighted = torch.where(spoken[:, None], scores * seconds[:, None], 0)
    return [weighted.sum(0) / total.clamp(min=MIN_SPEECH_SECONDS), total]


def _first_cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return " ".join(str(error).split())[:120] or type(error).__name__
