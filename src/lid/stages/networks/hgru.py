"""The hierarchical GRU (REL III-C): 200 ms, then 1 s, then the whole recording, with attention."""

from pydantic import PositiveInt
from torch import nn

from lid.core.batch import Batch
from lid.core.stage import Context, Share, Spec
from lid.numerics.windows import Windows
from lid.stages.networks.classifier import DEFAULT_RECIPE, ClassifierRecipe
from lid.stages.networks.layers import Bidirectional, dense_stack, last_step
from lid.stages.networks.pooled import PooledClassifier, PoolingKind, pooled_width


class WindowedGru(nn.Module):
    """Sums up each window as a GRU's state after its last real step."""

    def __init__(self, spec: Spec, width: int, window_seconds: float, hop_seconds: float) -> None:
        super().__init__()
        self.windows = Windows.of(spec, window_seconds, hop_seconds)
        self.gru = nn.GRU(spec.dim, width, batch_first=True)
        self.spec = self.windows.spec(spec, width)

    def forward(self, steps: Batch) -> Batch:
        """(batch, steps, features) to (batch, windows, width)."""
        layout = self.windows.layout(steps)
        real = layout.mask
        windows = self.windows.unfold(steps.values, real.shape[1])[real]
        sizes = layout.values[real][:, 0]
        outputs, _ = self.gru(windows)
        values = outputs.new_zeros(*real.shape, outputs.shape[2])
        values[real] = last_step(outputs, sizes)
        return layout.with_values(values)


class Hgru(PooledClassifier):
    """GRUs over 200 ms and over 1 s, a bidirectional GRU over the recording, and attention (REL III-C).

    Settings:
        widths: Cells of the 200 ms layer, of the 1 s layer, and in each direction of the last.
        pooling: ``attention``, or as its controls the plain ``mean``, or ``stats`` (mean and deviation).
        attention: Units of the layer that scores each second.
        dense: Units of the layer after the pooling.
        dropout: Share of those units dropped in training.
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
        recipe: ClassifierRecipe = DEFAULT_RECIPE,
    ) -> None:
        super().__init__(context, recipe, dense)
        self.short = WindowedGru(context.input, widths[0], window_seconds=0.2, hop_seconds=0.1)
        self.second = WindowedGru(self.short.spec, widths[1], window_seconds=1.0, hop_seconds=1.0)
        self.whole = Bidirectional(nn.GRU, widths[1], widths[2], layers=1)
        states = Spec(2 * widths[2], self.second.spec.rate)
        self.dense = dense_stack([pooled_width(pooling, states.dim), dense], dropout)
        self.pool_by(pooling, states, attention)

    def states(self, steps: Batch) -> tuple[Batch, dict[str, Batch]]:
        """One state a second."""
        return self.whole(self.second(self.short(steps))), {}
