"""The ready models' "I don't know"."""

import math
from copy import deepcopy
from dataclasses import replace
from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor

from lid.core.batch import Batch
from lid.core.settings import Share
from lid.core.stage import MAIN, ClosedForm, Context, Data, Spec
from lid.numerics.moments import principal_axes
from lid.ready.head import ReadyHead
from lid.ready.prototypes import Clips, Terms
from lid.stages.backends.open_set import Prior, binary_logistic, out_of_set_ratios, with_out_of_set
from lid.stages.whisper.detection import likeliest_together
from lid.support.languages import OUT_OF_SET, OUT_OF_SET_PRIOR

_FOLDS = 3  # of languages
_HIDDEN = 1e3  # taken off the logit of a language that is held out
# A longer clip is held to the same standard: real ones are less clean than these.
_FITTED_SECONDS = (0.5, 6.0)
_TELLING_SECONDS = (1.0, 2.0)  # a word or two leave doubt in any language; evidence grows between these
_MOST_EVIDENCE = 3.0  # nats; more would outweigh a language that is taught later
_CONFIRMED = -1.0  # the highest log-likelihood ratio of "unknown" for a clip above ``sure_cosine``
_MIN_CLIPS = 20
_MIN_DOUBT = 1e-6
_MIN_DEVIATION = 1e-3
_LANDMARKS = 1000
_AXES = 160
_AXIS_SHRINKAGE = 0.1  # keeps the weakest axes from counting as much as the strongest


class UnknownLanguage(ClosedForm):
    """Adds the column ``oos`` to a ready head's scores. It takes those scores, then the head's own inputs.

    A logistic regression reads the doubt in the scores and the seconds of speech: doubt after one second
    means little, and after six it means much. Its known clips are those that get their own language, on dev
    and across sources. Its unknown ones are from the languages that Whisper lacks, each held out of the head
    while its relatives stay, and from any language of dev that train lacks.

    The further output ``point`` is the clip along the whitened principal axes of all clips, then the log
    odds of its best language. ``landmarks`` keeps that for a sample of the clips, so that a new language can
    be told from them later.

    Settings:
        prior: How likely ``lid identify`` takes an unknown language to be, before it listens.
        doubt: Its measure: the ``entropy`` of the posterior, or the probability outside the ``likeliest``.
        neighbours: How many of the likeliest count together, for the latter.
        sure_cosine: A clip is taken for known if its likeliest language is an added one, and its cosine to
            that is above this. The relatives of added languages pass it too.
    """

    reads_columns = ("source",)
    reads_dev = True
    reads_unknown = True
    weights: Tensor
    axes: Tensor  # (features, axes)
    landmarks: Tensor  # (clips, axes + 1)

    def __init__(
        self,
        context: Context,
        *,
        prior: Prior = OUT_OF_SET_PRIOR,
        doubt: Literal["entropy", "likeliest"] = "entropy",
        neighbours: PositiveInt = 3,
        sure_cosine: Share | None = None,
    ) -> None:
        super().__init__(context)
        self.doubt = doubt
        self.sure_cosine = sure_cosine
        self.neighbours = neighbours
        self.prior = prior
        self.declare("weights", "axes", "landmarks")

    @property
    def head(self) -> ReadyHead:
        return self.context.parent(ReadyHead)

    @property
    def language_prior(self) -> Tensor:
        return self.head.language_prior

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.head.columns, OUT_OF_SET)

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(len(self.columns)), "point": Spec(self.axes.shape[1] + 1)}

    def fit(self, data: Data) -> None:
        head = self.head
        train = head.gather(data, first_input=1)
        dev = head.gather(data.dev, first_input=1)
        known_dev = dev.where(dev.labels >= 0)
        scratch = deepcopy(head)
        known = Terms.joined([*scratch.across_sources(train), head.terms(known_dev)])
        known = known.where(self._likeliest(head.scores(known)) == known.labels)
        real = head.terms(dev.where(dev.labels < 0))
        clips = Clips.joined([train, known_dev])
        held_out = _held_out(scratch, train, clips)
        unknown = Terms.joined([*held_out, real])
        both = Terms.joined([known, unknown])
        is_unknown = torch.arange(len(both.labels), device=both.labels.device) >= len(known.labels)
        self.weights = binary_logistic(
            self._features(both.seconds, head.scores(both)), is_unknown.long(), 1e-4
        )
        self._fit_landmarks(clips)
        threshold = -torch.logit(self.weights.new_tensor(self.prior))
        for name, terms in (("right answers", known), ("really unknown clips", real)):
            if len(terms.labels):
                declined = self._ratios(terms.seconds, head.scores(terms)) > threshold
                self.notes[f"{name} given no language"] = round(float(declined.float().mean()), 3)

    def forward(self, scores: Batch, *inputs: Batch) -> dict[str, Batch]:
        clips = self.head.unlabelled(*inputs)
        ratios = self._ratios(clips.seconds, scores.vectors)
        if self.sure_cosine is not None:
            is_confirmed = self._added_cosines(clips, scores.vectors) > self.sure_cosine
            ratios = torch.where(is_confirmed, ratios.clamp(max=_CONFIRMED), ratios)
        return {
            MAIN: scores.with_vectors(with_out_of_set(scores.vectors, ratios)),
            "point": scores.with_vectors(self._points(clips, scores.vectors)),
        }

    def without_own(self, scores: Tensor, seconds: Tensor, labels: Tensor) -> Tensor:
        """``scores`` (clips, columns), about as they would be if the model lacked each clip's own language.

        Later stages, which cannot refit the head, get their unknown clips so.
        """
        known = scores[:, :-1]
        others = known.scatter(1, labels[:, None], -_HIDDEN)
        change = self._ratios(seconds, others) - self._ratios(seconds, known)
        return with_out_of_set(others, out_of_set_ratios(scores) + change)

    def _likeliest(self, scores: Tensor) -> Tensor:
        """(clips,): columns."""
        return (scores + self.language_prior).argmax(1)

    def _added_cosines(self, clips: Clips, scores: Tensor) -> Tensor:
        """(clips,): to the likeliest language, or 0 where that is one of Whisper's."""
        best = self._likeliest(scores)[:, None]
        cosines = self.head.terms(clips).cosines.gather(1, best)
        return (cosines * self.head.added[best])[:, 0]

    def _features(self, seconds: Tensor, scores: Tensor) -> Tensor:
        """(clips, features)."""
        length = log_length(seconds)
        if self.doubt == "likeliest":
            return torch.stack([_best_log_odds(scores, self.neighbours), length], dim=1)
        doubt = entropy(scores)
        return torch.stack([doubt, length, doubt * length], dim=1)

    def _ratios(self, seconds: Tensor, scores: Tensor) -> Tensor:
        ratios = self._features(seconds, scores) @ self.weights[:-1] + self.weights[-1]
        return faded(ratios, seconds) if self.doubt == "entropy" else ratios

    def _points(self, clips: Clips, scores: Tensor) -> Tensor:
        places = (clips.vectors - self.head.centre) @ self.axes.float()
        return torch.cat([places, _best_log_odds(scores)[:, None]], dim=1)

    def _fit_landmarks(self, clips: Clips) -> None:
        """Both tensors are kept in half precision, which halves a checkpoint that the package carries."""
        scales = clips.vectors.double().std(0).clamp(min=_MIN_DEVIATION)
        variances, axes = principal_axes(torch.cov((clips.vectors / scales).T), _AXES)
        deviations = torch.lerp(variances, variances.mean(), _AXIS_SHRINKAGE).sqrt()
        self.axes = (axes / scales[:, None] / deviations).half()
        order = torch.randperm(len(clips.labels), device=clips.labels.device)
        sample = clips.where(order[:_LANDMARKS])
        self.landmarks = self._points(sample, self.head.scores(self.head.terms(sample))).half()


def entropy(scores: Tensor) -> Tensor:
    """(clips,): of the posterior under a flat prior, in nats."""
    return -(scores.softmax(1) * scores.log_softmax(1)).sum(1)


def log_length(seconds: Tensor) -> Tensor:
    """(clips,): the seconds of speech, as the regressions on doubt read them."""
    return seconds.clamp(*_FITTED_SECONDS).log()


def faded(ratios: Tensor, seconds: Tensor) -> Tensor:
    """Log-likelihood ratios of "unknown" (clips,), which too little speech cannot raise."""
    least, enough = _TELLING_SECONDS
    return torch.minimum(ratios, ratios * ((seconds - least) / (enough - least)).clamp(0, 1)).clamp(
        max=_MOST_EVIDENCE
    )


def unknown_against_known(unknown: Tensor, known: Tensor, doubtful_share: float) -> Tensor | None:
    """The weights of a log-likelihood ratio, from the (clips, signs) of doubtful clips; None for too few.

    ``doubtful_share`` of known speech is so doubtful, and nearly all unknown speech.
    """
    if min(len(unknown), len(known)) < _MIN_CLIPS:
        return None
    is_unknown = torch.arange(len(unknown) + len(known), device=known.device) < len(unknown)
    weights = binary_logistic(torch.cat([unknown, known]), is_unknown.long(), 1e-4)
    weights[-1] -= math.log(doubtful_share)
    return weights


def _best_log_odds(scores: Tensor, count: int = 1) -> Tensor:
    """(clips,): of the ``count`` likeliest together.

    The prior is flat, since mass on the added languages is itself a sign of an unknown one.
    """
    best = likeliest_together(scores.log_softmax(1), count).exp()
    return best.log() - (1 - best).clamp(min=_MIN_DOUBT).log()


def _held_out(head: ReadyHead, train: Clips, clips: Clips) -> list[Terms]:
    """The terms of ``clips``, each from a head and a Whisper that lack its language. It changes ``head``.

    Hiding one of Whisper's own languages leaves less doubt than a really unknown one does, so that serves
    only where the corpus adds too few.
    """
    own_logit = clips.logits.new_tensor([[name == code for code in head.codes] for name in head.columns])
    languages = train.labels.unique()
    if head.added[languages].sum() >= _FOLDS:
        languages = languages[head.added[languages]]
    found = []
    for fold in range(min(_FOLDS, len(languages))):
        left_out = languages[fold::_FOLDS]
        head.fit_directions(train.where(~torch.isin(train.labels, left_out)))
        theirs = clips.where(torch.isin(clips.labels, left_out))
        found.append(head.terms(replace(theirs, logits=theirs.logits - _HIDDEN * own_logit[theirs.labels])))
    return found
