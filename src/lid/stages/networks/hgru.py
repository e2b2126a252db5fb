"""The hierarchical GRU (REL III-C): 200 ms, then 1 s, then the whole recording, with attention."""

from pydantic import PositiveInt
from torch import Tensor, nn

from lid.core.batch import Batch
from lid.core.stage import Context, Share, Spec
from lid.numerics.windows import Windows
from lid.stages.networks.classifier import DEFAULT_RECIPE, Classifier, ClassifierRecipe
from lid.stages.networks.layers import Attention, Bidirectional, dense_stack, last_step


class WindowedGru(nn.Module):
    """Sums up each window as a GRU's state after its last real step."""

    def __init__(self, spec: Spec, width: int, window_seconds: float, hop_seconds: float) -> None:
        super().__init__()
        self.windows = Windows.of(spec, window_seconds, hop_seconds)
        self.gru, self.spec = nn.GRU(spec.dim, width, batch_first=True), self.windows.spec(spec, width)

    def forward(self, steps: Batch) -> Batch:
        layout = self.windows.layout(steps)
        real = layout.mask
        states = last_step(
            self.gru(self.windows.unfold(steps.values, real.shape[1])[real])[0], layout.values[real][:, 0]
        )
        values = states.new_zeros(*real.shape, states.shape[1])
        values[real] = states
        return layout.with_values(values)


class Hgru(Classifier):
    def __init__(
        self,
        context: Context,
        *,
        widths: tuple[PositiveInt, PositiveInt, PositiveInt] = (64, 96, 96),
        attention: PositiveInt = 64,
        dense: PositiveInt = 128,
        dropout: Share = 0.2,
        recipe: ClassifierRecipe = DEFAULT_RECIPE,
    ) -> None:
        super().__init__(context, recipe, dense)
        self.short = WindowedGru(context.input, widths[0], 0.2, 0.1)
        self.second = WindowedGru(self.short.spec, widths[1], 1.0, 1.0)
        self.whole = Bidirectional(nn.GRU, widths[1], widths[2], 1)
        self.attention, self.dense = (
            Attention(2 * widths[2], attention),
            dense_stack([2 * widths[2], dense], dropout),
        )
        self.extras["attention"] = Spec(1, self.second.spec.rate)

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        pooled, weights = self.attention(self.whole(self.second(self.short(steps))))
        return self.dense(pooled), {"attention": weights}
