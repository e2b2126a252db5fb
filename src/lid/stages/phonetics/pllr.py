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
    mean: Tensor
    axes: Tensor

    def __init__(self, context: Context, *, blank: Blank = "remove") -> None:
        super().__init__(context)
        self.blank, self.dim = blank, context.input.dim - (blank != "keep") - 1
        self.declare("mean", "axes")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(2 * self.dim, self.context.input.rate)}

    def ratios(self, posteriors: Tensor) -> Tensor:
        logits = treated(posteriors, self.blank).double().logit(POSTERIOR_FLOOR).float()
        return logits - logits.mean(-1, keepdim=True)

    def fit(self, data: Data) -> None:
        frames = (
            examples.inputs[0].values[examples.inputs[0].mask] for examples in data.batches(_SAMPLE_ITEMS)
        )
        moments = Moments(((self.ratios(part), torch.zeros_like(part[:, 0]).long()) for part in frames), 1)
        self.mean, self.axes = moments.mean.float(), principal_axes(moments.total, self.dim)[1].float()

    def forward(self, phones: Batch) -> Batch:
        static = (self.ratios(phones.values) - self.mean) @ self.axes
        features = phones.with_values(torch.cat([static, deltas(static, phones.lengths)], dim=2))
        return features.select(phones.values[..., 0] < _MAX_BLANK) if self.blank == "drop" else features
