"""The word check outside the cache: it reuses the encoder's pass, and follows the user's own choices."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from lid.core.chain import WORDS, Chain, Node, joined, split_reference
from lid.core.stage import S
from lid.ready.transcripts import Readings, Transcripts
from lid.ready.word_check import WordCheck
from lid.recognise.engine import Clip, Doubt, Pending, WordLimits
from lid.stages.frontends.frozen_encoder import MEMORY
from lid.support.devices import CPU, full_precision, sent
from lid.support.errors import LidError


class Memory(NamedTuple):
    """A ``clip``, and its first ``tokens`` in one ``row`` of the encoder's output for a ``batch``."""

    clip: Clip
    batch: Tensor
    row: int
    tokens: int


class WordChecker:
    """For a chain that has the role ``words``. ``memory`` is the output to keep of each clip."""

    def __init__(self, chain: Chain) -> None:
        node = chain.nodes[chain.roles[WORDS]]
        reader = chain.nodes[split_reference(node.inputs[-1])[0]]
        if not (isinstance(node.stage, WordCheck) and isinstance(reader.stage, Transcripts)):
            raise LidError("The output 'words' must be a word_check stage that reads a transcripts stage.")
        self.memory = joined(reader.parents[0], MEMORY)
        self.limits = WordLimits(reader.stage.sure, reader.stage.min_seconds)
        self.transcripts = reader.stage
        self.check = copy_on_cpu(node, node.stage)

    @property
    def can_read(self) -> bool:
        """Whether its Whisper has a vocabulary."""
        return self.transcripts.can_read

    @torch.no_grad()
    def revised(self, doubts: Sequence[Doubt]) -> Pending[np.ndarray | None]:
        """The scores of each, after the check."""
        if not self.transcripts.will_read():
            return lambda: [None] * len(doubts)
        memories = [doubt.part.memory for doubt in doubts if isinstance(doubt.part.memory, Memory)]
        scores = torch.from_numpy(np.stack([doubt.scores for doubt in doubts]))
        log_prior = torch.from_numpy(np.stack([doubt.log_prior for doubt in doubts]))
        seconds = scores.new_tensor([doubt.part.seconds for doubt in doubts])
        with full_precision(memories[0].batch.device):
            tokens = [memory.tokens for memory in memories]
            read = self.transcripts.read(_gathered(memories), tokens, scores[:, :-1] + log_prior)
        return lambda: list(self.check.revised(scores, log_prior, Readings.of(read()), seconds).numpy())


def copy_on_cpu(node: Node, stage: S) -> S:
    """Of a node's small ``stage``. On a GPU its few numbers would wait behind the next batch."""
    copy = type(stage)(stage.context, **node.settings)
    copy.restore({name: value.to(CPU) for name, value in stage.state_dict().items()})
    return copy


def _gathered(memories: Sequence[Memory]) -> Tensor:
    """(clips, tokens, features), by a few copies from each batch that they lie in."""
    tokens = max(memory.tokens for memory in memories)
    by_batch = defaultdict(list)
    for number, memory in enumerate(memories):
        by_batch[id(memory.batch)].append(number)
    first = memories[0].batch
    gathered = first.new_empty(len(memories), tokens, first.shape[2])
    for numbers in by_batch.values():
        places, rows = sent([numbers, [memories[number].row for number in numbers]], first.device)
        own = memories[numbers[0]].batch[rows, :tokens]
        gathered[places] = F.pad(own, (0, 0, 0, tokens - own.shape[1]))
    return gathered
