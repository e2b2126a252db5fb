"""The head of the ready models: calibrated scores for Whisper's languages and more, and a prior for them."""

from functools import partial
from typing import NamedTuple

import torch
from pydantic import NonNegativeFloat
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import Context, Data, Share
from lid.numerics.optimise import fit_weights, minimise
from lid.ready.prototypes import PrototypeHead, Terms
from lid.support.languages import speakers

_TYPICAL_SECONDS = 4.0
_FITTED_SECONDS = (0.3, 10.0)  # the scale stays as it is beyond the durations that it is fitted on
_USUAL_SPEAKERS = 5e6  # also of a language with no figure, since whoever trains on it expects to meet it
_SPEAKER_LIMITS = (1e5, 1e7)  # so that no language is silenced, and none swamps its neighbours
_IMPOSSIBLE = -1e4  # a log probability; finite, so that gradients are


class Weights(NamedTuple):
    """Of the terms of a score, in the order in which a checkpoint holds them."""

    log_scale: Tensor | float = 0.0
    growth: Tensor | float = 0.0
    cosine: Tensor | float = 0.0
    added_offset: Tensor | float = 0.0
    added_doubt: Tensor | float = 0.0


_START = Weights(cosine=10)
_ALL_STEPS = Weights(log_scale=1, growth=1, cosine=10, added_offset=1, added_doubt=1)
_SCALE_STEPS = Weights(log_scale=1, growth=1)


class ReadyHead(PrototypeHead):
    """Whisper's log posterior ``a``, corrected by the cosine ``c`` to each language's direction:

        l = scale (d / 4 s)^growth (a + cosine c - shift + (added_offset + added_doubt u) [Whisper lacks it])

    ``d`` is the seconds of speech, so that a probability means the same at any length. ``u`` is Whisper's
    doubt: where it is sure, a language that it never learned is less likely. ``shift`` keeps the total
    probability of Whisper's languages that have a direction, so that those with no clips lose nothing.

    The weights are fitted across sources, since a head looks better on its own source than it is. The scale
    is then fitted on those clips and on dev, with its cuts and distorted copies.

    The scores hold no prior. ``language_prior`` is for decisions: Whisper's languages are equally likely,
    and an added one is rarer, the more so the fewer people speak it.

    Settings:
        margin: The nats by which every added language is less likely than one of Whisper's.
        neighbour_margin: The further nats for one that Whisper always takes for the same language.
        population_weight: The nats by which an added language is likelier for each factor of e in its
            speakers, as langcodes counts them. The margins are those of one with five million.
    """

    reads_unknown = True  # so that it shares its views of dev with the stage after it
    weights: Tensor
    language_prior: Tensor  # (columns,), in nats

    def __init__(
        self,
        context: Context,
        *,
        shrinkage: Share = 0.6,
        source_weight: NonNegativeFloat = 2.0,
        margin: NonNegativeFloat = 0.0,
        neighbour_margin: NonNegativeFloat = 0.0,
        population_weight: NonNegativeFloat = 0.7,
    ) -> None:
        super().__init__(context, shrinkage=shrinkage, source_weight=source_weight)
        self.margin = margin
        self.neighbour_margin = neighbour_margin
        self.population_weight = population_weight
        self.declare("weights", "language_prior")

    def fit(self, data: Data) -> None:
        clips = self.gather(data)
        held_out = list(self.across_sources(clips))
        self.fit_directions(clips)
        dev = self.terms(self.gather(data.dev))
        dev = dev.where(dev.labels >= 0)
        across = Terms.joined(held_out or [dev])
        self.language_prior = self._prior()
        start = dev.seconds.new_tensor(_START)
        self.weights = fit_weights(partial(self.scores, across), across.labels, start, _ALL_STEPS)
        self.weights = self._rescaled(Terms.joined([*held_out, dev]))
        self.notes["clips_lost_to_added_languages"] = self._losses(across)
        self.notes["weights"] = {
            name: round(value, 3) for name, value in zip(Weights._fields, self.weights.tolist())
        }

    def forward(self, speech: Batch, logits: Batch, *vectors: Batch) -> Batch:
        return speech.with_vectors(self.scores(self.terms(self.unlabelled(speech, logits, *vectors))))

    def scores(self, terms: Terms, weights: Tensor | None = None) -> Tensor:
        """(clips, columns), by the fitted weights unless others are given."""
        mix = Weights(*(self.weights if weights is None else weights))
        added = self.added
        corrected = terms.whisper + mix.cosine * terms.cosines
        outside = added | ~terms.trained
        mass_before = terms.whisper.masked_fill(outside, _IMPOSSIBLE).logsumexp(1, keepdim=True)
        mass_after = corrected.masked_fill(outside, _IMPOSSIBLE).logsumexp(1, keepdim=True)
        corrected = corrected - (mass_after - mass_before)
        corrected = corrected + added * (mix.added_offset + mix.added_doubt * terms.doubt[:, None])
        lengths = terms.seconds.clamp(*_FITTED_SECONDS)[:, None] / _TYPICAL_SECONDS
        scales = (mix.log_scale + mix.growth * lengths.log()).exp()
        scores = scales * torch.where(terms.trained, corrected, terms.whisper)
        return scores.masked_fill(added & ~terms.trained, _IMPOSSIBLE)  # held out, while it is being fitted

    def _prior(self) -> Tensor:
        closeness = self.profiles.amax(1)
        counts = closeness.new_tensor([speakers(name) or _USUAL_SPEAKERS for name in self.columns])
        sizes = (counts.clamp(*_SPEAKER_LIMITS) / _USUAL_SPEAKERS).log()
        return self.added * (self.population_weight * sizes - self.margin - self.neighbour_margin * closeness)

    def _rescaled(self, terms: Terms) -> Tensor:
        """The weights, with the scale that makes the probabilities best under the prior.

        By that prior nearly all traffic is in Whisper's languages, so the others' clips are left out. The
        Brier score is used because the cross-entropy bends to the few clips that are hopelessly wrong, and
        so leaves the many others less sure than they should be.
        """
        terms = terms.where(~self.added[terms.labels])
        truth = F.one_hot(terms.labels, len(self.columns))
        steps = self.weights.new_tensor(_SCALE_STEPS)
        change = torch.zeros_like(steps)

        def loss() -> Tensor:
            scores = self.scores(terms, self.weights + steps * change)
            errors = (scores + self.language_prior).softmax(1) - truth
            return (errors.square().sum() + change.square().sum() / 2) / max(1, len(truth))

        minimise(loss, [change], iterations=40)
        return self.weights + steps * change

    def _losses(self, terms: Terms) -> dict[str, int]:
        """Of the clips that are right among Whisper's languages, how many an added language takes."""
        scores = self.scores(terms)
        is_right = scores.masked_fill(self.added, _IMPOSSIBLE).argmax(1) == terms.labels
        return {
            name: int((is_right & self.added[(scores + prior).argmax(1)]).sum())
            for name, prior in (("flat", 0.0), ("with the prior", self.language_prior))
        }
