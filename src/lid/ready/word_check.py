"""A second opinion on a doubtful clip, from its words: the papers' fusion of acoustics and tokens."""

from typing import Annotated, Literal, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Spec
from lid.numerics.optimise import minimise
from lid.ready.readings import NONE
from lid.ready.transcripts import Readings, own_prior
from lid.ready.unknown import UnknownLanguage, entropy, log_length, unknown_against_known
from lid.stages.backends.gaussian import MAX_ITEMS
from lid.stages.backends.open_set import out_of_set_ratios, with_out_of_set

_IMPOSSIBLE = -1e4  # a log probability; finite, so that gradients are
_WELL_WRITTEN = (-0.5, 0.85)  # the usual fit and text of a language that Whisper transcribes well
_WELL_WRITTEN_CLIPS = 2  # a language's own clips are averaged with so many such ones
_FLUENT_FIT = -0.7  # what Whisper makes of an unknown language is seldom likelier
_CONFIRMED = 0.9  # the text identifier's probability
# What holds until they are fitted, as for a bare Whisper. The order is that of the formula, and of the signs.
_WEIGHTS = (0.7, 2.0, 1.0)
_UNKNOWN_WEIGHTS = {"fluency": (1.0, 0.0, 0.0, 0.0, 0.0), "fit": (1.0, 0.0, -0.5, 0.0, 0.0, 0.0)}


class _Clips(NamedTuple):
    """The transcribed clips of a split: scores (clips, columns), and labels that are columns, or -1."""

    scores: Tensor
    readings: Readings
    seconds: Tensor
    labels: Tensor


class WordCheck(ClosedForm):
    """Revises scores by a ``transcripts`` stage's output. It takes both, and uses the stage of the scores.

    The transcribed languages share out the probability that they had together, in proportion to

        posterior^acoustic · exp(fit_weight (fit - usual fit) + text_weight (text - usual text))

    so every other language keeps its own. So does, in the last term, one that the text identifier lacks.

    "Usual" is the mean over the language's own clips in train. Without it the check would count against all
    the languages that Whisper can recognise but not write. The weights are fitted on dev.

    The odds of an unknown language are then revised by how well the transcripts read.

    Settings:
        doubtful_share: The share of known speech that is doubtful enough to be transcribed. Unknown speech
            nearly always is, so the lower this share, the more the doubt itself says.
        unknown_by: With ``fluency``, any transcript that is likely and in its language explains the doubt
            away, as it must for a strong accent. A poor one raises nothing: casual speech reads badly too.
            ``fit`` weighs the winner's transcript alone, and needs no fitting. It can raise the odds, unless
            the text identifier confirms the likeliest language.
    """

    reads_dev = True
    reads_unknown = True
    usual: Tensor  # (languages, 2): the fit and the text
    weights: Tensor
    unknown_weights: Tensor

    def __init__(
        self,
        context: Context,
        *,
        doubtful_share: Annotated[float, Field(gt=0, le=1)] = 0.6,
        unknown_by: Literal["fluency", "fit"] = "fluency",
    ) -> None:
        super().__init__(context)
        self.doubtful_share = doubtful_share
        self.unknown_by = unknown_by
        self.register_buffer("usual", torch.tensor([_WELL_WRITTEN] * (context.input.dim - 1)))
        self.register_buffer("weights", torch.tensor(_WEIGHTS))
        self.register_buffer("unknown_weights", torch.tensor(_UNKNOWN_WEIGHTS[unknown_by]))

    @property
    def columns(self) -> tuple[str, ...]:
        return self.context.parents[0].columns

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: self.context.input}

    def learn_from(self, languages: list[str], state: dict[str, Tensor]) -> None:
        """Take over the ``state`` of a word check for other ``languages``, as far as they are this one's."""
        for column, name in enumerate(self.columns[:-1]):
            if name in languages:
                self.usual[column] = state["usual"][languages.index(name)]
        self.weights = state["weights"].clone()
        self.unknown_weights = state["unknown_weights"].clone()

    def fit(self, data: Data) -> None:
        self._fit_usual(self._transcribed(data))
        dev = self._transcribed(data.dev)
        if len(dev.labels):
            self._fit_weights(dev)
            self._fit_unknown(dev)
        self.notes["weights"] = dict(
            zip(("acoustic", "fit", "text"), self.weights.double().round(decimals=3).tolist())
        )

    def forward(self, scores: Batch, readings: Batch) -> Batch:
        log_prior = own_prior(self.context.parents[0], scores.vectors)
        revised = self.revised(scores.vectors, log_prior, Readings.of(readings.vectors), scores.seconds)
        return scores.with_vectors(revised)

    def revised(self, scores: Tensor, log_prior: Tensor, readings: Readings, seconds: Tensor) -> Tensor:
        """``scores`` (clips, columns) after the check, under a ``log_prior`` (languages,) or one a clip."""
        known = scores[:, :-1]
        before = _of_candidates(known + log_prior, readings)
        after = self._shared_out(before, readings, self.weights)
        known = known.scatter_add(
            1, readings.columns.clamp(min=0), (after - before) * (readings.columns != NONE)
        )
        signs = self._signs(scores, log_prior, readings, seconds)
        ratios = signs @ self.unknown_weights[:-1].to(signs) + self.unknown_weights[-1]
        lowered = torch.minimum(ratios, out_of_set_ratios(scores))
        if self.unknown_by == "fit":
            is_likeliest = readings.columns == (known + log_prior).argmax(1, keepdim=True)
            is_confirmed = (is_likeliest & (readings.text >= _CONFIRMED)).any(1)
            ratios = torch.where(is_confirmed, lowered, ratios)
        else:
            ratios = lowered
        return torch.where(readings.columns[:, :1] != NONE, with_out_of_set(known, ratios), scores)

    def _shared_out(self, joint: Tensor, readings: Readings, weights: Tensor) -> Tensor:
        """``joint`` (clips, candidates), their log probabilities up to a constant, with the same total."""
        acoustic, by_fit, by_text = weights
        fit, text = self._above_usual(readings)
        joint = _with_same_total(joint, acoustic * joint + by_fit * fit, readings.columns != NONE)
        return _with_same_total(joint, joint + by_text * text, readings.has_text > 0)

    def _above_usual(self, readings: Readings) -> tuple[Tensor, Tensor]:
        usual_fit, usual_text = self.usual[readings.columns.clamp(min=0)].unbind(2)
        return readings.fit - usual_fit, (readings.text - usual_text) * readings.has_text

    def _signs(self, scores: Tensor, log_prior: Tensor, readings: Readings, seconds: Tensor) -> Tensor:
        """(clips, signs), of an unknown language: its odds by the sound, then how the transcripts read."""
        joint = scores[:, :-1] + log_prior
        if self.unknown_by == "fit":
            after = self._shared_out(_of_candidates(joint, readings), readings, self.weights)
            winners = after.argmax(1, keepdim=True)
            signs = [terms.gather(1, winners)[:, 0] for terms in (readings.fit, *self._above_usual(readings))]
            signs.append(log_length(seconds))
        else:
            fluency = (readings.text * (readings.fit - _FLUENT_FIT).clamp(min=0)).amax(1)
            plausibility = (readings.text * readings.fit.exp()).amax(1)
            # The likeliest is then an added language, whose words no transcript can show.
            is_unread = (readings.columns != joint.argmax(1, keepdim=True)).all(1)
            signs = [fluency * entropy(scores[:, :-1]), plausibility, is_unread.to(joint)]
        return torch.stack([out_of_set_ratios(scores), *signs], dim=1)

    def _transcribed(self, data: Data) -> _Clips:
        columns = [*map(self.columns.index, self.context.languages), -1]
        parts = []
        for examples in data.batches(MAX_ITEMS):
            scores, readings = examples.inputs
            labels = examples.labels.new_tensor(columns)[examples.labels]
            is_read = Readings.of(readings.vectors).columns[:, 0] != NONE
            parts.append(
                [part[is_read] for part in (scores.vectors, readings.vectors, scores.seconds, labels)]
            )
        scores_read, vectors, seconds, labels = map(torch.cat, zip(*parts))
        return _Clips(scores_read, Readings.of(vectors), seconds, labels)

    def _fit_usual(self, train: _Clips) -> None:
        is_own = _is_own(train)
        columns = train.readings.columns[is_own]
        own = torch.stack([train.readings.fit[is_own], train.readings.text[is_own]], dim=1)
        sums = (_WELL_WRITTEN_CLIPS * own.new_tensor(_WELL_WRITTEN)).repeat(len(self.usual), 1)
        counts = columns.bincount(minlength=len(self.usual)) + _WELL_WRITTEN_CLIPS
        self.usual = sums.index_add_(0, columns, own) / counts[:, None]

    def _fit_weights(self, dev: _Clips) -> None:
        """By the cross-entropy among the candidates, on the clips whose language is one of them."""
        is_own = _is_own(dev)
        before = _of_candidates(
            dev.scores[:, :-1] + own_prior(self.context.parents[0], dev.scores), dev.readings
        )
        start = before.new_tensor(_WEIGHTS)
        change = torch.zeros_like(start)

        def loss() -> Tensor:
            posteriors = self._shared_out(before, dev.readings, start + change).log_softmax(1)
            return (change.square().sum() / 2 - posteriors[is_own].sum()) / len(is_own)

        minimise(loss, [change], iterations=60)
        self.weights = start + change
        after = self._shared_out(before, dev.readings, self.weights)
        for name, joint in (("before", before), ("after", after)):
            is_right = is_own.gather(1, joint.argmax(1, keepdim=True))
            self.notes[f"dev errors among the candidates, {name}"] = int(is_own.sum() - is_right.sum())

    def _fit_unknown(self, dev: _Clips) -> None:
        """Against the right answers. A language that Whisper lacks, once hidden, is an unknown one."""
        model = self.context.parents[0]
        log_prior = own_prior(model, dev.scores)
        signs = self._signs(dev.scores, log_prior, dev.readings, dev.seconds)
        revised = self.revised(dev.scores, log_prior, dev.readings, dev.seconds)
        known = signs[(revised[:, :-1] + log_prior).argmax(1) == dev.labels]
        unknown = signs[dev.labels < 0]
        if isinstance(model, UnknownLanguage):
            hidden = model.without_own(dev.scores, dev.seconds, dev.labels.clamp(min=0))
            is_added = (dev.labels >= 0) & model.head.added[dev.labels]
            unknown = torch.cat(
                [unknown, self._signs(hidden, log_prior, dev.readings, dev.seconds)[is_added]]
            )
        if (weights := unknown_against_known(unknown, known, self.doubtful_share)) is not None:
            self.unknown_weights = weights


def _is_own(clips: _Clips) -> Tensor:
    """(clips, candidates): true for the transcript in the clip's own language."""
    return (clips.readings.columns == clips.labels[:, None]) & (clips.readings.columns != NONE)


def _of_candidates(joint: Tensor, readings: Readings) -> Tensor:
    """(clips, languages) to (clips, candidates)."""
    return joint.gather(1, readings.columns.clamp(min=0)).masked_fill(readings.columns == NONE, _IMPOSSIBLE)


def _with_same_total(old: Tensor, new: Tensor, members: Tensor) -> Tensor:
    """Log probabilities (clips, candidates): the ``members`` share their ``old`` total as ``new`` says."""
    old_total, new_total = (one.masked_fill(~members, _IMPOSSIBLE).logsumexp(1, True) for one in (old, new))
    return torch.where(members, new - new_total + old_total, old)
