"""Feed-forward classifiers of vectors, of single windows, and of frames pooled by attention."""

from dataclasses import replace

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Examples, Loss, Share, Spec
from lid.stages.networks.classifier import DEFAULT_RECIPE, Classifier, ClassifierRecipe
from lid.stages.networks.layers import Attention, TimeDelay, dense_stack


class FeedForward(Classifier):
    """Classifies each step on its own: a vector (LEAP 3.3.2), or every window of a sequence (LEAP 4.2)."""

    def __init__(
        self,
        context: Context,
        *,
        hidden: tuple[PositiveInt, ...] = (512, 512),
        dropout: Share = 0.3,
        recipe: ClassifierRecipe = DEFAULT_RECIPE,
    ) -> None:
        sizes = [context.input.dim, *hidden]
        super().__init__(context, recipe, sizes[-1])
        self.dense = dense_stack(sizes, dropout)

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(len(self.columns), self.context.input.rate)}

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        return self.dense(steps.vectors), {}

    def forward(self, steps: Batch) -> dict[str, Batch]:
        values = steps.values.new_zeros(*steps.mask.shape, len(self.columns), dtype=torch.float32)
        values[steps.mask] = super().forward(_one_by_one(steps))[MAIN].vectors
        return {MAIN: steps.with_values(values)}

    def loss(self, examples: Examples) -> Loss:
        steps = examples.inputs[0]
        labels = examples.labels.repeat_interleave(steps.lengths)
        return super().loss(replace(examples, inputs=(_one_by_one(steps),), labels=labels))


class TransferDnn(Classifier):
    """A shared layer feeds a cluster output and, through a second layer, the languages (LEAP 3.3.3).

    The loss is ``(1 - cluster_weight)`` times that of the languages plus ``cluster_weight`` times that of the
    clusters. A language with no cluster in the manifest is a cluster of its own.
    """

    def __init__(
        self,
        context: Context,
        *,
        hidden: tuple[PositiveInt, PositiveInt] = (512, 512),
        dropout: Share = 0.3,
        cluster_weight: Share = 0.5,
        recipe: ClassifierRecipe = DEFAULT_RECIPE,
    ) -> None:
        super().__init__(context, recipe, hidden[1])
        clusters = sorted(set(context.clusters))
        self.cluster_of, self.cluster_weight = (
            [clusters.index(name) for name in context.clusters],
            cluster_weight,
        )
        self.shared, self.specific = (
            dense_stack([context.input.dim, hidden[0]], dropout),
            dense_stack([*hidden], dropout),
        )
        self.cluster_head = nn.Linear(hidden[0], len(clusters))

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        return self.specific(self.shared(steps.vectors)), {}

    def loss(self, examples: Examples) -> Loss:
        vectors, labels = self.standardise(examples.inputs[0]), examples.labels
        shared = self.shared(vectors.vectors)
        loss = self.head_loss(self.specific(shared), vectors.seconds, labels)
        clusters = labels.new_tensor(self.cluster_of)[labels]
        cluster_loss = F.cross_entropy(
            self.cluster_head(shared).float(), clusters, label_smoothing=self.recipe.label_smoothing
        )
        return replace(loss, value=torch.lerp(loss.value, cluster_loss, self.cluster_weight))


class DnnAttention(Classifier):
    """Dense layers on frames spliced with ``splice`` neighbours a side, pooled by attention (REL IV-E)."""

    def __init__(
        self,
        context: Context,
        *,
        width: PositiveInt = 128,
        layers: PositiveInt = 3,
        splice: PositiveInt = 2,
        attention: PositiveInt = 64,
        dropout: Share = 0.2,
        recipe: ClassifierRecipe = DEFAULT_RECIPE,
    ) -> None:
        super().__init__(context, recipe, width)
        first = TimeDelay(context.input.dim, width, tuple(range(-splice, splice + 1)))
        self.layers = nn.Sequential(first, *(TimeDelay(width, width, (0,)) for _ in range(layers - 1)))
        self.attention, self.dropout = Attention(width, attention), nn.Dropout(dropout)
        self.extras["attention"] = Spec(1, context.input.rate)

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        pooled, weights = self.attention(self.layers(steps))
        return self.dropout(pooled), {"attention": weights}


def _one_by_one(steps: Batch) -> Batch:
    """Every real step as an item of its own."""
    values, times = steps.values[steps.mask][:, None], steps.times[steps.mask][:, None]
    seconds = steps.seconds.repeat_interleave(steps.lengths)
    return Batch(values, torch.ones_like(seconds, dtype=torch.long), times, seconds)
