"""The hierarchical GRU (REL III-C): 200 ms, then 1 s, then the whole recording, with attention."""

from typing import Literal

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from lid.core.batch import Batch
from lid.core.stage import Context, Share, Spec
from lid.numerics.windows import Windows
from lid.stages.networks.classifier import DEFAULT_RECIPE, ClassifierRecipe
from lid.stages.networks.layers import Bidirectional, dense_stack, last_step, start_recurrent_layers
from lid.stages.networks.normalisation import Norm, step_norm
from lid.stages.networks.pooled import PooledClassifier, PoolingKind, pooled_width
from lid.stages.networks.tdnn import FrameLayerCount, FrameLayers

Readout = Literal["last", "mean"]


class WindowedGru(nn.Module):
    """Sums up each window as a GRU's state after its ``last`` real step, or as the ``mean`` of its states."""

    def __init__(
        self, spec: Spec, width: int, seconds: tuple[float, float], readout: Readout, norm: Norm | None
    ) -> None:
        """``seconds`` are those of a window, and from one to the next."""
        super().__init__()
        self.windows = Windows.of(spec, *seconds)
        self.readout = readout
        self.gru = nn.GRU(spec.dim, width, batch_first=True)
        self.norm = step_norm(width, norm)
        self.spec = self.windows.spec(spec, width)

    def forward(self, steps: Batch) -> Batch:
        """(batch, steps, features) to (batch, windows, width)."""
        layout = self.windows.layout(steps)
        sizes = layout.values[..., 0]
        windows = self.windows.unfold(steps.values, sizes.shape[1])
        if steps.even or self.training:  # a step's shapes must not depend on its lengths
            values = self._summed_up(windows.flatten(0, 1), sizes.flatten()).unflatten(0, sizes.shape)
        else:
            real = layout.mask
            summaries = self._summed_up(windows[real], sizes[real])
            values = summaries.new_zeros(*real.shape, summaries.shape[1]).index_put_((real,), summaries)
        return self.norm(layout.with_values(values))

    def _summed_up(self, windows: Tensor, sizes: Tensor) -> Tensor:
        """(windows, steps, features), of ``sizes`` real steps each, to (windows, width)."""
        states, _ = self.gru(windows)
        if self.readout == "last":
            return last_step(states, sizes)
        is_real = torch.arange(states.shape[1], device=sizes.device) < sizes[:, None]
        return (states * (is_real / sizes[:, None]).to(states.dtype)[..., None]).sum(1)


class Hgru(PooledClassifier):
    """GRUs over 200 ms and over 1 s, a bidirectional GRU over the recording, and attention (REL III-C).

    Settings:
        widths: Cells of the 200 ms layer, of the 1 s layer, and in each direction of the last.
        pooling: ``attention``, or as its controls the plain ``mean``, or ``stats`` (mean and deviation).
        attention: Units of the layer that scores each second.
        dense: Units of the layer after the pooling.
        dropout: Share of those units dropped in training.
        readout: What sums up a window: the GRU's last state, as in the paper, or the mean of its states.
        norm: With batch, batch normalisation follows each level and the dense layer.
        frame_layers: Time-delay layers before the first GRU. They stand in for the bottleneck network.
        hop_seconds: Time between the frames of those layers. Null keeps every frame of the input.
        recipe: How the network is trained: epochs, learning rate, crops and so on.
    """

    def __init__(
        self,
        context: Context,
        *,
        widths: tuple[PositiveInt, PositiveInt, PositiveInt] = (64, 96, 96),
        pooling: PoolingKind = "attention",
        attention: PositiveInt = 64,
        dense: PositiveInt = 128,
        dropout: Share = 0.2,
        readout: Readout = "last",
        norm: Norm = "batch",
        frame_layers: FrameLayerCount = 0,
        hop_seconds: PositiveFloat | None = None,
        recipe: ClassifierRecipe = DEFAULT_RECIPE,
    ) -> None:
        super().__init__(context, recipe, dense)
        self.frames = FrameLayers(context.input, [widths[0]] * frame_layers, norm, hop_seconds)
        self.short = WindowedGru(self.frames.spec, widths[0], (0.2, 0.1), readout, norm)
        self.second = WindowedGru(self.short.spec, widths[1], (1.0, 1.0), readout, norm)
        self.whole = Bidirectional(nn.GRU, widths[1], widths[2], layers=1)
        states = Spec(2 * widths[2], self.second.spec.rate)
        self.dense = dense_stack([pooled_width(pooling, states.dim), dense], dropout, norm)
        start_recurrent_layers(self)
        self.pool_by(pooling, states, attention)

    def states(self, steps: Batch) -> tuple[Batch, dict[str, Batch]]:
        """One state a second."""
        return self.whole(self.second(self.short(self.frames(steps)))), {}
