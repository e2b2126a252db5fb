"""The one data type that passes between stages: padded sequences with lengths and times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence


@dataclass(frozen=True)
class Batch:
    """Waveforms, frames, windows or vectors. A vector is a sequence of one step.

    values: (batch, steps, features). Steps past ``lengths`` are finite and mean nothing.
    lengths: (batch,), at least 1.
    times: (batch, steps), the centre of each step in seconds of the waveform; (batch, 0) for waveforms.
    seconds: (batch,), the speech that the item holds.
    origins: on waveforms only, each item's id and the second of that row at which it starts.
    even: no item has padding. Layers then skip their masks, without asking the device.
    sizes: on waveforms only, bounds on the ``lengths`` that the host knows without asking the device.
    """

    values: Tensor
    lengths: Tensor
    times: Tensor
    seconds: Tensor
    origins: tuple[tuple[str, float], ...] = ()
    even: bool = False
    sizes: tuple[int, ...] = ()

    @classmethod
    def of(cls, values: Sequence[Tensor], times: Sequence[Tensor], seconds: Tensor) -> Batch:
        """Pad items of shape (steps, features) and (steps,)."""
        lengths = torch.tensor([len(item) for item in values], device=seconds.device)
        padded_values = pad_sequence(list(values), batch_first=True)
        padded_times = pad_sequence(list(times), batch_first=True)
        return cls(padded_values, lengths, padded_times, seconds)

    @classmethod
    def of_waveforms(cls, waveforms: Sequence[Tensor], sample_rate: int) -> Batch:
        """Pad waveforms of shape (samples,)."""
        values = [wave[:, None] if len(wave) else wave.new_zeros(1, 1) for wave in waveforms]
        seconds = waveforms[0].new_tensor([len(wave) / sample_rate for wave in waveforms])
        return cls.of(values, [wave[:0] for wave in waveforms], seconds)

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def mask(self) -> Tensor:
        """(batch, steps), true on real steps."""
        return torch.arange(self.values.shape[1], device=self.lengths.device) < self.lengths[:, None]

    @property
    def vectors(self) -> Tensor:
        """(batch, features), for a batch of vectors."""
        return self.values[:, 0]

    def mean(self) -> Tensor:
        """(batch, features), over real steps."""
        if self.even:
            return self.values.mean(1, dtype=torch.float32)
        return (self.values.float() * self.mask[..., None]).sum(1) / self.lengths[:, None]

    def with_values(self, values: Tensor) -> Batch:
        """Other ``values`` (batch, steps, any features) at the same steps."""
        return replace(self, values=values)

    def with_vectors(self, vectors: Tensor) -> Batch:
        """One vector (batch, features) for each item, in place of its sequence."""
        times = self.seconds.new_zeros(len(self), 1)
        return Batch(vectors[:, None], torch.ones_like(self.lengths), times, self.seconds)

    def unpadded(self) -> list[Tensor]:
        """Each item's values (steps, features)."""
        return [item[:length] for item, length in zip(self.values, self.lengths.tolist())]

    def items(self, rows: Tensor) -> Batch:
        """The items whose numbers are ``rows``."""
        return Batch(self.values[rows], self.lengths[rows], self.times[rows], self.seconds[rows])

    def gated(self, passed: Tensor) -> Batch:
        """A detector's decisions, with no speech in the items that have not ``passed`` (batch,)."""
        return replace(self, values=self.values * passed[:, None, None], seconds=self.seconds * passed)

    def select(self, keep: Tensor, trim: bool = True) -> Batch:
        """Drop the steps where ``keep`` (batch, steps) is false. An item always keeps one step.

        ``trim`` also drops the padding that no item needs any more, for which it waits for the device.
        """
        keep = keep & self.mask
        lengths = keep.sum(1).clamp(min=1)
        kept_first = torch.argsort((~keep).to(torch.uint8), dim=1, stable=True)
        order = kept_first[:, : longest(lengths)] if trim else kept_first
        return Batch(take(self.values, order), lengths, self.times.gather(1, order), self.seconds)

    def at(self, times: Tensor) -> Tensor:
        """(batch, len(times), features): the step nearest to each of ``times`` (batch, queries)."""
        own = self.times.masked_fill(~self.mask, torch.inf)
        borders = ((own[:, :-1] + own[:, 1:]) / 2).contiguous()
        return take(self.values, torch.searchsorted(borders, times.contiguous()))

    def to(self, device: torch.device) -> Batch:
        """The same batch on ``device``."""
        return replace(
            self,
            values=self.values.to(device),
            lengths=self.lengths.to(device),
            times=self.times.to(device),
            seconds=self.seconds.to(device),
        )

    def named(self, origins: Sequence[tuple[str, float]]) -> Batch:
        """With each item's id and starting second, for the stages that look a row up."""
        return replace(self, origins=tuple(origins))


def longest(lengths: Tensor) -> int:
    """Read back from the device. Unlike ``int``, this stays a variable in an export's trace."""
    return cast(int, lengths.max().item())


def take(values: Tensor, steps: Tensor) -> Tensor:
    """Index (batch, steps, ...) with positions of shape (batch, ...), item by item."""
    items = torch.arange(len(values), device=values.device).view(-1, *[1] * (steps.dim() - 1))
    return values[items, steps]


def shifted(values: Tensor, lengths: Tensor, offsets: Sequence[int]) -> Tensor:
    """(batch, steps, offsets, features): step ``t + offset``, repeating each item's own edges."""
    own = torch.arange(values.shape[1], device=values.device)
    steps = torch.stack(
        [own + offset for offset in offsets], dim=1
    )  # a copy from the host cannot be captured
    last_steps = (lengths - 1)[:, None, None]
    return take(values, torch.minimum(steps.clamp(min=0), last_steps))
