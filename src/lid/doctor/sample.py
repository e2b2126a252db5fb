"""A few seconds of synthetic sound, as the data that any stage can be fitted on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from lid.core.batch import Batch
from lid.core.stage import Examples
from lid.corpora.splits import GROUP

RATE = 16_000
LANGUAGES = ("de", "en", "fr")
CLIPS = 12
IDS = [f"clip{number}" for number in range(CLIPS)]
LONGEST_SECONDS = 2.0
_COLUMNS = {
    "language": [LANGUAGES[number % len(LANGUAGES)] for number in range(CLIPS)],
    "source": [str(number % 2) for number in range(CLIPS)],
    "text": ["la minute"] * CLIPS,
    GROUP: IDS,
}


def synthetic_audio() -> Batch:
    """Clips of unequal length: noisy gliding tones, in loud and quiet half seconds."""
    waveforms = []
    for number, seconds in enumerate(torch.linspace(LONGEST_SECONDS / 2, LONGEST_SECONDS, CLIPS).tolist()):
        times = torch.arange(round(seconds * RATE)) / RATE
        pitch = 150 + 100 * number + 200 * times
        sound = torch.sin(2 * torch.pi * pitch * times) + 0.3 * torch.randn_like(times)
        waveforms.append(sound * torch.where(times % 1 < 0.5, 0.1, 0.002))
    return Batch.of_waveforms(waveforms, RATE).named([(name, 0.0) for name in IDS])


def labelled(inputs: Sequence[Batch]) -> Examples:
    """The clips' ``inputs`` with their languages."""
    return Examples(tuple(inputs), torch.arange(CLIPS) % len(LANGUAGES), torch.arange(CLIPS))


def as_even_crops(examples: Examples) -> Examples:
    """Cut to the shortest clip, as most networks meet their training data."""
    (steps,) = examples.inputs
    count = int(steps.lengths.min())
    lengths = torch.full_like(steps.lengths, count)
    crops = Batch(steps.values[:, :count], lengths, steps.times[:, :count], steps.seconds, even=True)
    return replace(examples, inputs=(crops,))


@dataclass
class OneBatch:
    """``Data`` of one batch, which also stands for its dev set and its noise."""

    examples: Examples

    @property
    def dev(self) -> OneBatch:
        return self

    @property
    def noise(self) -> OneBatch:
        return self

    @property
    def steps(self) -> np.ndarray:
        return self.examples.inputs[0].lengths.cpu().numpy()

    @property
    def whole(self) -> np.ndarray:
        return np.ones(CLIPS, bool)

    def __len__(self) -> int:
        return CLIPS

    def keep(self, items: Sequence[bool]) -> None:
        assert all(items)

    def batches(self, limit: int | None = None) -> Iterator[Examples]:
        return iter([self.examples])

    def column(self, name: str) -> Sequence[str]:
        return _COLUMNS.get(name, [""] * CLIPS)
