"""The head of checkpoints that have a flat prior. The ready models' own is in ``head``."""

from functools import partial
from typing import NamedTuple

import torch
from pydantic import NonNegativeFloat
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import Context, Data, Share
from lid.numerics.optimise import fit_weights
from lid.ready.prototypes import PrototypeHead, Terms

_COSINE_SCALE = 100.0  # of the head's logits: sharp enough that its log posterior is a margin to the best


class Mix(NamedTuple):
    """The five weights, in the order in which a checkpoint holds them."""

    log_scale: Tensor | float = 0.0
    log_half_seconds: Tensor | float = 0.0
    head: Tensor | float = 0.0
    added_offset: Tensor | float = 0.0
    added_doubt: Tensor | float = 0.0


class WhisperWithHead(PrototypeHead):
    """Whisper's log posterior ``a``, joined by the log posterior ``h`` of a cosine head:

        l = scale d / (d + half_seconds) (a + head h + (added_offset + added_doubt u) [Whisper lacks it])

    ``d`` is the seconds of speech and ``u`` Whisper's doubt. A language with no clips gets the ``h`` that
    Whisper expects. The scale is fitted on dev, and the other weights across sources.
    """

    mix: Tensor

    def __init__(
        self, context: Context, *, shrinkage: Share = 0.6, source_weight: NonNegativeFloat = 2.0
    ) -> None:
        super().__init__(context, shrinkage=shrinkage, source_weight=source_weight)
        self.declare("mix")

    def fit(self, data: Data) -> None:
        clips = self.gather(data)
        held_out = list(self.across_sources(clips))
        self.fit_directions(clips)
        dev = self.terms(self.gather(data.dev))
        all_steps = Mix(log_scale=1, log_half_seconds=1, head=0.1, added_offset=1, added_doubt=1)
        scale_steps = Mix(log_scale=1, log_half_seconds=1)
        mix = dev.seconds.new_tensor(Mix(head=0.1))
        for terms, steps in ((Terms.joined(held_out or [dev]), all_steps), (dev, scale_steps)):
            mix = fit_weights(partial(self._scores, terms), terms.labels, mix, steps)
        self.mix = mix
        self.notes["weights"] = {name: round(value, 3) for name, value in zip(Mix._fields, mix.tolist())}

    def forward(self, speech: Batch, logits: Batch, *vectors: Batch) -> Batch:
        terms = self.terms(self.unlabelled(speech, logits, *vectors))
        return speech.with_vectors(self._scores(terms, self.mix))

    def _scores(self, terms: Terms, weights: Tensor) -> Tensor:
        mix = Mix(*weights)
        untrained = ~terms.trained
        head = (_COSINE_SCALE * terms.cosines).masked_fill(untrained, -torch.inf).log_softmax(1)
        head = head.masked_fill(untrained, 0)
        believed = terms.whisper.masked_fill(untrained, -torch.inf).softmax(1)
        head = torch.where(untrained, (believed * head).sum(1, keepdim=True), head)
        added = self.added * (mix.added_offset + mix.added_doubt * terms.doubt[:, None])
        scale = torch.as_tensor(mix.log_scale, device=weights.device).exp()
        half_seconds = torch.as_tensor(mix.log_half_seconds, device=weights.device).exp()
        scales = scale * terms.seconds / (terms.seconds + half_seconds)
        return scales[:, None] * (terms.whisper + mix.head * head + added)
