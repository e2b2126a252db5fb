"""Dropping non-speech, and normalising features over a recording or a sliding window."""

from dataclasses import replace
from typing import Literal

import torch
from pydantic import PositiveFloat
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch, take
from lid.core.stage import MAIN, Context, Spec, Stage

_VARIANCE_FLOOR = 1e-4
_WARP_ELEMENTS = 1 << 22


def per_utterance(frames: Batch) -> Batch:
    centred = frames.with_values(frames.values - frames.mean()[:, None])
    variance = centred.with_values(centred.values.square()).mean()
    return frames.with_values(centred.values / (variance[:, None] + _VARIANCE_FLOOR).sqrt())


def sliding(frames: Batch, window: int) -> Batch:
    """Mean and variance over ``window`` frames, centred where the recording allows."""
    values = (frames.values - frames.mean()[:, None]) * frames.mask[..., None]
    steps, lengths = torch.arange(values.shape[1], device=values.device), frames.lengths[:, None]
    start = torch.minimum(steps - window // 2, lengths - window).clamp(min=0)
    end = torch.minimum(start + window, lengths)

    def mean(of: Tensor) -> Tensor:
        sums = F.pad(of.cumsum(1), (0, 0, 1, 0))
        return (take(sums, end) - take(sums, start)) / (end - start)[..., None]

    centre = mean(values)
    variance = (mean(values.square()) - centre.square()).clamp(min=0)
    return frames.with_values((values - centre) / (variance + _VARIANCE_FLOOR).sqrt())


def warp(frames: Batch, window: int) -> Batch:
    """Feature warping: a value becomes the normal quantile of its rank in the window around it."""
    half, values = window // 2, frames.values
    padded = F.pad(
        values.masked_fill(~frames.mask[..., None], torch.inf), (0, 0, half, half), value=torch.inf
    )
    around = padded.mT.contiguous().unfold(2, 2 * half + 1, 1)
    size = max(1, _WARP_ELEMENTS // around[:, :, 0].numel())
    below = [
        (others < own[..., None]).sum(3, dtype=torch.int16)
        for others, own in zip(around.split(size, 2), values.mT.split(size, 2))
    ]
    steps = torch.arange(values.shape[1], device=values.device)
    counts = torch.minimum(steps + half + 1, frames.lengths[:, None]) - (steps - half).clamp(min=0)
    quantiles = (torch.cat(below, 2).mT + 0.5) / counts[..., None]
    return frames.with_values(torch.special.ndtri(torch.where(frames.mask[..., None], quantiles, 0.5)))


class SpeechFrames(Stage):
    """Keeps the frames that a detector calls speech, with their times, and applies ``normalise`` in order.

    Warping comes before the selection, as in BUT 3.2; the others come after it, as in REL IV-D.
    """

    def __init__(
        self,
        context: Context,
        *,
        normalise: tuple[Literal["utterance", "sliding", "warp"], ...] = (),
        window_seconds: PositiveFloat = 3.0,
    ) -> None:
        super().__init__(context)
        self.normalise, self.window = normalise, context.input.steps(window_seconds)
        self.cached = bool(normalise)

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: self.context.input}

    def forward(self, frames: Batch, speech: Batch) -> Batch:
        if self.normalise:
            frames = frames.with_values(frames.values.float())
        if "warp" in self.normalise:
            frames = warp(frames, self.window)
        frames = replace(frames.select(speech.at(frames.times)[..., 0] > 0.5), seconds=speech.seconds)
        for step in self.normalise:
            if step != "warp":
                frames = per_utterance(frames) if step == "utterance" else sliding(frames, self.window)
        return frames
