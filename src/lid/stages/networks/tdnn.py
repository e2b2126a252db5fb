"""The x-vector network (REL IV-D): five time-delay layers, statistics pooling, two dense layers."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn

from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Share, Spec, Stage
from lid.numerics.windows import Windows
from lid.stages.networks.classifier import DEFAULT_RECIPE, Classifier, ClassifierRecipe
from lid.stages.networks.layers import TimeDelay, dense_stack
from lid.stages.networks.normalisation import BatchNorm, Norm, mean_and_deviation, moments

CONTEXTS = ((-2, -1, 0, 1, 2), (-2, 0, 2), (-3, 0, 3), (0,), (0,))
FrameLayerCount = Annotated[int, Field(ge=0, le=len(CONTEXTS))]


class FrameLayers(nn.Sequential):
    """The x-vector's first time-delay layers, one for each of ``widths``. ``spec`` is their output's."""

    def __init__(self, frames: Spec, widths: Sequence[int], norm: Norm, hop_seconds: float | None) -> None:
        stride = frames.steps(hop_seconds) if hop_seconds and widths else 1
        sizes = [frames.dim, *widths]
        layers = (
            TimeDelay(sizes[number], width, CONTEXTS[number], norm, stride if number == 0 else 1)
            for number, width in enumerate(widths)
        )
        super().__init__(*layers)
        self.spec = Spec(sizes[-1], frames.rate / stride)


class Extractor(nn.Module):
    """Standardised frames to x-vectors: the affine output of layer 6."""

    def __init__(self, layers: FrameLayers, dim: int) -> None:
        super().__init__()
        self.layers = layers
        self.segment = nn.Linear(2 * layers.spec.dim, dim)

    def forward(self, frames: Batch, windows: Windows | None = None) -> Batch:
        """One x-vector an item, or one a window. The frame layers run once for all windows."""
        hidden = self.layers(frames)
        if windows is None:
            return hidden.with_vectors(self.segment(mean_and_deviation(*moments(hidden))))
        mean = windows.means(hidden)
        mean_square = windows.means(hidden.with_values(hidden.values.float().square()))
        return mean.with_values(self.segment(mean_and_deviation(mean.values, mean_square.values)))


class XVector(Classifier):
    """The x-vector network (REL IV-D). Its ``embedding`` is the x-vector.

    Settings:
        width: Units of the first four time-delay layers.
        pooled: Units of the fifth, whose mean and deviation are taken.
        dim: Size of the x-vector, and of the dense layer after it.
        dropout: Share of the dense units dropped in training.
        norm: Batch normalisation after each layer, as in Kaldi's network, or layer normalisation.
        hop_seconds: Time between the frames of the time-delay layers. Null keeps every frame of the input.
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
        norm: Norm = "batch",
        hop_seconds: PositiveFloat | None = None,
        recipe: ClassifierRecipe = DEFAULT_RECIPE,
    ) -> None:
        super().__init__(context, recipe, dim)
        layers = FrameLayers(context.input, [width, width, width, width, pooled], norm, hop_seconds)
        self.extractor = Extractor(layers, dim)
        normalised = BatchNorm(dim) if norm == "batch" else nn.LayerNorm(dim)
        self.dense = nn.Sequential(
            nn.ReLU(), normalised, nn.Dropout(dropout), dense_stack([dim, dim], dropout, norm)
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
        self.frames = context.parent(XVector).extractor.layers.spec
        self.windows = Windows.of(self.frames, window_seconds, hop_seconds)

    @property
    def specs(self) -> dict[str, Spec]:
        """One x-vector a hop."""
        dim = self.context.parent(XVector).specs["embedding"].dim
        return {MAIN: self.windows.spec(self.frames, dim)}

    def forward(self, frames: Batch) -> Batch:
        """(batch, frames, features) to (batch, windows, dim)."""
        network = self.context.parent(XVector)
        return network.extractor(network.standardise(frames), self.windows)
