"""The x-vector network (REL IV-D): five time-delay layers, statistics pooling, two dense layers."""

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Share, Spec, Stage
from lid.numerics.windows import Windows
from lid.stages.networks.classifier import DEFAULT_RECIPE, Classifier, ClassifierRecipe
from lid.stages.networks.layers import TimeDelay, dense_stack, mean_and_deviation

CONTEXTS = ((-2, -1, 0, 1, 2), (-2, 0, 2), (-3, 0, 3), (0,), (0,))


class Extractor(nn.Module):
    """Standardised frames to x-vectors: the affine output of layer 6."""

    def __init__(self, inputs: int, width: int, pooled: int, dim: int) -> None:
        super().__init__()
        sizes = [inputs, width, width, width, width, pooled]
        self.layers = nn.Sequential(
            *(TimeDelay(a, b, offsets) for a, b, offsets in zip(sizes, sizes[1:], CONTEXTS))
        )
        self.segment = nn.Linear(2 * pooled, dim)

    def forward(self, frames: Batch, windows: Windows | None = None) -> Batch:
        """One x-vector an item, or one a window. The frame layers run once for all windows."""
        hidden = self.layers(frames)
        squares = hidden.with_values(hidden.values.float().square())
        mean = _means(hidden, windows)
        statistics = mean_and_deviation(mean.values, _means(squares, windows).values)
        return mean.with_values(self.segment(statistics))


def _means(steps: Batch, windows: Windows | None) -> Batch:
    return windows.means(steps) if windows else steps.with_vectors(steps.mean())


class XVector(Classifier):
    """The x-vector network (REL IV-D). Its ``embedding`` is the x-vector.

    Settings:
        width: Units of the first four time-delay layers.
        pooled: Units of the fifth, whose mean and deviation are taken.
        dim: Size of the x-vector, and of the dense layer after it.
        dropout: Share of the dense units dropped in training.
        recipe: How the network is trained: epochs, learning rate, crops and so on.
    """

    def __init__(
        self,
        context: Context,
        *,
        width: PositiveInt = 128,
        pooled: PositiveInt = 256,
        dim: PositiveInt = 128,
        dropout: Share = 0.2,
        recipe: ClassifierRecipe = DEFAULT_RECIPE,
    ) -> None:
        super().__init__(context, recipe, dim)
        self.extractor = Extractor(context.input.dim, width, pooled, dim)
        self.dense = nn.Sequential(
            nn.ReLU(), nn.LayerNorm(dim), nn.Dropout(dropout), dense_stack([dim, dim], dropout)
        )

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        """The last dense layer, and the x-vector as ``embedding``."""
        xvectors = self.extractor(steps)
        return self.dense(xvectors.vectors), {"embedding": xvectors}


class SegmentXVectors(Stage):
    """Uses a fitted x-vector network; gives an x-vector for each window.

    Settings:
        window_seconds: Length of a window.
        hop_seconds: Time from one window to the next.
    """

    cached = True

    def __init__(
        self, context: Context, *, window_seconds: PositiveFloat = 1.0, hop_seconds: PositiveFloat = 0.2
    ) -> None:
        super().__init__(context)
        self.windows = Windows.of(context.input, window_seconds, hop_seconds)

    @property
    def specs(self) -> dict[str, Spec]:
        """One x-vector a hop."""
        dim = self.context.parent(XVector).specs["embedding"].dim
        return {MAIN: self.windows.spec(self.context.input, dim)}

    def forward(self, frames: Batch) -> Batch:
        """(batch, frames, features) to (batch, windows, dim)."""
        network = self.context.parent(XVector)
        return network.extractor(network.standardise(frames), self.windows)
