"""Two changes to a waveform, after which a detector may find the speech that it missed at first."""

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.audio.waveform import TARGET_RMS

SLOWING = 1.5  # brings a child's pitch and formants down to a man's
_BLOCK_SAMPLES = 512
_LEVEL_BLOCKS = 15  # half a second at 16 kHz, so that syllables keep their rise and fall
_MAX_GAIN = 300.0


def evened(samples: Tensor) -> Tensor:
    """(1, samples) at the usual level throughout, so that a loud beep no longer dwarfs the voice."""
    count = samples.shape[1]
    blocks = F.pad(samples, (0, -count % _BLOCK_SAMPLES)).reshape(1, 1, -1, _BLOCK_SAMPLES)
    power = F.avg_pool1d(blocks.square().mean(3), _LEVEL_BLOCKS, 1, _LEVEL_BLOCKS // 2, False, False)
    gains = TARGET_RMS / power.sqrt().clamp(min=TARGET_RMS / _MAX_GAIN)
    middles = ((torch.arange(count, device=samples.device) + 0.5) / _BLOCK_SAMPLES - 0.5).clamp(min=0)
    return samples * _interpolated(gains[0], middles.long(), middles - middles.floor())


def slowed(samples: Tensor) -> Tensor:
    """(1, samples) played ``SLOWING`` times as slowly, and so lower."""
    count = samples.shape[1]
    thirds = 2 * torch.arange(count + count // 2, device=samples.device)  # of a sample; floats would round
    return _interpolated(samples, thirds // 3, (thirds % 3) / 3)


def _interpolated(values: Tensor, before: Tensor, shares: Tensor) -> Tensor:
    """(1, places): ``values`` (1, steps) so many ``shares`` of a step after ``before``, or the last one."""
    last = values.shape[1] - 1
    return values[:, before.clamp(max=last)] * (1 - shares) + values[:, (before + 1).clamp(max=last)] * shares
