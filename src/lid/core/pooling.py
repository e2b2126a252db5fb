"""From the pieces of a long recording to one vector for all of it.

A recording is scored in pieces, so that memory stays flat, and by default their outputs are averaged by
their seconds of speech. That would give a useless piece its full share. A stage that weighs time by relevance
therefore sums up each piece in one short vector, and from those gives what it would have given for the whole
recording. The stages after it, such as a fusion, then run on that.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.core.batch import Batch
from lid.core.chain import AUDIO, Chain, joined, pool_pieces, split_reference
from lid.core.stage import Stage
from lid.support.devices import device_for, full_precision

SUMMARY = "summary"


class MergesPieces(Stage):
    """A stage with the further output ``summary``, one vector a piece."""

    def merge(self, summaries: Batch) -> dict[str, Batch]:
        """The stage's vector outputs, from the summaries of each recording (recordings, pieces, features)."""
        raise NotImplementedError


class ReadsDuration(Stage):
    """A stage that reads nothing of its first input but its ``seconds``."""


class Pooling:
    """Pools one vector output of a chain.

    Compute ``references`` for each piece, keep what ``describe`` makes of them, and hand that to ``pool``.
    The first reference is the output itself.
    """

    def __init__(self, chain: Chain, reference: str) -> None:
        self._chain = chain
        merging = _merging_behind(chain, reference)
        beside = _inputs_beside(chain, reference) if merging else None
        self._merging = [] if beside is None else sorted(merging)
        self._beside = sorted(beside or ())
        summaries = [joined(name, SUMMARY) for name in self._merging]
        self.references = [reference, *summaries, *self._beside]

    @property
    def merges(self) -> bool:
        """Whether ``pool`` gives something other than the pieces' mean."""
        return bool(self._merging)

    def describe(self, outputs: Sequence[Batch]) -> Tensor:
        """(pieces, features), on the CPU: all that ``pool`` needs of the ``references``' outputs."""
        parts = [part for batch in outputs for part in (batch.vectors, batch.seconds[:, None])]
        return torch.cat([part.float().cpu() for part in parts], dim=1)

    def pool(self, described: Tensor, seconds: Tensor, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Each row's vector (count, features) and its seconds of speech. With no speech it gets zeros.

        described: (pieces, features); seconds, of speech, and rows: (pieces,).
        """
        vectors = self._outputs(described)[self.references[0]].vectors.clone()
        spoken = seconds >= MIN_SPEECH_SECONDS
        if self._merging:
            several = torch.bincount(rows[spoken], minlength=count) > 1
            for row in several.nonzero()[:, 0]:
                pieces = spoken & (rows == row)
                vectors[pieces] = self._merged(self._outputs(described[pieces]))
        return pool_pieces(vectors, seconds, rows, count)

    def _outputs(self, described: Tensor) -> dict[str, Batch]:
        """The inverse of ``describe``."""
        widths = [self._chain.spec(reference).dim + 1 for reference in self.references]
        outputs = {}
        for reference, part in zip(self.references, described.split(widths, dim=1)):
            lengths = torch.ones(len(part), dtype=torch.long)
            outputs[reference] = Batch(part[:, None, :-1], lengths, torch.zeros(len(part), 1), part[:, -1])
        return outputs

    @torch.no_grad()
    def _merged(self, pieces: dict[str, Batch]) -> Tensor:
        """(pieces, features): one recording's output, with the merging stages having heard all of it."""
        known = {reference: pieces[reference] for reference in self._beside}
        for name in self._merging:
            stage = self._chain.nodes[name].stage
            assert isinstance(stage, MergesPieces)
            each = pieces[joined(name, SUMMARY)]
            sequence = Batch.of([each.vectors], [each.times[:, 0]], each.seconds.sum()[None])
            device = device_for(stage, self._chain.device)
            with full_precision(device):
                merged = stage.merge(sequence.to(device))
            for output, whole in merged.items():
                known[joined(name, output)] = replace(each, values=whole.values.expand(len(each), -1, -1))
        return self._chain.compute(self.references[:1], known)[0].vectors.float().cpu()


def _merging_behind(chain: Chain, reference: str) -> set[str]:
    """The nearest merging stages whose vectors an output is computed from."""
    name = split_reference(reference)[0]
    if name == AUDIO or chain.spec(reference).rate:
        return set()
    node = chain.nodes[name]
    if isinstance(node.stage, MergesPieces):
        return {name}
    return {found for source in node.inputs for found in _merging_behind(chain, source)}


def _inputs_beside(chain: Chain, reference: str) -> set[str] | None:
    """What else the stages after the merging ones read, or None if one of them needs a whole sequence."""
    node = chain.nodes[split_reference(reference)[0]]
    if isinstance(node.stage, MergesPieces):
        return set()
    found: set[str] = set()
    for number, source in enumerate(node.inputs):
        if _merging_behind(chain, source):
            further = _inputs_beside(chain, source)
            if further is None:
                return None
            found |= further
        elif not chain.spec(source).rate or (number == 0 and isinstance(node.stage, ReadsDuration)):
            found.add(source)
        else:
            return None
    return found
