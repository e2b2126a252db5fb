"""Runs of true values along the frames of a batch, with no loop over frames."""

import torch
from torch import Tensor
from torch.nn import functional as F


def stretch_sums(inside: Tensor, counted: Tensor) -> Tensor:
    """For each frame (batch, frames) that is ``inside``: how many frames of its stretch are ``counted``."""
    stretch = (~inside).cumsum(1)  # frames of one stretch have equally many outside frames before them
    totals = F.pad(torch.zeros_like(stretch), (0, 1)).scatter_add(1, stretch, (counted & inside).long())
    return totals.gather(1, stretch)


def widened(inside: Tensor, frames: int) -> Tensor:
    """Each stretch of ``inside`` (batch, frames), with so many ``frames`` more on both sides."""
    return F.max_pool1d(inside.float()[:, None], 2 * frames + 1, 1, frames)[:, 0] > 0
