"""LSTM classifiers over frames or over 1 s vectors."""

from copy import deepcopy
from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from lid.core.batch import Batch
from lid.core.stage import Context, Data, Share, Spec
from lid.stages.networks.classifier import DEFAULT_RECIPE, Classifier, ClassifierRecipe
from lid.stages.networks.layers import Attention, Bidirectional, dense_stack, last_step
from lid.stages.networks.tdnn import SegmentXVectors, XVector


class AttentionBlstm(Classifier):
    """A BLSTM, attention over its outputs, and a dense layer (REL III-B)."""

    def __init__(
        self,
        context: Context,
        *,
        width: PositiveInt = 64,
        layers: PositiveInt = 2,
        attention: PositiveInt = 64,
        dense: PositiveInt = 128,
        dropout: Share = 0.2,
        recipe: ClassifierRecipe = DEFAULT_RECIPE,
    ) -> None:
        super().__init__(context, recipe, dense)
        self.blstm = Bidirectional(nn.LSTM, context.input.dim, width, layers)
        self.attention, self.dense = Attention(2 * width, attention), dense_stack([2 * width, dense], dropout)
        self.extras["attention"] = Spec(1, context.input.rate)

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        pooled, weights = self.attention(self.blstm(steps))
        return self.dense(pooled), {"attention": weights}


class XVectorBlstm(Classifier):
    """TDNN and BLSTM trained jointly (REL VI-B), starting from copies of the fitted stages that it uses."""

    def __init__(self, context: Context, *, recipe: ClassifierRecipe = DEFAULT_RECIPE) -> None:
        blstm, segments = context.parent(AttentionBlstm), context.parent(SegmentXVectors)
        super().__init__(context, recipe, blstm.specs["embedding"].dim)
        self.windows = segments.windows
        self.extractor = deepcopy(context.parent(XVector).extractor)
        self.scale_segments, self.blstm, self.attention, self.dense = (
            deepcopy(part) for part in (blstm.standardise, blstm.blstm, blstm.attention, blstm.dense)
        )
        self.extras |= {"attention": blstm.specs["attention"], "segments": blstm.context.input}

    def start(self, data: Data) -> None:
        super().start(data)
        self.standardise.load_state_dict(self.context.parent(XVector).standardise.state_dict())
        for head in self.heads.heads:
            head.load_state_dict(self.context.parent(AttentionBlstm).heads.heads[0].state_dict())

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        segments = self.extractor(steps, self.windows)
        pooled, weights = self.attention(self.blstm(self.scale_segments(segments)))
        return self.dense(pooled), {"attention": weights, "segments": segments}


class Lstm(Classifier):
    """A one-way LSTM, read out as the ``mean`` of its outputs (REL IV-E), or as its last output joined to
    the mean of its inputs (LEAP 4.3)."""

    def __init__(
        self,
        context: Context,
        *,
        width: PositiveInt = 96,
        layers: PositiveInt = 2,
        readout: Literal["mean", "last+input"] = "mean",
        dense: tuple[PositiveInt, ...] = (),
        dropout: Share = 0.25,
        recipe: ClassifierRecipe = DEFAULT_RECIPE,
    ) -> None:
        sizes = [width + (context.input.dim if readout == "last+input" else 0), *dense]
        super().__init__(context, recipe, sizes[-1])
        self.readout, self.dense = readout, dense_stack(sizes, dropout) if dense else nn.Dropout(dropout)
        self.lstm = nn.LSTM(context.input.dim, width, layers, batch_first=True)

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        outputs = self.lstm(steps.values)[0]
        if self.readout == "mean":
            return self.dense(steps.with_values(outputs).mean()), {}
        return self.dense(torch.cat([last_step(outputs, steps.lengths), steps.mean()], dim=1)), {}
