"""Scores from Whisper's own language logits, with nothing fitted beside them."""

import math
from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Spec, Stage
from lid.stages.backends.open_set import with_out_of_set
from lid.stages.whisper.encoder import Whisper
from lid.support.errors import LidError, some
from lid.support.languages import OUT_OF_SET, OUT_OF_SET_PRIOR, covering_code, current_code


def whisper_codes(context: Context) -> list[str]:
    """The languages of the encoder that a stage uses, in the order of its logits."""
    return [current_code(code) for code in context.parent(Whisper).config.language_tokens]


def likeliest_together(log_posteriors: Tensor, count: int) -> Tensor:
    """(clips,): the log probability that one of the ``count`` likeliest languages is right."""
    if count == 1:
        return log_posteriors.amax(1)
    return log_posteriors.topk(min(count, log_posteriors.shape[1]), dim=1).values.logsumexp(1)


class WhisperLanguages(ClosedForm):
    """Picks the corpus's languages from the logits of the encoder that it uses. Dialects share a logit."""

    members: Tensor  # (languages, Whisper's languages): which logits stand for each

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.declare("members")

    def fit(self, data: Data) -> None:
        codes = whisper_codes(self.context)
        own = [None if name == OUT_OF_SET else covering_code(name, codes) for name in self.columns]
        rows = [[code == found for code in codes] for found in own]
        if unknown := [name for name, row in zip(self.columns, rows) if not any(row) and name != OUT_OF_SET]:
            raise LidError(
                f"Whisper has no logit for {some(unknown)}. "
                "Use system=encoder-probe, or leave whisper-lid out of system.members."
            )
        self.members = self.members.new_tensor(rows, dtype=torch.bool)
        if OUT_OF_SET in self.columns:
            self.members[-1] = ~self.members.any(0)

    def forward(self, logits: Batch) -> Batch:
        return logits.with_vectors(logits.values.masked_fill(~self.members, -torch.inf).logsumexp(2))


class WhisperDetection(Stage):
    """Whisper's log posteriors for all of its languages, not calibrated, and a column for none of them.

    Settings:
        min_probability: No language is named where the likeliest have less than this probability together.
        neighbours: How many of them count.
    """

    def __init__(
        self,
        context: Context,
        *,
        min_probability: Annotated[float, Field(gt=0, lt=1)] = 0.5,
        neighbours: PositiveInt = 3,
    ) -> None:
        super().__init__(context)
        self.neighbours = neighbours
        self.min_probability = min_probability

    @property
    def columns(self) -> tuple[str, ...]:
        return (*whisper_codes(self.context), OUT_OF_SET)

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(len(self.columns))}

    @property
    def language_prior(self) -> Tensor:
        """Flat, since the logits hold Whisper's own."""
        return torch.zeros(len(self.columns) - 1)

    def forward(self, logits: Batch) -> Batch:
        scores = logits.vectors.log_softmax(1)
        shortfall = math.log(self.min_probability) - likeliest_together(scores, self.neighbours)
        prior_log_odds = math.log(OUT_OF_SET_PRIOR / (1 - OUT_OF_SET_PRIOR))  # the recogniser adds these
        return logits.with_vectors(with_out_of_set(scores, shortfall - prior_log_odds))
