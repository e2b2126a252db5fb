"""``audio.waveform.level`` for a batch on a device."""

from torch import Tensor
from torch.nn import functional as F

from lid.audio.waveform import SILENCE_PEAK, TARGET_RMS
from lid.core.batch import Batch

_BLOCK_SAMPLES = 512


def levelled(audio: Batch) -> Batch:
    """With no offset, at the usual level, and with zeros after each item."""
    mask, counts = audio.mask, audio.lengths[:, None]

    def mean(values: Tensor) -> Tensor:
        """Blocks are added in turn, so that a CPU's rounding does not depend on the padding."""
        blocks = F.pad(values, (0, _BLOCK_SAMPLES - 1)).unfold(1, _BLOCK_SAMPLES, _BLOCK_SAMPLES)
        return blocks.sum(2).cumsum(1)[:, -1, None] / counts

    samples = audio.values[..., 0]
    centred = (samples - mean(samples * mask)) * mask
    gains = TARGET_RMS / mean(centred.square()).sqrt().clamp(min=1e-9)
    gains = gains * (centred.abs().amax(1, keepdim=True) >= SILENCE_PEAK)
    return audio.with_values((centred * gains)[..., None])
