"""From log-likelihoods to an answer: the prior, a user's list of languages, and "none of these"."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.recognise.engine import Description
from lid.recognise.prior import Prior, log_prior
from lid.recognise.result import Result
from lid.support.errors import LidError
from lid.support.languages import match_languages

NO_SPEECH = "no speech"
UNSURE = "unsure"
_OUTSIDE_LIST_ODDS = 9.0  # a user's list is overruled when the other languages hold 90% of the probability
_LIST_HOLDS_ALL = 0.9  # of the probability; the language is then no unknown one
# A word or two fit a hundred languages a little, which is no reason to overrule a list.
_WORD_MARGIN = 5.0  # nats, for no speech at all
_ENOUGH_SECONDS = 2.0  # from which there is no such margin
_AGAINST_UNKNOWN = 2.0  # the weight, in a timeline, of evidence that a language is known
_log_sum = np.logaddexp.reduce


class Decider:
    """Holds one call's choices. ``names`` are the languages that may be the answer.

    A list of ``languages`` is flat among those listed, unless the user also gives a ``prior``. A list of one
    language asks whether it is spoken, so its probability is that against all others. With
    ``force`` a language is named wherever there is speech. One below ``min_probability`` is withheld even so.
    """

    def __init__(
        self,
        model: Description,
        languages: Sequence[str] | str | None,
        prior: Prior,
        force: bool,
        min_probability: float | None = None,
    ) -> None:
        if min_probability is not None and not (
            isinstance(min_probability, Real) and 0 <= min_probability <= 1
        ):
            raise LidError(f"The least probability is a number from 0 to 1; not {min_probability!r}.")
        self._min_probability = min_probability or 0.0
        known = model.languages
        default = model.default_log_prior
        chosen = log_prior(prior, known, default)
        self._allowed = np.isfinite(chosen)
        self._against_all = chosen if self._allowed.sum() > 1 else default
        asks_whether = False
        if languages is not None:
            asked = languages.split(",") if isinstance(languages, str) else list(languages)
            self._allowed &= np.isin(known, match_languages(asked, known))
            asks_whether = sum(bool(name.strip()) for name in asked) == 1
            chosen = np.zeros(len(known)) if prior is None else chosen
        if not self._allowed.any():
            raise LidError("The prior gives none of the listed languages a share. Change one of the two.")
        self.names = [name for name, allowed in zip(known, self._allowed) if allowed]
        self.asks_whether = asks_whether or len(self.names) == 1
        self.labels: list[str | None] = [*self.names, None]  # of the ``states``
        self._columns = model.columns
        self._log_prior = chosen[self._allowed]
        self._outside_prior = default[~self._allowed]
        self._unknown_log_odds = np.log(model.unknown_prior / (1 - model.unknown_prior))
        self._force = force
        self.is_listed = languages is not None
        # Among the few languages of a trained model, any clip's probability may fall within a list.
        self._is_narrowed = not self._allowed.all() and model.log_prior is not None
        # (languages,): on what terms all of them compete, those outside the list too.
        self.full_log_prior = np.where(self._allowed, chosen, default - np.log(_OUTSIDE_LIST_ODDS))

    def result(self, scores: np.ndarray, speech_seconds: float, margin: float = 0.0) -> Result:
        """The answer for one row of scores (columns,). "None of these" must win by ``margin`` nats."""
        if speech_seconds < MIN_SPEECH_SECONDS:
            return Result(reason=NO_SPEECH)
        posteriors = self._reported(scores)
        ranked = self.ranked(np.exp(posteriors), by=posteriors)
        unknown, outside = self._rivals(scores)
        if self._is_narrowed:
            margin += _WORD_MARGIN * max(0.0, 1 - speech_seconds / _ENOUGH_SECONDS)
        reason = None
        if not self._force and unknown > margin:
            reason = "not a language that the model knows"
        elif not self._force and outside > margin:
            reason = "not one of the listed languages"
        best = next(iter(ranked))
        return Result(
            language=None if reason else best,
            probability=None if reason else ranked[best],
            probabilities=ranked,
            log_likelihoods=dict(zip(self._columns, scores.tolist())),
            speech_seconds=round(speech_seconds, 2),
            heard_seconds=round(speech_seconds, 2),
            reason=reason,
        )

    def best_of_all(self, scores: np.ndarray) -> float:
        """The probability of the likeliest language, where those outside a list compete too."""
        joint = scores[: len(self._allowed)] + self.full_log_prior
        return float(np.exp(joint.max() - _log_sum(joint)))

    def seems_unknown(self, scores: np.ndarray) -> bool:
        """Whether a language outside the model is likelier than all of its own, forced or not."""
        return self._rivals(scores)[0] > 0

    def final(self, result: Result) -> Result:
        """Withhold an answer that is not sure enough. The parts of a recording all count."""
        if result.probability is None or result.probability >= self._min_probability:
            return result
        return replace(result, language=None, probability=None, reason=UNSURE)

    def ranked(self, values: np.ndarray, by: np.ndarray | None = None) -> dict[str, float]:
        """``values`` (names,) by name: the highest first, or those for which ``by`` is."""
        order = np.argsort(-(values if by is None else by), kind="stable")
        return dict(zip(map(self.names.__getitem__, order.tolist()), values[order].tolist()))

    def likeliest(self, scores: np.ndarray) -> int:
        """Its place among the ``names``."""
        return int((scores[: len(self._allowed)][self._allowed] + self._log_prior).argmax())

    def log_posteriors(self, scores: np.ndarray) -> np.ndarray:
        """(names,)."""
        joint = scores[: len(self._allowed)][self._allowed] + self._log_prior
        return joint - _log_sum(joint)

    def _reported(self, scores: np.ndarray) -> np.ndarray:
        """(names,): the log probabilities that a user is given."""
        if not self.asks_whether:
            return self.log_posteriors(scores)
        joint = scores[: len(self._allowed)] + self._against_all
        return joint[self._allowed] - _log_sum(joint)

    def states(self, scores: np.ndarray) -> np.ndarray:
        """For the timeline: the log posteriors of ``names``, then the log odds of "none of these"."""
        posteriors = self.log_posteriors(scores)
        if self._force:
            return posteriors
        unknown, outside = self._rivals(scores)
        # "Unknown" fits all speech a little, so at its own odds it would bridge any run of short turns.
        unknown = min(unknown, _AGAINST_UNKNOWN * unknown)
        return np.append(posteriors, max(unknown, outside))

    def _rivals(self, scores: np.ndarray) -> tuple[float, float]:
        """The log odds of "outside the model", and by how much "outside the list" overrules the list."""
        known = scores[: len(self._allowed)]
        unknown = outside = -np.inf
        if len(scores) > len(known):
            any_known = _log_sum(known) - np.log(len(known))
            unknown = scores[-1] - any_known + self._unknown_log_odds
        if not self._allowed.all():
            others = _log_sum(known[~self._allowed] + self._outside_prior)
            against_list = others - _log_sum(known[self._allowed])
            outside = against_list - np.log(_OUTSIDE_LIST_ODDS)
            if self._is_narrowed:
                unknown = min(unknown, against_list + np.log(_LIST_HOLDS_ALL / (1 - _LIST_HOLDS_ALL)))
        return unknown, outside
