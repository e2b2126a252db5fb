"""LSTM classifiers over frames or over 1 s vectors."""

from copy import deepcopy
from typing import Literal

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from lid.core.batch import Batch
from lid.core.pooling import SUMMARY
from lid.core.stage import Context, Data, Share, Spec
from lid.stages.networks.classifier import DEFAULT_RECIPE, Classifier, ClassifierRecipe
from lid.stages.networks.layers import Bidirectional, dense_stack, dropping, last_step, start_recurrent_layers
from lid.stages.networks.normalisation import Norm
from lid.stages.networks.pooled import PooledClassifier, PoolingKind, pooled_width
from lid.stages.networks.tdnn import FrameLayerCount, FrameLayers, SegmentXVectors, XVector


class AttentionBlstm(PooledClassifier):
    """A BLSTM, attention over its outputs, and a dense layer (REL III-B).

    Settings:
        width: Cells in each direction of a layer.
        layers: Bidirectional layers.
        pooling: ``attention``, or as its controls the plain ``mean``, or ``stats`` (mean and deviation).
        attention: Units of the layer that scores each step.
        dense: Units of the layer after the pooling.
        dropout: Share of those units dropped in training.
        norm: With batch, batch normalisation follows the dense layer.
        recipe: How the network is trained: epochs, learning rate, crops and so on.
    """

    def __init__(
        self,
        context: Context,
        *,
        width: PositiveInt = 64,
        layers: PositiveInt = 2,
        pooling: PoolingKind = "attention",
        attention: PositiveInt = 64,
        dense: PositiveInt = 128,
        dropout: Share = 0.2,
        norm: Norm = "batch",
        recipe: ClassifierRecipe = DEFAULT_RECIPE,
    ) -> None:
        super().__init__(context, recipe, dense)
        self.blstm = Bidirectional(nn.LSTM, context.input.dim, width, layers)
        states = Spec(2 * width, context.input.rate)
        self.dense = dense_stack([pooled_width(pooling, states.dim), dense], dropout, norm)
        start_recurrent_layers(self)
        self.pool_by(pooling, states, attention)

    def states(self, steps: Batch) -> tuple[Batch, dict[str, Batch]]:
        """The BLSTM's outputs."""
        return self.blstm(steps), {}


class XVectorBlstm(PooledClassifier):
    """TDNN and BLSTM trained jointly (REL VI-B), starting from copies of the fitted stages that it uses.

    Settings:
        recipe: How the network is trained: epochs, learning rate, crops and so on.
    """

    version = 2  # gives a summary

    def __init__(self, context: Context, *, recipe: ClassifierRecipe = DEFAULT_RECIPE) -> None:
        network = context.parent(AttentionBlstm)
        super().__init__(context, recipe, network.specs["embedding"].dim)
        self.windows = context.parent(SegmentXVectors).windows
        self.extractor = deepcopy(context.parent(XVector).extractor)
        self.scale_segments = deepcopy(network.standardise)
        self.blstm = deepcopy(network.blstm)
        self.pooling = network.pooling
        self.attention = deepcopy(network.attention)
        self.dense = deepcopy(network.dense)
        self.extras |= {name: network.specs[name] for name in ("attention", SUMMARY)}
        self.extras["segments"] = network.context.input

    def start(self, data: Data) -> None:
        """Take over the TDNN's input scale and the BLSTM's head."""
        super().start(data)
        self.standardise.load_state_dict(self.context.parent(XVector).standardise.state_dict())
        for head in self.heads.heads:
            head.load_state_dict(self.context.parent(AttentionBlstm).heads.heads[0].state_dict())

    def states(self, steps: Batch) -> tuple[Batch, dict[str, Batch]]:
        """The BLSTM's outputs, and the x-vectors that it read as ``segments``."""
        segments = self.extractor(steps, self.windows)
        return self.blstm(self.scale_segments(segments)), {"segments": segments}


class Lstm(Classifier):
    """A one-way LSTM over frames (REL IV-E) or over 1 s vectors (LEAP 4.3).

    Settings:
        width: Cells of a layer.
        layers: Recurrent layers.
        readout: The ``mean`` of its outputs, or ``last+input``: the last joined to the mean of its inputs.
        dense: Units of each layer after the readout.
        dropout: Share of the units dropped in training, after the readout or each dense layer.
        norm: With batch, batch normalisation comes before each dropout.
        frame_layers: Time-delay layers before the LSTM. They stand in for the paper's bottleneck network.
        hop_seconds: Time between the frames of those layers. Null keeps every frame of the input.
        recipe: How the network is trained: epochs, learning rate, crops and so on.
    """

    def __init__(
        self,
        context: Context,
        *,
        width: PositiveInt = 96,
        layers: PositiveInt = 2,
        readout: Literal["mean", "last+input"] = "mean",
        dense: tuple[PositiveInt, ...] = (),
        dropout: Share = 0.25,
        norm: Norm = "batch",
        frame_layers: FrameLayerCount = 0,
        hop_seconds: PositiveFloat | None = None,
        recipe: ClassifierRecipe = DEFAULT_RECIPE,
    ) -> None:
        readout_width = width + context.input.dim if readout == "last+input" else width
        sizes = [readout_width, *dense]
        super().__init__(context, recipe, sizes[-1])
        self.readout = readout
        self.dense = dense_stack(sizes, dropout, norm) if dense else dropping(sizes[0], dropout, norm)
        self.frames = FrameLayers(context.input, [width] * frame_layers, norm, hop_seconds)
        self.lstm = nn.LSTM(self.frames.spec.dim, width, layers, batch_first=True)
        start_recurrent_layers(self)

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        """The readout, through the dense layers."""
        frames = self.frames(steps)
        outputs, _ = self.lstm(frames.values)
        if self.readout == "mean":
            return self.dense(frames.with_values(outputs).mean()), {}
        return self.dense(torch.cat([last_step(outputs, frames.lengths), steps.mean()], dim=1)), {}
