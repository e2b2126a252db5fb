"""Dropping non-speech, and normalising features over a recording or a sliding window."""

import math
from dataclasses import replace
from typing import Literal

import torch
from pydantic import PositiveFloat
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch, take
from lid.core.stage import MAIN, Context, Spec, Stage

_VARIANCE_FLOOR = 1e-4
_WARP_ELEMENTS = 1 << 22  # comparisons made at once


def centred(frames: Batch) -> Batch:
    """Zero mean over each item."""
    return frames.with_values(frames.values - frames.mean()[:, None])


def per_utterance(frames: Batch) -> Batch:
    """Zero mean and unit variance over each item."""
    frames = centred(frames)
    variance = frames.with_values(frames.values.square()).mean()
    return frames.with_values(frames.values / (variance[:, None] + _VARIANCE_FLOOR).sqrt())


def sliding(frames: Batch, window: int) -> Batch:
    """Mean and variance over ``window`` frames, centred where the recording allows."""
    values = (frames.values - frames.mean()[:, None]) * frames.mask[..., None]
    steps = torch.arange(values.shape[1], device=values.device)
    lengths = frames.lengths[:, None]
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
    half = window // 2
    values = frames.values
    # Infinity stands for whatever lies beyond an item's ends, so that it is never counted as lower.
    masked = values.masked_fill(~frames.mask[..., None], torch.inf)
    padded = F.pad(masked, (0, 0, half, half), value=torch.inf)
    around = padded.mT.contiguous().unfold(2, 2 * half + 1, 1)  # (batch, features, steps, window)
    chunk = max(1, _WARP_ELEMENTS // around[:, :, 0].numel())
    lower = [
        (others < own[..., None]).sum(3, dtype=torch.int16)
        for others, own in zip(around.split(chunk, 2), values.mT.split(chunk, 2))
    ]
    steps = torch.arange(values.shape[1], device=values.device)
    counts = torch.minimum(steps + half + 1, frames.lengths[:, None]) - (steps - half).clamp(min=0)
    shares = (torch.cat(lower, 2).mT + 0.5) / counts[..., None]
    return frames.with_values(_normal_quantile(torch.where(frames.mask[..., None], shares, 0.5)))


def _normal_quantile(shares: Tensor) -> Tensor:
    """``torch.special.ndtri``, which Apple's MPS lacks."""
    return math.sqrt(2) * torch.erfinv(2 * shares - 1)


class SpeechFrames(Stage):
    """Keeps the frames that a detector calls speech, with their times, and normalises them.

    Warping comes before the selection, as in BUT 3.2; the others come after it, as in REL IV-D.

    Settings:
        normalise: Any of utterance (zero mean and unit variance over the recording), mean (zero mean alone),
            sliding (as utterance, over a window) and warp (a normal distribution within a window). An empty
            list does nothing.
        window_seconds: Length of the window of sliding and warp.
    """

    reads_nothing_back = True

    def __init__(
        self,
        context: Context,
        *,
        normalise: tuple[Literal["utterance", "mean", "sliding", "warp"], ...] = (),
        window_seconds: PositiveFloat = 3.0,
    ) -> None:
        super().__init__(context)
        self.normalise = normalise
        self.window = context.input.steps(window_seconds)
        self.cached = bool(normalise)
        self.only_picks = not normalise
        self.supersedes_input = bool(normalise and context.input.bands)

    @property
    def specs(self) -> dict[str, Spec]:
        spec = self.context.input
        if spec.bands and self.normalise:
            spec = replace(spec, bands=replace(spec.bands, centred=True))
        return {MAIN: spec}

    def forward(self, frames: Batch, speech: Batch) -> Batch:
        if self.normalise:
            frames = frames.with_values(frames.values.float())
        if "warp" in self.normalise:
            frames = warp(frames, self.window)
        is_speech = speech.at(frames.times)[..., 0] > 0.5
        frames = replace(frames.select(is_speech, trim=not frames.even), seconds=speech.seconds)
        for method in self.normalise:
            if method == "utterance":
                frames = per_utterance(frames)
            elif method == "mean":
                frames = centred(frames)
            elif method == "sliding":
                frames = sliding(frames, self.window)
        return frames
