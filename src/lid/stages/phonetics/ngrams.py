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
    blank, phones = posteriors[..., :1], posteriors[..., 1:]
    batch, frames, size = phones.shape
    before, after = F.pad(phones, (0, 0, 1, -1)), F.pad(phones, (0, 0, -1, 1))
    counts = [(phones * (1 - before)).sum(1)]
    if order > 1:
        waiting = F.pad(linear_recurrence(blank, blank * before), (0, 0, 1, -1))
        different = 1 - torch.eye(size, device=phones.device)
        counts.append((waiting.mT @ phones + (before.mT @ phones) * different).flatten(1))
    if order > 2:
        blank_after = F.pad(blank, (0, 0, -1, 1))
        following = linear_recurrence(blank_after.flip(1), after.flip(1)).flip(1)
        past_blank = blank_after * F.pad(following, (0, 0, -1, 1))
        trigrams = []
        for middle in torch.arange(size, device=phones.device).split(
            max(1, _CHUNK_ELEMENTS // (batch * frames * size))
        ):
            stay = phones[..., middle, None]
            inside = linear_recurrence(
                stay, stay * (waiting[:, :, None] + before[:, :, None] * different[middle])
            )
            out = past_blank[:, :, None] + after[:, :, None] * different[middle]
            trigrams.append(torch.einsum("itba,itbc->iabc", F.threshold(inside, _NEGLIGIBLE**2, 0.0), out))
        counts.append(torch.cat(trigrams, dim=2).flatten(1))
    return torch.cat(counts, dim=1)


class NgramCounts(Stage):
    """Gives the n-grams with a count above ``min_count``, sparsely: a step is (number, count).

    ``acoustic_scale`` below 1 flattens the posteriors first, which lets more rival paths count.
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
        self.order, self.min_count, self.acoustic_scale, self.size = (
            order,
            min_count,
            acoustic_scale,
            context.input.dim - 1,
        )
        if self.size > MAX_PHONES:
            raise LidError(
                f"N-gram counts take at most {MAX_PHONES} units, not {self.size}. "
                "Sum the states of each phone."
            )

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(2, units=sum(self.size**n for n in range(1, self.order + 1)))}

    def forward(self, phones: Batch) -> Batch:
        posteriors = F.threshold(
            F.normalize(phones.values**self.acoustic_scale, p=1, dim=2), _NEGLIGIBLE, 0.0
        )
        silence = F.pad(torch.ones_like(posteriors[..., :1]), (0, self.size))
        posteriors, items = torch.where(phones.mask[..., None], posteriors, silence), []
        for part in posteriors.split(max(1, _CHUNK_ELEMENTS // self.specs[MAIN].units)):
            counts = expected_counts(part, self.order)
            kept = counts > self.min_count
            kept[:, 0] = True  # an item is never empty
            entries = torch.stack([kept.nonzero()[:, 1].float(), counts[kept]], dim=1)
            items += entries.split(kept.sum(1).tolist())
        return Batch.of(items, [torch.zeros_like(item[:, 0]) for item in items], phones.seconds)


class NgramVector(ClosedForm):
    """The ``keep`` most frequent n-grams as one vector; it uses the stage that counted them.

    ``tfllr`` gives each order's probabilities over the root of their training mean (L2F 3.1.2), or with
    ``root`` the square root of that ratio, which tames rare events. ``trigrams`` gives plain trigram counts,
    with ``groups`` numbering their histories (BUT 3.4).
    """

    cached = True
    columns_of: Tensor  # (kept,) n-gram numbers, ascending
    scales: Tensor
    groups: Tensor

    def __init__(
        self,
        context: Context,
        *,
        keep: PositiveInt = 10_000,
        form: Literal["tfllr", "root", "trigrams"] = "tfllr",
    ) -> None:
        super().__init__(context)
        counter = context.parent(NgramCounts)
        self.form, self.size = form, counter.size
        self.borders = [self.size, self.size + self.size**2]
        self.first = ([0, *self.borders][counter.order - 1]) if form == "trigrams" else 0
        self.keep = min(keep, context.input.units - self.first)
        self.declare("columns_of", "scales", "groups")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.keep)}

    def _entries(self, counts: Batch) -> tuple[Tensor, Tensor]:
        """N-gram numbers and their counts or probabilities, both (batch, entries)."""
        numbers, values = counts.values[..., 0].long(), counts.values[..., 1] * counts.mask
        if self.form == "trigrams":
            return numbers, values
        orders = torch.bucketize(numbers, numbers.new_tensor(self.borders), right=True)
        totals = values.new_zeros(len(values), 3).scatter_add_(1, orders, values)
        return numbers, values / totals.gather(1, orders).clamp(min=1.0)

    def fit(self, data: Data) -> None:
        sums = sum(
            torch.bincount(numbers.flatten(), values.flatten().double(), self.context.input.units)
            for numbers, values in (self._entries(examples.inputs[0]) for examples in data.batches())
        )
        assert isinstance(sums, Tensor)
        self.columns_of = (sums[self.first :].topk(self.keep).indices + self.first).sort().values
        mean = sums[self.columns_of] / len(data)
        self.scales = (mean + mean.mean() / 10 + 1e-12).rsqrt().float()
        self.groups = ((self.columns_of - self.first) // self.size).unique(return_inverse=True)[1]

    def forward(self, counts: Batch) -> Batch:
        numbers, values = self._entries(counts)
        columns = torch.searchsorted(self.columns_of, numbers).clamp(max=self.keep - 1)
        vectors = values.new_zeros(len(values), self.keep).scatter_add_(
            1, columns, values * (self.columns_of[columns] == numbers)
        )
        if self.form != "trigrams":
            vectors = vectors.clamp(min=0).sqrt() if self.form == "root" else vectors * self.scales
        return counts.with_vectors(vectors)
