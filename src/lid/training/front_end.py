"""From streamed audio to a network's crops, on the device: distortions, and then the chain's own stages."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lid.audio.feed.crops import FULL_SCALE
from lid.augment.batches import distorted
from lid.augment.waveforms import Augmentation
from lid.core.batch import Batch, take
from lid.core.chain import AUDIO, Chain, split_reference
from lid.core.stage import Examples
from lid.numerics.levelling import levelled

_LEAST_SPEECH = 0.5  # of the steps that a part is to fill


@dataclass
class FrontEnd:
    """Computes the output ``frames`` of a ``chain``. ``sounds`` name the noises that a batch brings."""

    chain: Chain
    frames: str
    augmentation: Augmentation | None
    sounds: tuple[str, ...] = ()

    @property
    def replayable(self) -> bool:
        """Whether it can be part of a CUDA graph."""

        def is_replayable(reference: str) -> bool:
            node = self.chain.nodes.get(split_reference(reference)[0])
            return not node or (node.stage.reads_nothing_back and all(map(is_replayable, node.inputs)))

        return is_replayable(self.frames)

    @torch.no_grad()
    def __call__(self, examples: Examples) -> Examples:
        """Takes a batch of ``StreamedData.batches_of``."""
        blank, audio, *noises = examples.inputs
        (frames,) = self.chain.compute([self.frames], {AUDIO: self._heard(audio, noises)})
        crops, steps, _ = blank.values.shape
        part_steps = math.ceil(steps * crops / len(audio))
        spare = (frames.lengths - part_steps).clamp(min=0)
        firsts = (torch.rand_like(frames.seconds) * (spare + 1)).long()
        places = (firsts[:, None] + torch.arange(part_steps, device=firsts.device)) % frames.lengths[:, None]
        values = take(frames.values, places).unflatten(0, (crops, -1)).flatten(1, 2)[:, :steps]
        has_speech = frames.seconds * self.chain.spec(self.frames).rate >= _LEAST_SPEECH * part_steps
        chosen = _stand_ins(has_speech.view(crops, -1).all(1))
        return Examples((blank.with_values(values[chosen]),), examples.labels[chosen], examples.items[chosen])

    def _heard(self, audio: Batch, noises: list[Batch]) -> Batch:
        waveforms, *excerpts = (batch.values[..., 0] / FULL_SCALE for batch in (audio, *noises))
        if self.augmentation:
            waveforms = distorted(
                waveforms, self.chain.sample_rate, self.augmentation, dict(zip(self.sounds, excerpts))
            )
        lengths = torch.full_like(audio.lengths, waveforms.shape[1])
        return levelled(
            replace(
                audio, values=waveforms[..., None], lengths=lengths, seconds=lengths / self.chain.sample_rate
            )
        )


def _stand_ins(usable: Tensor) -> Tensor:
    """(crops,): each one's own number, or that of the last one before it that is ``usable``."""
    numbers = torch.arange(len(usable), device=usable.device)
    latest = torch.where(usable, numbers, -1).cummax(0).values
    return torch.where(latest >= 0, latest, latest[-1].clamp(min=0))
