"""One more language for a ready model, or a user's own variety of one that it has, from a few clips."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Spec, Stage
from lid.stages.backends.open_set import Prior, binary_logistic, out_of_set_ratios, with_out_of_set
from lid.support.languages import OUT_OF_SET, OUT_OF_SET_PRIOR

_PRIOR_ODDS = 0.1  # against all the other languages together
_PENALTY = 0.003  # ten clips are often separable from the landmarks, and must not give infinite weights


class TaughtLanguage(Stage):
    """Takes a ready model's scores and its ``point``, and adds a column before ``oos``. The others stay.

    The new language is a linear discriminant between its clips and the model's landmarks. That value, and how
    sure the model is of another language, give its log odds against all else. They are calibrated with each
    clip left out of the discriminant in turn.

    A language that the model has gets no column. Its likelihood is multiplied by one plus those odds, so it
    takes only clips for which it was a candidate already, and not all that share the new clips' microphone.

    Settings:
        language: The new language's label.
        prior: How likely ``lid identify`` takes an unknown language to be, as in the model that is taught.
    """

    needs_float64 = True  # it stays beside the stages that it uses
    weights: Tensor  # (dim + 1,)
    bias: Tensor

    def __init__(self, context: Context, *, language: str, prior: Prior = OUT_OF_SET_PRIOR) -> None:
        super().__init__(context)
        self.language = language
        self.prior = prior
        self.declare("weights", "bias")

    @property
    def columns(self) -> tuple[str, ...]:
        earlier = self.context.parents[0].columns
        return earlier if self.is_variety else (*earlier[:-1], self.language, OUT_OF_SET)

    @property
    def is_variety(self) -> bool:
        """Whether the model has the language already."""
        return self.language in self.context.parents[0].columns

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(len(self.columns))}

    @property
    def language_prior(self) -> Tensor:
        """Someone who teaches a language expects to meet it, so it has no margin against it."""
        return self._earlier_prior if self.is_variety else F.pad(self._earlier_prior, (0, 1))

    @property
    def _earlier_prior(self) -> Tensor:
        prior = self.context.parents[0].language_prior
        assert isinstance(prior, Tensor)
        return prior

    def teach(self, points: Tensor, landmarks: Tensor) -> Tensor:
        """Fit on the ``point`` of each clip (clips, dim + 1). Returns each one's log odds when left out."""
        centre = landmarks[:, :-1].double().mean(0)
        places = points[:, :-1].double() - centre
        others = landmarks[:, :-1].double() - centre
        # The space is whitened, so the discriminant is the direction of the clips' mean.
        axis = F.normalize(places.sum(0), dim=0)
        without_each = F.normalize(places.sum(0) - places, dim=1)
        own = torch.stack([(places * without_each).sum(1), points[:, -1].double()], dim=1)
        rest = torch.stack([others @ axis, landmarks[:, -1].double()], dim=1)
        features = torch.cat([own, rest])
        is_own = torch.arange(len(features), device=features.device) < len(own)
        along, by_sureness, bias = binary_logistic(features, is_own.long(), _PENALTY).double()
        bias = bias + math.log(_PRIOR_ODDS)  # the regression gives a likelihood ratio
        self.weights = torch.cat([along * axis, by_sureness[None]]).float()
        self.bias = (bias - along * centre @ axis).float()
        return (own @ torch.stack([along, by_sureness]) + bias).float()

    def forward(self, scores: Batch, points: Batch) -> Batch:
        return scores.with_vectors(self.joined(scores.vectors, points.vectors @ self.weights + self.bias))

    def joined(self, scores: Tensor, log_odds: Tensor) -> Tensor:
        """The earlier ``scores`` (clips, columns), with the new language at these ``log_odds`` (clips,)."""
        known = scores[:, :-1]
        ratios = out_of_set_ratios(scores)
        # What looked like an unknown language may be the new one, and is unknown only as far as it is not.
        gain = F.softplus(log_odds)
        if self.is_variety:
            is_own = torch.arange(known.shape[1], device=known.device) == self.columns.index(self.language)
            return with_out_of_set(known + is_own * gain[:, None], ratios - gain)
        own = (known + self._earlier_prior).logsumexp(1) + log_odds
        return with_out_of_set(torch.cat([known, own[:, None]], dim=1), ratios - gain)
