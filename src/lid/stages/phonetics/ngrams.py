"""Expected 1- to 3-gram counts of the phone string, under CTC's distribution over all paths (L2F 3.1.2).

A path spells a string once repeats are merged and blanks removed. With posteriors ``p_t`` and blank ``∅``:

    waiting[t, a]  the last phone before t was a, and frame t-1 is blank
    onset[t, b]    b starts at t:        p_t(b) (1 - p_{t-1}(b))
    in[t, a, b]    frame t is in a b that followed a
    next[t, c]     the first phone after frame t is c, given that t is blank
    out[t, b, c]   b ends at t and c follows

A trigram's count is ``Σ_t in[t, a, b] out[t, b, c]``. Each term is a linear recurrence over time.
"""

from typing import Annotated, Literal

import torch
from pydantic import Field, PositiveInt
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Share, Spec, Stage
from lid.numerics.scan import linear_recurrence
from lid.support.errors import LidError

MAX_PHONES = 254  # n-gram numbers must be exact in float32
_CHUNK_ELEMENTS = 1 << 21
_NEGLIGIBLE = 1e-6  # posteriors below this are zero, which keeps denormals out of the products


def expected_counts(posteriors: Tensor, order: int) -> Tensor:
    """(batch, frames, 1 + N), blank first and padded with blanks, to (batch, N + N² + N³).

    Within an order, n-grams are numbered with the first phone as the highest digit.
    """
    blank = posteriors[..., :1]
    phones = posteriors[..., 1:]
    before = _previous(phones)
    onsets = phones * (1 - before)
    counts = [onsets.sum(1)]
    if order > 1:
        waiting = _previous(linear_recurrence(blank, blank * before))
        # With no blank between them, two frames of the same phone are one phone.
        different = 1 - torch.eye(phones.shape[2], device=phones.device)
        bigrams = waiting.mT @ phones + (before.mT @ phones) * different
        counts.append(bigrams.flatten(1))
    if order > 2:
        counts.append(_trigrams(blank, phones, waiting, different).flatten(1))
    return torch.cat(counts, dim=1)


def _trigrams(blank: Tensor, phones: Tensor, waiting: Tensor, different: Tensor) -> Tensor:
    """(batch, N, N, N), computed for a few middle phones at a time."""
    before = _previous(phones)
    after = _next(phones)
    blank_after = _next(blank)
    following = linear_recurrence(blank_after.flip(1), after.flip(1)).flip(1)
    past_blank = blank_after * _next(following)
    chunk = max(1, _CHUNK_ELEMENTS // phones.numel())
    parts = []
    for middle in torch.arange(phones.shape[2], device=phones.device).split(chunk):
        stay = phones[..., middle, None]
        enter = stay * (waiting[:, :, None] + before[:, :, None] * different[middle])
        inside = F.threshold(linear_recurrence(stay, enter), _NEGLIGIBLE**2, 0.0)
        out = past_blank[:, :, None] + after[:, :, None] * different[middle]
        parts.append(torch.einsum("itba,itbc->iabc", inside, out))
    return torch.cat(parts, dim=2)


def _previous(values: Tensor) -> Tensor:
    """Frame ``t - 1`` at place ``t``, and zeros at the first."""
    return F.pad(values, (0, 0, 1, -1))


def _next(values: Tensor) -> Tensor:
    """Frame ``t + 1`` at place ``t``, and zeros at the last."""
    return F.pad(values, (0, 0, -1, 1))


class NgramCounts(Stage):
    """Counts the phone n-grams of a recording, summed over all the strings that its posteriors allow.

    The output is sparse: a step is an n-gram's number and its count.

    Settings:
        order: The longest n-grams counted: 1, 2 or 3.
        min_count: An n-gram with no more than this expected count in a recording is dropped from it.
        acoustic_scale: The power to which posteriors are raised first. Below 1, more rival strings count.
    """

    cached = True

    def __init__(
        self,
        context: Context,
        *,
        order: Literal[1, 2, 3] = 3,
        min_count: Share = 0.002,
        acoustic_scale: Annotated[float, Field(gt=0)] = 1.0,
    ) -> None:
        super().__init__(context)
        self.order = order
        self.min_count = min_count
        self.acoustic_scale = acoustic_scale
        self.size = context.input.dim - 1  # the phones, without the blank
        if self.size > MAX_PHONES:
            raise LidError(
                f"N-gram counts take at most {MAX_PHONES} units, not {self.size}. "
                "Sum the states of each phone."
            )

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(2, units=sum(self.size**n for n in range(1, self.order + 1)))}

    def forward(self, phones: Batch) -> Batch:
        scaled = F.normalize(phones.values**self.acoustic_scale, p=1, dim=2)
        posteriors = F.threshold(scaled, _NEGLIGIBLE, 0.0)
        all_blank = F.pad(torch.ones_like(posteriors[..., :1]), (0, self.size))
        posteriors = torch.where(phones.mask[..., None], posteriors, all_blank)
        items: list[Tensor] = []
        for part in posteriors.split(max(1, _CHUNK_ELEMENTS // self.specs[MAIN].units)):
            counts = expected_counts(part, self.order)
            kept = counts > self.min_count
            kept[:, 0] = True  # an item is never empty
            entries = torch.stack([kept.nonzero()[:, 1].float(), counts[kept]], dim=1)
            items += entries.split(kept.sum(1).tolist())
        return Batch.of(items, [torch.zeros_like(item[:, 0]) for item in items], phones.seconds)


class NgramVector(ClosedForm):
    """The most frequent n-grams as one vector. It uses the stage that counted them.

    Settings:
        keep: How many n-grams, and so the size of the vector.
        form: tfllr gives each order's probabilities over the root of their mean in training (L2F 3.1.2).
            root gives the square root of the probabilities. trigrams gives the plain counts of the highest
            order, for a subspace model (BUT 3.4).
    """

    cached = True
    columns_of: Tensor  # (kept,) n-gram numbers, ascending
    scales: Tensor  # (kept,) the weights of tfllr
    groups: Tensor  # (kept,) numbers the histories: all of an n-gram but its last phone

    def __init__(
        self,
        context: Context,
        *,
        keep: PositiveInt = 10_000,
        form: Literal["tfllr", "root", "trigrams"] = "tfllr",
    ) -> None:
        super().__init__(context)
        counter = context.parent(NgramCounts)
        self.form = form
        self.size = counter.size
        self.borders = [self.size, self.size + self.size**2]  # the numbers of the first bigram and trigram
        first_of_order = [0, *self.borders]
        self.first = first_of_order[counter.order - 1] if form == "trigrams" else 0
        self.keep = min(keep, context.input.units - self.first)
        self.declare("columns_of", "scales", "groups")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.keep)}

    def _entries(self, counts: Batch) -> tuple[Tensor, Tensor]:
        """N-gram numbers and their counts or probabilities, both (batch, entries)."""
        numbers = counts.values[..., 0].long()
        values = counts.values[..., 1] * counts.mask
        if self.form == "trigrams":
            return numbers, values
        orders = torch.bucketize(numbers, numbers.new_tensor(self.borders), right=True)
        totals = values.new_zeros(len(values), 3).scatter_add_(1, orders, values)
        return numbers, values / totals.gather(1, orders).clamp(min=1.0)

    def fit(self, data: Data) -> None:
        units = self.context.input.units
        sums = self.scales.new_zeros(units, dtype=torch.float64)
        for examples in data.batches():
            numbers, values = self._entries(examples.inputs[0])
            sums += torch.bincount(numbers.flatten(), values.flatten().double(), units)
        most_frequent = sums[self.first :].topk(self.keep).indices + self.first
        self.columns_of = most_frequent.sort().values
        mean = sums[self.columns_of] / len(data)
        # A tenth of the average is added, so that the rarest n-grams do not get the largest say.
        self.scales = (mean + mean.mean() / 10 + 1e-12).rsqrt().float()
        histories = (self.columns_of - self.first) // self.size
        self.groups = histories.unique(return_inverse=True)[1]

    def forward(self, counts: Batch) -> Batch:
        numbers, values = self._entries(counts)
        columns = torch.searchsorted(self.columns_of, numbers).clamp(max=self.keep - 1)
        is_kept = self.columns_of[columns] == numbers
        vectors = values.new_zeros(len(values), self.keep).scatter_add_(1, columns, values * is_kept)
        if self.form == "tfllr":
            vectors = vectors * self.scales
        elif self.form == "root":
            vectors = vectors.clamp(min=0).sqrt()
        return counts.with_vectors(vectors)
