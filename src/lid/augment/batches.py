"""Fresh distortions for a batch of waveforms on its device, in shapes that no draw changes."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lid.augment.waveforms import Augmentation


class _TorchRandom:
    def __init__(self, device: torch.device) -> None:
        self._device = device

    def random(self, size: Any) -> Tensor:
        return torch.rand(size, device=self._device)

    def standard_normal(self, size: Any) -> Tensor:
        return torch.randn(size, device=self._device)


def fastest_speed(augmentation: Augmentation) -> float:
    """The most by which a waveform is shortened."""
    return max(1.0, *augmentation.speeds) if "speed" in augmentation.kinds else 1.0


def distorted(
    waveforms: Tensor, sample_rate: int, augmentation: Augmentation, noises: Mapping[str, Tensor]
) -> Tensor:
    """(batch, samples), all cut to what the fastest speed leaves. As with stored copies, some stay clean.

    Each distortion has a fixed number of seats, which are dealt at random; a seat may stay empty. ``noises``
    has excerpts (count, samples) of each recorded sound. With none of speech, the batch itself babbles.
    """
    count = len(waveforms)
    device = waveforms.device
    kinds, copies = augmentation.kinds, augmentation.copies
    groups = []
    for kind in kinds:
        variants = augmentation.variants(kind)
        seats = max(1, round(count * copies / (copies + 1) / len(kinds) / len(variants)))
        groups += [(kind, variant, seats) for variant in variants]
    taken = sum(seats for _, _, seats in groups)
    total = max(count, taken + round(taken / copies))
    holders = torch.rand(total, device=device).argsort()
    *seated, clean = waveforms[holders % count].split([*(seats for _, _, seats in groups), total - taken])
    results = []
    for (kind, variant, seats), group in zip(groups, seated):

        def recorded(sound: str, seats: int = seats) -> Tensor:
            excerpts = noises.get(sound, waveforms)
            return excerpts[torch.randint(len(excerpts), (seats,), device=device)]

        results.append(
            augmentation.distorted(group, sample_rate, kind, variant, recorded, _TorchRandom(device))
        )
    kept = min(result.shape[1] for result in (*results, clean))
    return torch.cat([result[:, :kept] for result in (*results, clean)])[holders.argsort()[:count]]
