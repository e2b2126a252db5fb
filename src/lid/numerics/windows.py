"""Sliding windows over a sequence, given in seconds. The last window may be short; there is always one."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import Spec
from lid.support.errors import LidError


@dataclass(frozen=True)
class Windows:
    """A window is ``hops`` hops of ``hop`` steps each."""

    hop: int
    hops: int

    @classmethod
    def of(cls, spec: Spec, window_seconds: float, hop_seconds: float) -> "Windows":
        """For a sequence at the rate of ``spec``."""
        hops = window_seconds / hop_seconds
        if round(hops) < 1 or abs(hops - round(hops)) > 1e-6:
            raise LidError(f"A window of {window_seconds} s is not a whole number of {hop_seconds} s hops.")
        return cls(spec.steps(hop_seconds), round(hops))

    @property
    def size(self) -> int:
        """The steps in a whole window."""
        return self.hop * self.hops

    def spec(self, frames: Spec, dim: int) -> Spec:
        """The shape of an output with ``dim`` features for each window over ``frames``."""
        return Spec(dim, frames.rate / self.hop)

    def hop_counts(self, lengths: Tensor) -> Tensor:
        """The hops that each item touches, the last of which may be short."""
        return (lengths + self.hop - 1) // self.hop

    def layout(self, frames: Batch) -> Batch:
        """The windows of each item, with the number of real steps in each as the values."""
        counts = (self.hop_counts(frames.lengths) - self.hops + 1).clamp(min=1)
        most = torch.sym_max(1, (frames.values.shape[1] + self.hop - 1) // self.hop - self.hops + 1)
        starts = torch.arange(most, device=counts.device) * self.hop
        sizes = (frames.lengths[:, None] - starts).clamp(1, self.size)
        # The middle step's own time: a mean of times could fall in a pause that was removed.
        middles = torch.minimum(starts + sizes // 2, frames.lengths[:, None] - 1)
        return Batch(
            sizes[..., None], counts, frames.times.gather(1, middles), frames.seconds, even=frames.even
        )

    def unfold(self, values: Tensor, count: int) -> Tensor:
        """(batch, steps, features) to (batch, count, size, features), padded with zeros."""
        needed = (count - 1) * self.hop + self.size
        padded = F.pad(values, (0, 0, 0, needed - values.shape[1]))
        return padded.unfold(1, self.size, self.hop).transpose(2, 3)

    def means(self, frames: Batch) -> Batch:
        """(batch, windows, features). Each hop is summed once, and each window from its hops."""
        layout = self.layout(frames)
        hop_count = layout.values.shape[1] + self.hops - 1
        real_steps = frames.values.float() if frames.even else frames.values.float() * frames.mask[..., None]
        hop_sums = Windows(self.hop, 1).unfold(real_steps, hop_count).sum(2)
        window_sums = hop_sums.unfold(1, self.hops, 1).sum(3)
        return layout.with_values(window_sums / layout.values)
