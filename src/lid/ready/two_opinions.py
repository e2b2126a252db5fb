"""Joining a ready model's scores with a larger Whisper's posterior."""

from typing import Annotated, NamedTuple

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.settings import Share
from lid.core.stage import MAIN, ClosedForm, Context, Data, Spec
from lid.numerics.optimise import minimise
from lid.ready.transcripts import own_prior
from lid.ready.unknown import UnknownLanguage, entropy, faded, log_length, unknown_against_known
from lid.stages.backends.gaussian import MAX_ITEMS
from lid.stages.backends.open_set import out_of_set_ratios, with_out_of_set
from lid.stages.whisper.detection import whisper_codes

_MIN_POSTERIOR = 1e-6
_USED_TOKEN = 0.05  # a language that gets less on every training clip is one that this Whisper never names


class _Clips(NamedTuple):
    """The first model's ``scores`` and the larger Whisper's ``logits``. A label is a column, or -1."""

    scores: Tensor
    logits: Tensor
    seconds: Tensor
    labels: Tensor
    is_asked: Tensor

    def where(self, keep: Tensor) -> "_Clips":
        return _Clips(*(part[keep] for part in self))


class TwoOpinions(ClosedForm):
    """Takes scores and a ``second_opinion``. It uses that one's Whisper, and the model's stage of scores.

    The two opinions are multiplied, with equal weights. Only a scale is fitted, by the seconds of speech:

        l = scale d^growth (first + log support)

    A language's support is its own posterior, and that of the languages which the larger Whisper takes it for
    in training. So a Whisper that cannot tell a language from its neighbour has no say between the two. One
    that it never names, and that has no clips, gets as much as its favourite.

    The odds of an unknown language rise where the product is in more doubt than the first opinion was, as it
    is when the two disagree. Fitting needs that Whisper's logits for every clip, as ``fit.targets``.

    Settings:
        neighbour_share: How much the posterior of a language's commonest stand-in counts as its own.
        doubtful_share: The share of known speech on which the larger Whisper is asked.
    """

    reads_dev = True
    reads_unknown = True
    stand_ins: Tensor  # (languages, the larger Whisper's languages)
    weights: Tensor  # the logarithm of the scale, and the growth
    unknown_weights: Tensor

    def __init__(
        self,
        context: Context,
        *,
        neighbour_share: Share = 0.8,
        doubtful_share: Annotated[float, Field(gt=0, le=1)] = 0.6,
    ) -> None:
        super().__init__(context)
        self.neighbour_share = neighbour_share
        self.doubtful_share = doubtful_share
        own = [[float(name == code) for code in whisper_codes(context)] for name in self.columns[:-1]]
        self.register_buffer("stand_ins", torch.tensor(own))
        self.register_buffer("weights", torch.zeros(2))
        self.register_buffer("unknown_weights", torch.tensor([1.0, 0.0, 0.0, 0.0]))

    @property
    def columns(self) -> tuple[str, ...]:
        return self.context.parents[-1].columns

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: self.context.input}

    def learn_from(self, languages: list[str], state: dict[str, Tensor]) -> None:
        """Take over the ``state`` of such a stage for other ``languages``, as far as they are this one's."""
        for column, name in enumerate(self.columns[:-1]):
            self.stand_ins[column] = state["stand_ins"][languages.index(name)] if name in languages else 0
        self.weights = state["weights"].clone()
        self.unknown_weights = state["unknown_weights"].clone()

    def fit(self, data: Data) -> None:
        train, dev = self._clips(data), self._clips(data.dev)
        dev = dev.where(dev.is_asked)
        has_token = self.stand_ins.any(1)
        self._fit_stand_ins(train.where(train.labels >= 0))
        self._fit_scale(dev.where((dev.labels >= 0) & has_token[dev.labels]))
        self._fit_unknown(dev)

    def forward(self, scores: Batch, opinions: Batch) -> Batch:
        revised = self.revised(scores.vectors, opinions.vectors[:, 1:], scores.seconds)
        return scores.with_vectors(torch.where(opinions.vectors[:, :1] > 0, revised, scores.vectors))

    def revised(self, scores: Tensor, logits: Tensor, seconds: Tensor) -> Tensor:
        """``scores`` (clips, columns), given the larger Whisper's ``logits`` (clips, its languages)."""
        weights = self.unknown_weights.to(scores)
        ratios = self._signs(scores, logits, seconds) @ weights[:-1] + weights[-1]
        return with_out_of_set(self._product(scores, logits, seconds, self.weights), faded(ratios, seconds))

    def _product(self, scores: Tensor, logits: Tensor, seconds: Tensor, weights: Tensor) -> Tensor:
        """(clips, languages)."""
        posteriors = logits.softmax(1)
        support = (posteriors @ self.stand_ins.T.to(posteriors)).clamp(_MIN_POSTERIOR, 1.0)
        support = torch.where(self.stand_ins.any(1), support, posteriors.amax(1, keepdim=True))
        scales = (weights[0] + weights[1] * log_length(seconds)).exp()
        return scales[:, None] * (scores[:, :-1] + support.log())

    def _signs(self, scores: Tensor, logits: Tensor, seconds: Tensor) -> Tensor:
        """(clips, 3), of an unknown language: its odds so far, and the doubt that the second opinion adds."""
        added_doubt = entropy(self._product(scores, logits, seconds, self.weights)) - entropy(scores[:, :-1])
        return torch.stack([out_of_set_ratios(scores), added_doubt, added_doubt * log_length(seconds)], dim=1)

    def _clips(self, data: Data) -> _Clips:
        columns = [*map(self.columns.index, self.context.languages), -1]
        parts = []
        for examples in data.batches(MAX_ITEMS):
            scores, opinions, logits = examples.inputs
            labels = examples.labels.new_tensor(columns)[examples.labels]
            parts.append((scores.vectors, logits.vectors, scores.seconds, labels, opinions.vectors[:, 0] > 0))
        return _Clips(*map(torch.cat, zip(*parts)))

    def _fit_stand_ins(self, train: _Clips) -> None:
        posteriors = train.logits.softmax(1)
        taken_for = torch.zeros_like(self.stand_ins).index_add_(0, train.labels, posteriors)
        shares = taken_for / taken_for.amax(1, keepdim=True).clamp(min=_MIN_POSTERIOR)
        is_named = (self.stand_ins @ posteriors.amax(0) >= _USED_TOKEN) | taken_for.any(1)
        self.stand_ins = torch.maximum(self.stand_ins, self.neighbour_share * shares) * is_named[:, None]

    def _fit_scale(self, dev: _Clips) -> None:
        """By the Brier score under the model's prior, as the head's is."""
        log_prior = own_prior(self.context.parents[-1], dev.scores)
        truth = F.one_hot(dev.labels, len(log_prior))
        weights = torch.zeros_like(self.weights)

        def loss() -> Tensor:
            posteriors = (self._product(dev.scores, dev.logits, dev.seconds, weights) + log_prior).softmax(1)
            return ((posteriors - truth).square().sum() + weights.square().sum() / 2) / max(1, len(truth))

        minimise(loss, [weights], iterations=40)
        self.weights = weights

    def _fit_unknown(self, dev: _Clips) -> None:
        model = self.context.parents[-1]
        product = self._product(dev.scores, dev.logits, dev.seconds, self.weights)
        signs = self._signs(dev.scores, dev.logits, dev.seconds)
        known = signs[(product + own_prior(model, dev.scores)).argmax(1) == dev.labels]
        unknown = signs[dev.labels < 0]
        if isinstance(model, UnknownLanguage):
            added = dev.where((dev.labels >= 0) & model.head.added[dev.labels])
            hidden = model.without_own(added.scores, added.seconds, added.labels)
            unknown = torch.cat([unknown, self._signs(hidden, added.logits, added.seconds)])
        if (weights := unknown_against_known(unknown, known, self.doubtful_share)) is not None:
            self.unknown_weights = weights
