"""Short-term i-vectors: one for each window, by default 1 s every 200 ms (LEAP 3.2.2).

``L`` and ``b`` are linear in the statistics, so they are formed once for each hop, from the few units that
are active in it, and a window adds up its hops.
"""

import torch
from pydantic import PositiveFloat
from torch import Tensor

from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Spec, Stage
from lid.numerics.cholesky import cholesky, solve
from lid.numerics.windows import Windows
from lid.stages.ivector.statistics import Statistics, weighted_sums
from lid.stages.ivector.total_variability import TotalVariability


class SegmentIvectors(Stage):
    """An i-vector for each short window. It uses a fitted i-vector stage, and takes the same inputs.

    Settings:
        window_seconds: The speech in a window; a whole number of hops.
        hop_seconds: The speech from the start of one window to that of the next.
    """

    cached = True
    needs_float64 = True  # stays on the device of its parent

    def __init__(
        self, context: Context, *, window_seconds: PositiveFloat = 1.0, hop_seconds: PositiveFloat = 0.2
    ) -> None:
        super().__init__(context)
        self.windows = Windows.of(context.input, window_seconds, hop_seconds)

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: self.windows.spec(self.context.input, self.context.parent(TotalVariability).rank)}

    def forward(self, frames: Batch, alignment: Batch) -> Batch:
        model = self.context.parent(TotalVariability)
        layout = self.windows.layout(frames)
        # Hops are numbered through the whole batch. A short item gets empty ones to fill its window.
        hop_counts = layout.lengths + self.windows.hops - 1
        first_hops = (hop_counts.cumsum(0) - hop_counts)[:, None]
        steps = torch.arange(max(frames.values.shape[1], 1), device=first_hops.device)
        hop_of_frame = first_hops + steps // self.windows.hop
        statistics = model.background.centred(frames, alignment, segments=hop_of_frame)
        starts = (first_hops + steps[: layout.mask.shape[1]])[layout.mask]
        ivectors = [self._solve(model, statistics, part) for part in starts.split(model.chunk)]
        values = model.subspace.new_zeros(*layout.mask.shape, model.rank)
        values[layout.mask] = torch.cat(ivectors)
        return layout.with_values(values)

    def _solve(self, model: TotalVariability, statistics: Statistics, starts: Tensor) -> Tensor:
        """The i-vectors (windows, rank) of the windows that begin at the hops ``starts``."""
        device = starts.device
        hops = self.windows.hops
        dim = statistics.first.shape[1]
        # The statistics are sorted by hop, so those of these windows are one run of entries.
        spanned = torch.arange(int(starts[0]), int(starts[-1]) + hops + 1, device=device)
        bounds = torch.searchsorted(statistics.segments, spanned)
        entries = slice(int(bounds[0]), int(bounds[-1]))
        entries_per_hop = bounds.diff()
        units = statistics.units[entries]
        hops_of_window = (starts - starts[0])[:, None] + torch.arange(hops, device=device)

        def over_windows(by_hop: Tensor) -> Tensor:
            return torch.nn.functional.embedding_bag(hops_of_window, by_hop, mode="sum")

        rows = (units[:, None] * dim + torch.arange(dim, device=device)).flatten()
        first = statistics.first[entries].flatten()
        linear = weighted_sums(model.subspace.flatten(0, 1), rows, first, entries_per_hop * dim)
        zeroth = statistics.zeroth[entries].contiguous()
        blocks = [
            over_windows(weighted_sums(block, units, zeroth, entries_per_hop)) for block in model.grams()
        ]
        precision = model.precision(torch.stack(blocks, dim=1).transpose(0, 1))
        # L is at least I and a window has few frames, so float32 is accurate enough here.
        return solve(cholesky(precision), over_windows(linear))
