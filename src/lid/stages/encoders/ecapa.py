"""ECAPA-TDNN (Desplanques, Thienpondt and Demuynck), with the additive angular margin of Deng et al.

Frames are (batch, frames, channels) throughout. Padding is kept at zero, which is what a convolution sees
past the end of a clip that is alone, so no score depends on the batch. A ``mask`` (batch, frames) is true on
real frames, and None for even crops, which have no others.
"""

import math
from typing import Annotated

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from lid.augment.features import augmented, random_runs
from lid.core.batch import Batch
from lid.core.stage import Context, Data, Share, Spec
from lid.stages.encoders.pooling import AttentiveStatistics, EmbeddingClassifier, PooledRecipe
from lid.stages.networks.classifier import SCALING_ITEMS
from lid.stages.networks.layers import Standardise, convolved, every
from lid.stages.networks.normalisation import BatchNorm
from lid.support.errors import LidError

_DILATIONS = (2, 3, 4)
_SINE_FLOOR = 1e-7  # of its square, whose root has no gradient at 0
_DEFAULT_RECIPE = PooledRecipe()


class Convolution(nn.Module):
    """Conv1D, ReLU and batch normalisation. The ``mask`` is that of its output."""

    def __init__(
        self, inputs: int, outputs: int, kernel: int = 1, dilation: int = 1, stride: int = 1
    ) -> None:
        super().__init__()
        self.offsets = range(0, kernel * dilation, dilation)
        self.stride = stride
        self.linear = nn.Linear(kernel * inputs, outputs)
        self.norm = BatchNorm(outputs)

    def forward(self, values: Tensor, mask: Tensor | None) -> Tensor:
        reach = self.offsets[-1] // 2
        if mask is None:
            return self.norm(
                convolved(values, self.linear, self.offsets.step, self.stride, reach, rectified=True)
            )
        if reach:
            frames = values.shape[1]
            padded = F.pad(values, (0, 0, reach, reach))
            values = torch.cat([padded[:, at : at + frames : self.stride] for at in self.offsets], dim=2)
        return self.norm(self.linear(values).relu(), mask)


class SeRes2Block(nn.Module):
    """The paper's figure 1, without its skip: a Res2Net convolution between two dense layers, then a gate."""

    def __init__(self, channels: int, groups: int, dilation: int, bottleneck: int) -> None:
        super().__init__()
        size = channels // groups
        self.before = Convolution(channels, channels)
        self.steps = nn.ModuleList(Convolution(size, size, 3, dilation) for _ in range(groups - 1))
        self.after = Convolution(channels, channels)
        self.excite = nn.Sequential(
            nn.Linear(channels, bottleneck), nn.ReLU(), nn.Linear(bottleneck, channels), nn.Sigmoid()
        )

    def forward(self, values: Tensor, mask: Tensor | None) -> Tensor:
        first, *others = self.before(values, mask).chunk(len(self.steps) + 1, dim=2)
        outputs = [first]
        for number, (step, group) in enumerate(zip(self.steps, others)):
            outputs.append(step(group + outputs[-1] if number else group, mask))
        # The last one's gradient is a slice, which CUDA's batch norm takes 30 times as long over.
        if values.is_cuda:
            outputs[-1] = outputs[-1] * 1
        hidden = self.after(torch.cat(outputs, dim=2), mask)
        mean = hidden.sum(1) / (hidden.shape[1] if mask is None else mask.sum(1, keepdim=True))
        return hidden * self.excite(mean)[:, None]


def with_margin(cosines: Tensor, margin: float) -> Tensor:
    """``cos(θ + margin)``. Past π that would rise again, so from there it falls in step with ``cos θ``."""
    sines = (1 - cosines.square()).clamp(min=_SINE_FLOOR).sqrt()
    turned = cosines * math.cos(margin) - sines * math.sin(margin)
    return torch.where(cosines > -math.cos(margin), turned, cosines + math.cos(margin) - 1)


class Ecapa(EmbeddingClassifier):
    """Three SE-Res2Blocks, their outputs joined, attentive statistics pooling, and a cosine classifier.

    Also gives the ``embedding`` and each frame's ``attention``.

    Settings:
        channels: Of the blocks; the paper has 512 and 1024.
        groups: The parts into which a Res2Net convolution divides the channels.
        joined: Channels of the layer that joins the blocks' outputs.
        bottleneck: Units in the squeeze-excitation gates and in the attention.
        dim: The size of the embedding.
        dense: Units of a layer after the embedding. With one, a plain softmax replaces the cosine classifier.
        margin: Radians added in training to the angle between an embedding and its own language.
        scale: What the cosines are multiplied by, to give logits.
        feature_mask: The largest share of a training clip's features that is hidden, in one band.
        hop_seconds: Time between the frames of the blocks. Null keeps every frame of the input.
        recipe: How it is trained.
    """

    def __init__(
        self,
        context: Context,
        *,
        channels: PositiveInt = 512,
        groups: Annotated[int, Field(ge=2, le=64)] = 8,
        joined: PositiveInt = 1536,
        bottleneck: PositiveInt = 128,
        dim: PositiveInt = 192,
        dense: PositiveInt | None = None,
        margin: Share = 0.2,
        scale: PositiveFloat = 30.0,
        feature_mask: Share = 0.0,
        hop_seconds: PositiveFloat | None = None,
        recipe: PooledRecipe = _DEFAULT_RECIPE,
    ) -> None:
        super().__init__(context, recipe, dim)
        if channels % groups:
            raise LidError(f"ecapa cannot divide {channels} channels into {groups} groups. Change either.")
        if not context.input.rate:
            raise LidError("ecapa reads frames, not one vector a clip. Set its input to frames.")
        self.margin = margin
        self.scale = scale
        self.feature_mask = feature_mask
        self.standardise = Standardise(context.input.dim, recipe.jitter)
        self.stride = context.input.steps(hop_seconds) if hop_seconds else 1
        self.first = Convolution(context.input.dim, channels, kernel=5, stride=self.stride)
        self.blocks = nn.ModuleList(SeRes2Block(channels, groups, step, bottleneck) for step in _DILATIONS)
        self.join = nn.Linear(len(_DILATIONS) * channels, joined)
        self.pooling = AttentiveStatistics(joined, bottleneck)
        self.project = nn.Sequential(BatchNorm(2 * joined), nn.Linear(2 * joined, dim), BatchNorm(dim))
        self.dense = (
            nn.Sequential(
                nn.LeakyReLU(), BatchNorm(dim), nn.Linear(dim, dense), nn.LeakyReLU(), BatchNorm(dense)
            )
            if dense
            else None
        )
        self.directions = nn.Linear(dense or dim, len(context.languages), bias=bool(dense))

    @property
    def specs(self) -> dict[str, Spec]:
        return super().specs | {"attention": Spec(1, self.context.input.rate / self.stride)}

    def outputs(self, frames: Batch, embeddings: Tensor, weights: Tensor) -> dict[str, Batch]:
        return super().outputs(every(frames, self.stride), embeddings, weights)

    def start(self, data: Data) -> None:
        super().start(data)
        self.standardise.measure([examples.inputs[0] for examples in data.batches(SCALING_ITEMS)])

    def embed(self, *inputs: Batch) -> tuple[Tensor, Tensor]:
        frames = self.standardise(*inputs)
        if self.training:
            frames = self._masked(augmented(frames, self.context.input, self.recipe))
        values = frames.values if frames.even else frames.values * frames.mask[..., None]
        mask = None if frames.even else every(frames, self.stride).mask
        # Each block takes the sum of all before it, and adds that to its output (section 3.3).
        total = self.first(values, mask)
        outputs = []
        for block in self.blocks:
            outputs.append(total + block(total, mask))
            total = total + outputs[-1]
        blocks = torch.cat(outputs, dim=2)
        joined = convolved(blocks, self.join, rectified=True) if frames.even else self.join(blocks).relu()
        pooled, weights = self.pooling(joined, mask)
        return self.project(pooled), weights

    def logits(self, embeddings: Tensor, labels: Tensor | None = None) -> Tensor:
        if self.dense:
            return self.directions(self.dense(embeddings)).float()
        # A margin is lost in the rounding of half precision.
        with torch.autocast(embeddings.device.type, enabled=False):
            cosines = F.normalize(embeddings.float()) @ F.normalize(self.directions.weight).T
        if labels is not None:
            own = labels[:, None] == torch.arange(cosines.shape[1], device=labels.device)
            cosines = torch.where(own, with_margin(cosines, self.margin), cosines)
        return self.scale * cosines

    def _masked(self, frames: Batch) -> Batch:
        if not self.feature_mask:
            return frames
        features = frames.values.shape[2]
        in_features = random_runs(torch.full_like(frames.lengths, features), features, self.feature_mask)
        return frames.with_values(frames.values.masked_fill(in_features[:, None], 0))
