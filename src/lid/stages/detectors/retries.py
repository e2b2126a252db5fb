"""Two changes to waveforms, after which a detector may find the speech that it missed at first."""

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.audio.waveform import TARGET_RMS

SLOWING = 1.5  # brings a child's pitch and formants down to a man's
_BLOCK_SAMPLES = 512
_LEVEL_BLOCKS = 15  # half a second at 16 kHz, so that syllables keep their rise and fall
_MAX_GAIN = 300.0


def evened(samples: Tensor, lengths: Tensor) -> Tensor:
    """(batch, samples) at the usual level throughout, so that a loud beep no longer dwarfs the voice."""
    count = samples.shape[1]
    blocks = F.pad(samples, (0, -count % _BLOCK_SAMPLES)).unflatten(1, (-1, _BLOCK_SAMPLES))
    last = (lengths[:, None] - 1) // _BLOCK_SAMPLES
    is_real = torch.arange(blocks.shape[1], device=samples.device) <= last
    terms = torch.stack([blocks.square().mean(2), is_real.float()], dim=1)
    power, share = F.avg_pool1d(terms, _LEVEL_BLOCKS, 1, _LEVEL_BLOCKS // 2).unbind(1)
    gains = TARGET_RMS / (power / share.clamp(min=1e-6)).sqrt().clamp(min=TARGET_RMS / _MAX_GAIN)
    middles = ((torch.arange(count, device=samples.device) + 0.5) / _BLOCK_SAMPLES - 0.5).clamp(min=0)
    return samples * _interpolated(gains, last, middles.long(), middles - middles.floor())


def slowed(samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """(batch, samples) played ``SLOWING`` times as slowly, and so lower; and their new lengths."""
    count = samples.shape[1]
    numbers = torch.arange(count + count // 2, device=samples.device)
    thirds = 2 * numbers  # of a sample; floats would round
    longer = lengths + lengths // 2
    values = _interpolated(samples, lengths[:, None] - 1, thirds // 3, (thirds % 3) / 3)
    return values * (numbers < longer[:, None]), longer


def _interpolated(values: Tensor, last: Tensor, before: Tensor, shares: Tensor) -> Tensor:
    """(batch, places): ``values`` so many ``shares`` of a step after ``before``, up to ``last``."""
    earlier, later = (values.gather(1, torch.minimum(steps, last)) for steps in (before, before + 1))
    return earlier * (1 - shares) + later * shares
