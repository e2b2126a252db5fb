"""The word check outside the cache: it reuses the encoder's pass, and follows the user's own choices."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lid.core.chain import WORDS, Chain, joined, split_reference
from lid.stages.frontends.frozen_encoder import MEMORY
from lid.stages.whisper.transcripts import Readings, Transcripts
from lid.stages.whisper.word_check import WordCheck
from lid.support.devices import device_for, full_precision, in_halves
from lid.support.errors import LidError

if TYPE_CHECKING:
    from lid.inference.scorer import Scored


class Doubt(NamedTuple):
    """A clip's ``scores`` (columns,), the ``log_prior`` (languages,) in force, and its ``memory``."""

    scores: np.ndarray
    log_prior: np.ndarray
    memory: Tensor
    seconds: float


class WordChecker:
    """For a chain that has the role ``words``. ``memory`` is the output to keep of each clip."""

    def __init__(self, chain: Chain) -> None:
        node = chain.nodes[chain.roles[WORDS]]
        reader = chain.nodes[split_reference(node.inputs[-1])[0]]
        if not (isinstance(node.stage, WordCheck) and isinstance(reader.stage, Transcripts)):
            raise LidError("The output 'words' must be a word_check stage that reads a transcripts stage.")
        self._chain = chain
        self._check = node.stage
        self._transcripts = reader.stage
        self.memory = joined(reader.parents[0], MEMORY)

    @property
    def can_read(self) -> bool:
        """Whether its Whisper has a vocabulary."""
        return self._transcripts.can_read

    def doubts(self, scores: np.ndarray, log_prior: np.ndarray, parts: Iterable["Scored"]) -> list[Doubt]:
        """One for each of a recording's ``parts`` that is worth transcribing, given its ``scores``."""
        doubts = [
            Doubt(scores, log_prior, part.memory, part.seconds)
            for part in parts
            if part.memory is not None and part.seconds >= self._transcripts.min_seconds
        ]
        joint = torch.from_numpy(scores[: len(log_prior)] + log_prior)
        return doubts if doubts and self._transcripts.is_doubtful(joint[None]) else []

    def revised(self, doubts: Sequence[Doubt]) -> list[np.ndarray]:
        """The scores of each, after the check."""
        return [scores for part in in_halves(self._revised_together, doubts) for scores in part]

    @torch.no_grad()
    def _revised_together(self, doubts: Sequence[Doubt]) -> np.ndarray:
        device = device_for(self._check, self._chain.device)
        scores = torch.tensor(np.stack([doubt.scores for doubt in doubts]), device=device)
        log_prior = scores.new_tensor(np.stack([doubt.log_prior for doubt in doubts]))
        seconds = scores.new_tensor([doubt.seconds for doubt in doubts])
        with full_precision(self._chain.device):
            vectors = self._transcripts.read([doubt.memory for doubt in doubts], scores[:, :-1] + log_prior)
        return self._check.revised(scores, log_prior, Readings.of(vectors), seconds).cpu().numpy()
