"""Cutting long stretches with no speech out of a waveform, so that the encoder hears speech alone."""

import torch
from torch import Tensor

from lid.audio.waveform import TARGET_RMS
from lid.numerics.stretches import stretch_sums, widened

EDGE_SECONDS = 0.1  # heard beyond what the detector calls speech
MAX_PAUSE_SECONDS = 1.0  # shorter pauses belong to the rhythm of the language, and stay


def heard_frames(speech: Tensor, rate: float) -> Tensor:
    """Which of a detector's frames to keep. ``speech`` (frames,) is true on speech, at ``rate`` a second."""
    heard = widened(speech[None], round(EDGE_SECONDS * rate))
    is_short = stretch_sums(~heard, ~heard) < MAX_PAUSE_SECONDS * rate
    before = heard.cumsum(1)
    is_between = (before > 0) & (before < heard.sum())
    return (heard | (is_short & is_between))[0]


def heard_samples(samples: int, sample_rate: int, speech: Tensor, rate: float) -> Tensor:
    """The numbers of the samples to keep. With no speech it is the first alone, which costs nothing."""
    numbers = torch.arange(samples, device=speech.device)
    frames = (numbers // round(sample_rate / rate)).clamp(max=speech.shape[0] - 1)
    keep = heard_frames(speech, rate)[frames]
    return numbers[keep | ((numbers == 0) & ~keep.any())]


def relevelled(waveform: Tensor) -> Tensor:
    """(samples,) at the usual level again, since what was cut out had a share in the first."""
    centred = waveform - waveform.mean()
    return centred * (TARGET_RMS / centred.square().mean().sqrt().clamp(min=1e-9))
