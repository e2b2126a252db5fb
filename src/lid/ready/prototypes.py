"""What the heads on Whisper share: a direction for each language, and the terms that scores are made of."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import torch
from pydantic import NonNegativeFloat
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Share, Spec
from lid.numerics.moments import Moments, discriminants
from lid.stages.backends.gaussian import MAX_ITEMS
from lid.stages.whisper.detection import whisper_codes
from lid.support.devices import sent

_MIN_POSTERIOR = 1e-20


class _Rows:
    """A dataclass of tensors that all have one row for each clip."""

    def where(self, keep: Tensor) -> Self:
        return type(self)(*(getattr(self, part.name)[keep] for part in fields(self)))  # type: ignore[arg-type]

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = [part.name for part in fields(cls)]  # type: ignore[arg-type]
        return cls(*(torch.cat([getattr(part, name) for part in parts]) for name in names))


@dataclass(frozen=True)
class Clips(_Rows):
    """``logits`` are Whisper's and ``vectors`` the head's input. A label is a column, or -1 for none."""

    seconds: Tensor
    logits: Tensor
    vectors: Tensor
    labels: Tensor
    sources: Tensor


@dataclass(frozen=True)
class Terms(_Rows):
    """What a head makes of clips. The first three are (clips, columns), and the rest (clips,).

    whisper: Whisper's log posterior; for a language that it lacks, the log of the posterior mass on what it
        takes that language for in training.
    cosines: to each language's direction. trained: whether the language has one.
    doubt: the log of the mass outside Whisper's first choice.
    """

    whisper: Tensor
    cosines: Tensor
    trained: Tensor
    doubt: Tensor
    seconds: Tensor
    labels: Tensor


class PrototypeHead(ClosedForm):
    """Scores all of Whisper's languages and all of the corpus's.

    Each language of the corpus gets a direction: that of its mean after a shrinkage LDA. The stage takes the
    speech decisions, Whisper's logits and then the vectors for the LDA, and it uses the encoder.

    Settings:
        shrinkage: How far the within-class covariance is pulled towards its diagonal.
        source_weight: How one language's mean moves between values of the ``source`` column counts this
            many times as within-class spread, so that the LDA looks away from those directions.
    """

    reads_columns = ("source",)
    reads_dev = True
    centre: Tensor
    projection: Tensor  # (features, dim)
    directions: Tensor  # (columns, dim)
    trained: Tensor  # (columns,): whether the head has seen the language
    profiles: Tensor  # (columns, Whisper's languages): what Whisper takes each for

    def __init__(
        self, context: Context, *, shrinkage: Share = 0.6, source_weight: NonNegativeFloat = 2.0
    ) -> None:
        super().__init__(context)
        self.shrinkage = shrinkage
        self.source_weight = source_weight
        self.codes = whisper_codes(context)
        self._is_added = ~np.isin(self.columns, self.codes)
        self.declare("centre", "projection", "directions", "trained", "profiles")

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(sorted({*self.codes, *self.context.languages}))

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(len(self.columns))}

    @property
    def added(self) -> Tensor:
        """(columns,): true for the languages that Whisper lacks."""
        return sent(self._is_added, self.trained.device)

    def gather(self, data: Data, first_input: int = 0) -> Clips:
        """The clips of ``data``, whose inputs from ``first_input`` on are those of this head."""
        sources = data.column("source")
        number_of = {name: number for number, name in enumerate(sorted(set(sources)))}
        source_numbers = [number_of[name] for name in sources]
        columns = [*map(self.columns.index, self.context.languages), -1]
        parts = []
        for examples in data.batches(MAX_ITEMS):
            speech, logits, *vectors = examples.inputs[first_input:]
            labels = examples.labels.new_tensor(columns)[examples.labels]
            own_sources = examples.items.new_tensor(source_numbers)[examples.items]
            parts.append(Clips(speech.seconds, logits.vectors, _side_by_side(vectors), labels, own_sources))
        return Clips.joined(parts)

    def unlabelled(self, speech: Batch, logits: Batch, *vectors: Batch) -> Clips:
        """The stage's inputs, as clips."""
        none = -torch.ones_like(speech.lengths)
        return Clips(speech.seconds, logits.vectors, _side_by_side(vectors), none, none)

    def fit_directions(self, clips: Clips) -> None:
        """Fit the LDA and the languages' directions and profiles."""
        count = len(self.columns)
        moments = Moments([(clips.vectors, clips.labels)], count)
        self.trained = moments.counts > 0
        nuisance = self.source_weight * source_spread(clips.vectors.double(), clips.labels, clips.sources)
        dim = max(1, int(self.trained.sum()) - 1)
        projection = discriminants(moments, dim, self.shrinkage, nuisance)
        self.centre = moments.mean.float()
        self.projection = projection.float()
        self.directions = F.normalize((moments.means - moments.mean) @ projection, dim=1).float()
        own = clips.logits.new_tensor([[name == code for code in self.codes] for name in self.columns])
        taken_for = torch.zeros_like(own).index_add_(0, clips.labels, clips.logits.softmax(1))
        self.profiles = torch.where(self.added[:, None], F.normalize(taken_for, p=1, dim=1), own)

    def across_sources(self, clips: Clips) -> Iterator[Terms]:
        """For each source: the terms of its clips, from a head that was fitted on the other sources.

        A head looks better on its own sources than it is elsewhere, so its weights are chosen on these.
        It leaves the directions changed: fit them afterwards.
        """
        for source in clips.sources.unique():
            is_held_out = clips.sources == source
            others = clips.labels[~is_held_out]
            shared = is_held_out & torch.isin(clips.labels, others)
            if shared.any() and len(others.unique()) > 1:
                self.fit_directions(clips.where(~is_held_out))
                yield self.terms(clips.where(shared))

    def terms(self, clips: Clips) -> Terms:
        """What the scores are mixed from."""
        whisper = (clips.logits.softmax(1) @ self.profiles.T).clamp(min=_MIN_POSTERIOR).log()
        cosines = F.normalize((clips.vectors - self.centre) @ self.projection, dim=1) @ self.directions.T
        doubt = clips.logits.log_softmax(1).sort(1).values[:, :-1].logsumexp(1)
        return Terms(whisper, cosines, self.trained.expand_as(cosines), doubt, clips.seconds, clips.labels)


def source_spread(vectors: Tensor, labels: Tensor, sources: Tensor) -> Tensor:
    """(features, features): the mean outer product of the gaps between a language's sources."""
    groups, members = torch.stack([labels, sources], dim=1).unique(dim=0, return_inverse=True)
    sums = vectors.new_zeros(len(groups), vectors.shape[1]).index_add_(0, members, vectors)
    means = sums / members.bincount()[:, None]
    first, second = (groups[:, None, 0] == groups[:, 0]).triu(1).nonzero(as_tuple=True)
    gaps = means[first] - means[second]
    return gaps.T @ gaps / max(1, len(gaps))


def _side_by_side(vectors: Sequence[Batch]) -> Tensor:
    return torch.cat([batch.vectors for batch in vectors], dim=1)
