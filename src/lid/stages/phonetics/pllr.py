"""Phone log-likelihood ratios (BUT 3.5): ``logit(p)``, projected by ``I - 11ᵀ/N``, PCA to N-1, and Δ."""

import torch
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Spec
from lid.numerics.moments import Moments, principal_axes
from lid.stages.frontends.cepstra import deltas
from lid.stages.phonetics.posteriors import POSTERIOR_FLOOR, Blank, treated

_SAMPLE_ITEMS = 5000
_MAX_BLANK = 0.9  # with ``drop``, frames that are more surely blank than this are left out


class Pllr(ClosedForm):
    """Turns phone posteriors into decorrelated log-likelihood ratios with their deltas (BUT 3.5).

    Settings:
        blank: What becomes of CTC's blank. keep: it is one more unit. remove: the phones are renormalised
            without it. drop: the same, and frames that are over 90% blank are left out.
    """

    mean: Tensor  # (phones,)
    axes: Tensor  # (phones, phones - 1)

    def __init__(self, context: Context, *, blank: Blank = "remove") -> None:
        super().__init__(context)
        self.blank = blank
        phones = context.input.dim if blank == "keep" else context.input.dim - 1
        self.dim = phones - 1  # the ratios sum to zero
        self.declare("mean", "axes")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(2 * self.dim, self.context.input.rate)}

    def ratios(self, posteriors: Tensor) -> Tensor:
        """Posteriors (..., units) to logits (..., phones) that sum to zero."""
        logits = treated(posteriors, self.blank).double().logit(POSTERIOR_FLOOR).float()
        return logits - logits.mean(-1, keepdim=True)

    def fit(self, data: Data) -> None:
        def of_one_class(phones: Batch) -> tuple[Tensor, Tensor]:
            ratios = self.ratios(phones.values[phones.mask])
            return ratios, ratios.new_zeros(len(ratios), dtype=torch.long)

        batches = (of_one_class(examples.inputs[0]) for examples in data.batches(_SAMPLE_ITEMS))
        moments = Moments(batches, classes=1)
        self.mean = moments.mean.float()
        self.axes = principal_axes(moments.total, self.dim)[1].float()

    def forward(self, phones: Batch) -> Batch:
        static = (self.ratios(phones.values) - self.mean) @ self.axes
        features = phones.with_values(torch.cat([static, deltas(static, phones.lengths)], dim=2))
        return features.select(phones.values[..., 0] < _MAX_BLANK) if self.blank == "drop" else features
