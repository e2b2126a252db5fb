"""Scores from Whisper's own language logits, alone or joined by a light head that adds languages."""

import torch
from pydantic import PositiveFloat
from torch import Tensor
from torch.nn import functional as F

from lid.backends.gaussian import MAX_ITEMS, gaussian_weights
from lid.backends.optimise import cross_entropy, minimise
from lid.batch import Batch
from lid.errors import LidError, some
from lid.frontends.whisper import Whisper
from lid.languages import base_code, current_code
from lid.moments import Moments
from lid.stage import MAIN, OUT_OF_SET, ClosedForm, Context, Data, Share, Spec


def whisper_codes(context: Context) -> list[str]:
    return [current_code(code) for code in context.parent(Whisper).config.language_tokens]


class WhisperLanguages(ClosedForm):
    """Picks the corpus's languages from the logits of the encoder that it uses. Dialects share a logit."""

    members: Tensor  # (languages, Whisper's languages): which logits stand for each

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.declare("members")

    def fit(self, data: Data) -> None:
        codes = whisper_codes(self.context)
        rows = [[name != OUT_OF_SET and base_code(name) == code for code in codes] for name in self.columns]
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


class WhisperWithHead(ClosedForm):
    """Calibrated scores for all of Whisper's languages and all of the corpus's:

        l = s(d) (a + w h + b [Whisper lacks the language]),    s(d) = scale d / (d + d0)

    ``a`` is Whisper's log posterior; for a language that it lacks, the log of the posterior mass on what it
    takes that language for in training. ``h`` is the log posterior of a shrinkage LDA on the decoder state,
    held above ``-floor``; a language with no clips gets the ``h`` that Whisper expects, which is neutral.
    There is no offset by language, so the prior stays flat.

    A head looks better on its own sources than it is elsewhere. Its weight ``w`` is therefore chosen by
    fitting on one value of the ``source`` column and validating on the others; the rest is fitted on dev.
    Takes logits, decoder state and speech decisions, and uses the encoder.
    """

    reads_columns = ("source",)
    reads_dev = True
    weight: Tensor  # (state, columns)
    bias: Tensor
    trained: Tensor  # (columns,): whether the head has seen the language
    profiles: Tensor  # (columns, Whisper's languages)
    mix: Tensor  # log scale, w, b, log d0

    def __init__(self, context: Context, *, shrinkage: Share = 0.6, floor: PositiveFloat = 200.0) -> None:
        super().__init__(context)
        self.shrinkage, self.floor, self.codes = shrinkage, floor, whisper_codes(context)
        self.declare("weight", "bias", "trained", "profiles", "mix")

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(sorted({*self.codes, *self.context.languages}))

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(len(self.columns))}

    def fit(self, data: Data) -> None:
        (logits, states, seconds, labels, items), dev = self._gather(data), self._gather(data.dev)
        sources = data.column("source")
        names = sorted(set(sources))
        source = items.new_tensor([names.index(name) for name in sources])[items]
        held_out = []
        for number in range(len(names) if len(names) > 1 else 0):
            self._fit_head(logits[source == number], states[source == number], labels[source == number])
            rows = (source != number) & self.trained[labels]
            held_out.append((self._terms(logits[rows], states[rows]), seconds[rows], labels[rows]))
        self._fit_head(logits, states, labels)
        on_dev = self._terms(dev[0], dev[1]), dev[2], dev[3]
        self.mix = seconds.new_tensor([0.0, 0.02, 0.0, 0.0], dtype=torch.float64)
        across = any(len(part[2]) for part in held_out)
        if across:
            terms, held_seconds, held_labels = map(torch.cat, zip(*held_out))
            self._fit_mix(terms, held_seconds, held_labels, free=(1, 1, 1, 1))
        self._fit_mix(*on_dev, free=(1, int(not across), 1, 1))
        self.mix = self.mix.float()
        self.notes["log_scale_weight_offset_log_duration"] = [round(value, 3) for value in self.mix.tolist()]

    def forward(self, logits: Batch, states: Batch, speech: Batch) -> Batch:
        return speech.with_vectors(
            _mixed(self._terms(logits.vectors, states.vectors), speech.seconds, self.mix)
        )

    def _gather(self, data: Data) -> tuple[Tensor, ...]:
        parts = [
            (*(x.vectors for x in e.inputs[:2]), e.inputs[2].seconds, e.labels, e.items)
            for e in data.batches(MAX_ITEMS)
        ]
        logits, states, seconds, labels, items = map(torch.cat, zip(*parts))
        return (
            logits,
            states,
            seconds,
            labels.new_tensor([*map(self.columns.index, self.context.languages)])[labels],
            items,
        )

    def _fit_head(self, logits: Tensor, states: Tensor, labels: Tensor) -> None:
        count = len(self.columns)
        moments = Moments([(states, labels)], count)
        self.weight, self.bias = (part.float() for part in gaussian_weights(moments, self.shrinkage))
        self.trained = moments.counts > 0
        own = logits.new_tensor([[name == code for code in self.codes] for name in self.columns])
        taken_for = F.normalize(
            logits.new_zeros(count, len(self.codes)).index_add_(0, labels, logits.softmax(1)), p=1, dim=1
        )
        self.profiles = torch.where(own.any(1, keepdim=True), own, taken_for)

    def _terms(self, logits: Tensor, states: Tensor) -> Tensor:
        """``a``, ``h`` and the mark of the languages that Whisper lacks, as (batch, columns, 3)."""
        whisper = (logits.softmax(1) @ self.profiles.T).clamp(min=1e-20).log()
        head = (
            (states @ self.weight + self.bias)
            .masked_fill(~self.trained, -torch.inf)
            .log_softmax(1)
            .clamp(min=-self.floor)
        )
        lacking = logits.new_tensor([name not in self.codes for name in self.columns])
        expected = (whisper.masked_fill(~self.trained, -torch.inf).softmax(1) * head).sum(1, keepdim=True)
        return torch.stack(
            [whisper, torch.where(self.trained, head, expected), lacking.expand_as(head)], dim=2
        )

    def _fit_mix(self, terms: Tensor, seconds: Tensor, labels: Tensor, free: tuple[int, ...]) -> None:
        change, terms = torch.zeros_like(self.mix), terms.double()
        step = self.mix.new_tensor(free) * self.mix.new_tensor([1, 0.1, 1, 1])

        def loss() -> Tensor:
            scores = _mixed(terms, seconds, self.mix + step * change)
            return cross_entropy(scores, labels) + change.square().sum() / (2 * len(labels))

        minimise(loss, [change])
        self.mix = self.mix + step * change


def _mixed(terms: Tensor, seconds: Tensor, mix: Tensor) -> Tensor:
    scale = mix[0].exp() * seconds / (seconds + mix[3].exp())
    return scale[:, None] * (terms[..., 0] + mix[1] * terms[..., 1] + mix[2] * terms[..., 2])
