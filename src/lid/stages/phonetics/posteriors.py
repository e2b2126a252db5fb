"""CTC posteriors, which are mostly blank, as frame-level features and alignments."""

from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Share, Spec, Stage
from lid.stages.ivector.statistics import pruned_alignment

# keep: the blank is one more unit. remove: the phones are renormalised without it, in every frame.
# drop: the same, and frames count only as far as they are not blank.
Blank = Literal["keep", "remove", "drop"]
POSTERIOR_FLOOR = 1e-7  # keeps logits finite; float32 cannot tell smaller distances from 1


def treated(posteriors: Tensor, blank: Blank) -> Tensor:
    """Posteriors (..., units) with the blank kept, or without it and renormalised: (..., units - 1)."""
    if blank == "keep":
        return posteriors
    phones = posteriors[..., 1:] + 1e-30
    return phones / phones.sum(-1, keepdim=True)


class PhoneAlignment(Stage):
    """Phone posteriors in place of a UBM's (JHU 2.1). Takes the frames to align, then the posteriors.

    Settings:
        blank: What becomes of CTC's blank. keep: it is one more unit. remove: the phones are renormalised
            without it. drop: the same, and a frame counts only as far as it is not blank.
        top: The most units that a frame is shared among.
        min_posterior: A unit with less than this share of a frame is dropped from it.
    """

    cached = True

    def __init__(
        self,
        context: Context,
        *,
        blank: Blank = "remove",
        top: PositiveInt = 10,
        min_posterior: Share = 0.025,
    ) -> None:
        super().__init__(context)
        self.blank = blank
        self.min_posterior = min_posterior
        self.units = context.inputs[1].dim - (blank != "keep")
        self.top = min(top, self.units)

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(2 * self.top, self.context.input.rate, self.units)}

    def forward(self, frames: Batch, phones: Batch) -> Batch:
        posteriors = phones.at(frames.times)
        best, units = treated(posteriors, self.blank).topk(self.top, dim=2)
        units, weights = pruned_alignment(units, best, self.min_posterior).chunk(2, dim=2)
        if self.blank == "drop":
            weights = weights * (1 - posteriors[..., :1]).clamp(min=0)
        return frames.with_values(torch.cat([units, weights], dim=2))
