"""A larger Whisper's language logits, for the clips that a ready model doubts."""

import math

import torch
from torch import Tensor

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Share, Spec, Stage
from lid.ready.transcripts import own_prior
from lid.stages.backends.open_set import out_of_set_ratios
from lid.stages.whisper.encoder import Whisper
from lid.support.errors import LidError
from lid.support.languages import OUT_OF_SET


class SecondOpinion(Stage):
    """Takes a Whisper's inputs and then scores. It uses that Whisper, and the model's stage of scores.

    Its output is 1 and then the Whisper's logits; or zeros, for a clip on which it was not asked.

    Settings:
        sure: It is asked where no language is likelier than this, or the likeliest is an unknown one.
    """

    cached = True

    def __init__(self, context: Context, *, sure: Share = 0.9) -> None:
        super().__init__(context)
        self.sure = sure
        if context.parents[-1].columns[-1] != OUT_OF_SET:
            raise LidError(
                "A second opinion reads scores with an 'oos' column. Use it with an open_set stage."
            )

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(1 + self.context.parent(Whisper).specs["logits"].dim)}

    def forward(self, *inputs: Batch) -> Batch:
        *sound, scores = inputs
        is_asked = self._is_doubtful(scores.vectors) & (sound[-1].seconds >= MIN_SPEECH_SECONDS)
        rows = is_asked.nonzero()[:, 0]
        vectors = scores.vectors.new_zeros(len(scores), self.specs[MAIN].dim)
        if len(rows):
            logits = self.context.parent(Whisper)(*(batch.items(rows) for batch in sound))["logits"].vectors
            vectors[rows] = torch.cat([torch.ones_like(logits[:, :1]), logits], dim=1).to(vectors)
        return scores.with_vectors(vectors)

    def _is_doubtful(self, scores: Tensor) -> Tensor:
        model = self.context.parents[-1]
        best = (scores[:, :-1] + own_prior(model, scores)).softmax(1).amax(1)
        unknown_prior = float(getattr(model, "prior", 0.5))
        return (best <= self.sure) | (out_of_set_ratios(scores) > math.log(1 / unknown_prior - 1))
