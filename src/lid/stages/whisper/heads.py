"""Scores from Whisper's own language logits, alone or joined by a light head that adds languages."""

from collections.abc import Sequence

import torch
from pydantic import NonNegativeFloat
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Share, Spec
from lid.numerics.moments import Moments, discriminants
from lid.numerics.optimise import cross_entropy, minimise
from lid.stages.backends.gaussian import MAX_ITEMS
from lid.stages.whisper.detection import whisper_codes

_COSINE_SCALE = 100.0  # of the head's logits: sharp enough that its log posterior is a margin to the best


class WhisperWithHead(ClosedForm):
    """Calibrated scores for all of Whisper's languages and all of the corpus's:

        l = s(d) (a + w h + (b + c u) [Whisper lacks the language]),    s(d) = scale d / (d + d0)

    ``a`` is Whisper's log posterior; for a language that it lacks, the log of the posterior mass on what it
    takes that language for in training. ``h`` is the log posterior of a head: the cosine to each language's
    mean after a shrinkage LDA. A language with no clips gets the ``h`` that Whisper expects, which is
    neutral. ``u`` is the log of the mass outside Whisper's first choice: where it is sure, a language that it
    never learned is less likely. There is no offset by language, so the prior stays flat.

    A head looks better on its own sources than it is elsewhere. ``w``, ``b`` and ``c`` are therefore
    chosen by fitting on one value of the ``source`` column and validating on the others; ``s`` on dev.
    How one language's mean moves between sources counts ``source_weight`` times as within-class spread, so
    that the head looks away from those directions.

    Takes the speech decisions, the logits, then the head's vectors, and uses the encoder.
    """

    reads_columns = ("source",)
    reads_dev = True
    centre: Tensor
    projection: Tensor  # (features, dim)
    directions: Tensor  # (columns, dim)
    trained: Tensor  # (columns,): whether the head has seen the language
    profiles: Tensor  # (columns, Whisper's languages)
    mix: Tensor  # log scale, log d0, w, b, c

    def __init__(
        self, context: Context, *, shrinkage: Share = 0.6, source_weight: NonNegativeFloat = 2.0
    ) -> None:
        super().__init__(context)
        self.shrinkage, self.source_weight, self.codes = shrinkage, source_weight, whisper_codes(context)
        self.declare("centre", "projection", "directions", "trained", "profiles", "mix")

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(sorted({*self.codes, *self.context.languages}))

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(len(self.columns))}

    def fit(self, data: Data) -> None:
        (logits, vectors, seconds, labels, items), dev = self._gather(data), self._gather(data.dev)
        sources = data.column("source")
        names = sorted(set(sources))
        source = items.new_tensor([names.index(name) for name in sources])[items]
        held_out = []
        for number in range(len(names) if len(names) > 1 else 0):
            self._fit_head(*(part[source == number] for part in (logits, vectors, labels, source)))
            rows = (source != number) & self.trained[labels]
            held_out.append((self._terms(logits[rows], vectors[rows]), seconds[rows], labels[rows]))
        self._fit_head(logits, vectors, labels, source)
        on_dev = self._terms(dev[0], dev[1]), dev[2], dev[3]
        self.mix = seconds.new_tensor([0.0, 0.0, 0.1, 0.0, 0.0], dtype=torch.float64)
        across = any(len(part[2]) for part in held_out)
        if across:
            terms, held_seconds, held_labels = map(torch.cat, zip(*held_out))
            self._fit_mix(terms, held_seconds, held_labels, weights=True)
        self._fit_mix(*on_dev, weights=not across)
        self.mix = self.mix.float()
        self.notes["log_scale_log_d0_w_b_c"] = [round(value, 3) for value in self.mix.tolist()]

    def forward(self, speech: Batch, logits: Batch, *vectors: Batch) -> Batch:
        terms = self._terms(logits.vectors, _joined(vectors))
        return speech.with_vectors(_mixed(terms, speech.seconds, self.mix))

    def _gather(self, data: Data) -> tuple[Tensor, ...]:
        parts = [
            (e.inputs[1].vectors, _joined(e.inputs[2:]), e.inputs[0].seconds, e.labels, e.items)
            for e in data.batches(MAX_ITEMS)
        ]
        logits, vectors, seconds, labels, items = map(torch.cat, zip(*parts))
        return (
            logits,
            vectors,
            seconds,
            labels.new_tensor([*map(self.columns.index, self.context.languages)])[labels],
            items,
        )

    def _fit_head(self, logits: Tensor, vectors: Tensor, labels: Tensor, source: Tensor) -> None:
        count = len(self.columns)
        moments = Moments([(vectors, labels)], count)
        self.trained = moments.counts > 0
        nuisance = self.source_weight * source_spread(vectors.double(), labels, source)
        dim = max(1, int(self.trained.sum()) - 1)
        projection = discriminants(moments, dim, self.shrinkage, nuisance)
        self.centre, self.projection = moments.mean.float(), projection.float()
        self.directions = F.normalize((moments.means - moments.mean) @ projection, dim=1).float()
        own = logits.new_tensor([[name == code for code in self.codes] for name in self.columns])
        taken_for = F.normalize(
            logits.new_zeros(count, len(self.codes)).index_add_(0, labels, logits.softmax(1)), p=1, dim=1
        )
        self.profiles = torch.where(own.any(1, keepdim=True), own, taken_for)

    def _terms(self, logits: Tensor, vectors: Tensor) -> Tensor:
        """What 1, ``w``, ``b`` and ``c`` multiply, as (batch, columns, 4)."""
        whisper = (logits.softmax(1) @ self.profiles.T).clamp(min=1e-20).log()
        cosines = F.normalize((vectors - self.centre) @ self.projection, dim=1) @ self.directions.T
        head = (_COSINE_SCALE * cosines).masked_fill(~self.trained, -torch.inf).log_softmax(1)
        head = head.masked_fill(~self.trained, 0)
        lacking = logits.new_tensor([name not in self.codes for name in self.columns])
        expected = (whisper.masked_fill(~self.trained, -torch.inf).softmax(1) * head).sum(1, keepdim=True)
        doubt = logits.log_softmax(1).sort(1).values[:, :-1].logsumexp(1, keepdim=True)
        head = torch.where(self.trained, head, expected)
        return torch.stack([whisper, head, lacking.expand_as(head), lacking * doubt], dim=2)

    def _fit_mix(self, terms: Tensor, seconds: Tensor, labels: Tensor, weights: bool) -> None:
        """Fits ``s``, and with ``weights`` the rest too."""
        change, terms = torch.zeros_like(self.mix), terms.double()
        step = self.mix.new_tensor([1, 1, 0.1, 1, 1] if weights else [1, 1, 0, 0, 0])

        def loss() -> Tensor:
            scores = _mixed(terms, seconds, self.mix + step * change)
            return cross_entropy(scores, labels) + change.square().sum() / (2 * len(labels))

        minimise(loss, [change])
        self.mix = self.mix + step * change


def source_spread(vectors: Tensor, labels: Tensor, sources: Tensor) -> Tensor:
    """(features, features): the mean outer product of the gaps between a language's sources."""
    groups, members = torch.stack([labels, sources], dim=1).unique(dim=0, return_inverse=True)
    sums = vectors.new_zeros(len(groups), vectors.shape[1]).index_add_(0, members, vectors)
    means = sums / members.bincount()[:, None]
    first, second = (groups[:, None, 0] == groups[:, 0]).triu(1).nonzero(as_tuple=True)
    gaps = means[first] - means[second]
    return gaps.T @ gaps / max(1, len(gaps))


def _joined(vectors: Sequence[Batch]) -> Tensor:
    return torch.cat([batch.vectors for batch in vectors], dim=1)


def _mixed(terms: Tensor, seconds: Tensor, mix: Tensor) -> Tensor:
    scale = mix[0].exp() * seconds / (seconds + mix[1].exp())
    return scale[:, None] * (terms[..., 0] + terms[..., 1:] @ mix[2:])
