"""Summarised padding: a few tokens that stand for the silence with which Whisper fills a clip to 30 s.

Padding frames differ only in their position. So a run of them is replaced by the one in its middle, and
``log(run length)`` is added to that token's attention logit: it then draws as much attention as the whole run
would if its frames were equal. Runs are short near the clip and grow quadratically.

About one position in fifteen is not like its neighbours. In silence it becomes a sink: its hidden state grows
up to fifty times as large, and heads with nothing to do attend to it. A run's middle would hit or miss those
by chance, so the sinks are taken out of the runs, sorted by size, and given tokens of their own.

That suits some Whispers and ruins others. Those get every fourth position of the padding, or all of it.
"""

import math
from collections.abc import Iterable
from typing import Literal

import torch
from torch import Tensor

from lid.stages.frontends.frozen_encoder import Size

Padding = Literal["none", "summary", "quarter", "full"]
STRIDES = {"quarter": 4, "full": 1}
POSITIONS = 1500  # of 20 ms
REAL_FRAMES = 8  # of padding, kept as they are: the end of the clip reaches into them
RUNS = 32
SINK_RUNS = 8
_SINK_SIZE = 2.0  # times the median
_PROBE_FRAMES = 50


def probe(sample_rate: int) -> Tensor:
    """30 s that show a model's sinks: one second of a buzz with four syllables, then silence."""
    times = torch.arange(sample_rate, device="cpu") / sample_rate
    phase = math.tau * (110 * times + 30 * times.square())
    buzz = sum(torch.sin(harmonic * phase) / harmonic**1.5 for harmonic in range(1, 30))
    syllables = 0.1 * buzz * torch.sin(4 * math.pi * times).square()
    return torch.nn.functional.pad(syllables, (0, 29 * sample_rate))


def position_sizes(layers: Iterable[Tensor]) -> Tensor:
    """(positions,): how far each one's hidden state exceeds the median, in the layer where it does so most.

    ``layers`` are the hidden states (1, positions, width) of the ``probe``.
    """
    norms = torch.stack([hidden[0].norm(dim=1) for hidden in layers])
    heard = _PROBE_FRAMES + REAL_FRAMES
    sizes = (norms / norms[:, heard:].median(1, keepdim=True).values).amax(0)
    sizes[:heard] = 1
    return sizes


def summary(firsts: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The tokens for the positions from ``firsts`` (batch, 1) on.

    Gives each one's position, and how many it stands for, (batch, tokens).
    """
    by_time = torch.arange(POSITIONS, device=sizes.device)
    by_size = sizes.argsort()
    is_sink = sizes >= _SINK_SIZE
    middles, lengths = _runs((by_time >= firsts) & ~is_sink, RUNS, growth=2)
    sink_middles, sink_lengths = _runs((by_size >= firsts) & is_sink[by_size], SINK_RUNS, growth=1)
    return torch.cat([middles, by_size[sink_middles]], dim=1), torch.cat([lengths, sink_lengths], dim=1)


def spaced(firsts: Tensor, stride: int) -> tuple[Tensor, Tensor]:
    """The same for every ``stride``-th position. Those past the end stand for none."""
    positions = firsts + torch.arange(0, POSITIONS, stride, device=firsts.device)
    return positions.clamp(max=POSITIONS - 1), (POSITIONS - positions).clamp(0, stride)


def token_count(real: Size, kind: Padding) -> Size:
    """How many tokens a clip has, of which ``real`` are kept as they are."""
    if kind == "summary":
        return real + RUNS + SINK_RUNS
    return real + (POSITIONS - real + STRIDES[kind] - 1) // STRIDES[kind]


def _runs(members: Tensor, count: int, growth: int) -> tuple[Tensor, Tensor]:
    """Divide the true entries of ``members`` (batch, positions) into runs.

    Gives the middle entry and the length of each, (batch, count). Each run gets one entry while they last,
    and the rest are dealt out along a power law.
    """
    reached = members.cumsum(1)
    total = reached[:, -1:]
    numbers = torch.arange(count + 1, device=members.device)
    spare = (total - count).clamp(min=0)
    borders = torch.minimum(numbers, total) + spare * numbers**growth // count**growth
    lengths = borders[:, 1:] - borders[:, :-1]
    middles = (reached[:, None] <= (borders[:, :-1] + lengths // 2)[..., None]).sum(2)
    return middles.clamp(max=POSITIONS - 1), lengths
