"""Cutting long stretches with no speech out of waveforms, so that the encoder hears speech alone."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch, take
from lid.numerics.levelling import levelled
from lid.numerics.stretches import stretch_sums, widened
from lid.stages.frontends.frozen_encoder import SAMPLE_RATE, Spoken

EDGE_SECONDS = 0.1  # heard beyond what the detector calls speech
MAX_PAUSE_SECONDS = 1.0  # shorter pauses belong to the rhythm of the language, and stay


def heard_frames(speech: Batch, rate: float) -> Tensor:
    """(batch, frames): which of a detector's frames to keep. They come at ``rate`` a second."""
    heard = widened((speech.values[..., 0] > 0.5) & speech.mask, round(EDGE_SECONDS * rate)) & speech.mask
    is_short = stretch_sums(~heard, ~heard) < MAX_PAUSE_SECONDS * rate
    before = heard.cumsum(1)
    is_between = (before > 0) & (before < before[:, -1:])
    return heard | (is_short & is_between)


def without_pauses(audio: Batch, speech: Batch, rate: float) -> Spoken:
    """Each item's heard frames, joined. One with no speech keeps a single sample, which costs nothing."""
    block = round(SAMPLE_RATE / rate)
    samples = audio.values[..., 0]
    blocks = F.pad(samples, (0, -samples.shape[1] % block)).unflatten(1, (-1, block))
    numbers = torch.arange(blocks.shape[1], device=samples.device)
    # A detector may have no frame for the last samples, which then go as its last frame does.
    is_kept = take(heard_frames(speech, rate), torch.minimum(numbers, speech.lengths[:, None] - 1))
    sizes = (audio.lengths[:, None] - numbers * block).clamp(0, block) * is_kept
    origins = torch.argsort((sizes == 0).to(torch.uint8), dim=1, stable=True)
    joined = take(blocks, origins).flatten(1)[..., None]
    kept = replace(audio, values=joined, lengths=sizes.sum(1).clamp(min=1))
    return Spoken(levelled(kept), origins, block)  # what was cut out had a share in the first level
