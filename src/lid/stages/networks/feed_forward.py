"""Feed-forward classifiers of vectors, of single windows, and of frames pooled by attention."""

from dataclasses import replace

import torch
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Examples, Loss, Share, Spec
from lid.stages.networks.classifier import DEFAULT_RECIPE, Classifier, ClassifierRecipe
from lid.stages.networks.layers import TimeDelay, dense_stack, dropping
from lid.stages.networks.normalisation import Norm
from lid.stages.networks.pooled import PooledClassifier, PoolingKind, pooled_width


class FeedForward(Classifier):
    """Classifies each step on its own: a vector (LEAP 3.3.2), or every window of a sequence (LEAP 4.2).

    Settings:
        hidden: Units of each hidden layer.
        dropout: Share of the units dropped in training.
        recipe: How the network is trained: epochs, learning rate, crops and so on.
    """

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
        """Scores at the rate of the input."""
        return {MAIN: Spec(len(self.columns), self.context.input.rate)}

    @property
    def replayable(self) -> bool:
        """How many steps a padded batch has is known only on the device."""
        return not self.context.input.rate or self.recipe.has_even_crops

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        """The last hidden layer, for a batch of vectors."""
        return self.dense(steps.vectors), {}

    def forward(self, steps: Batch) -> dict[str, Batch]:
        """(batch, steps, features) to (batch, steps, languages)."""
        values = steps.values.new_zeros(*steps.mask.shape, len(self.columns), dtype=torch.float32)
        values[steps.mask] = super().forward(_one_by_one(steps))[MAIN].vectors
        return {MAIN: steps.with_values(values)}

    def loss(self, examples: Examples) -> Loss:
        """Each step has the label of its clip."""
        steps = examples.inputs[0]
        if not self.context.input.rate:
            return super().loss(examples)
        labels = _real(steps, examples.labels[:, None].expand(steps.times.shape))
        return super().loss(replace(examples, inputs=(_one_by_one(steps),), labels=labels))


class TransferDnn(Classifier):
    """A shared layer feeds a cluster output and, through a second layer, the languages (LEAP 3.3.3).

    A language with no cluster in the manifest is a cluster of its own.

    Settings:
        hidden: Units of the shared layer and of the languages' own.
        dropout: Share of the units dropped in training.
        cluster_weight: The clusters' share of the loss. The languages have the rest.
        recipe: How the network is trained: epochs, learning rate, crops and so on.
    """

    cluster_of: Tensor  # (languages,)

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
        cluster_of = torch.tensor([clusters.index(name) for name in context.clusters], device="cpu")
        self.register_buffer("cluster_of", cluster_of, persistent=False)
        self.cluster_weight = cluster_weight
        self.shared = dense_stack([context.input.dim, hidden[0]], dropout)
        self.specific = dense_stack([*hidden], dropout)
        self.cluster_head = nn.Linear(hidden[0], len(clusters))

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        """The languages' own layer."""
        return self.specific(self.shared(steps.vectors)), {}

    def loss(self, examples: Examples) -> Loss:
        """The convex sum of the two cross-entropies."""
        inputs = self.standardise(examples.inputs[0])
        shared = self.shared(inputs.vectors)
        loss = self.head_loss(self.specific(shared), inputs.seconds, examples.labels)
        clusters = self.cluster_of[examples.labels]
        cluster_logits = self.cluster_head(shared).float()
        cluster_loss = F.cross_entropy(cluster_logits, clusters, label_smoothing=self.recipe.label_smoothing)
        return replace(loss, value=torch.lerp(loss.value, cluster_loss, self.cluster_weight))


class DnnAttention(PooledClassifier):
    """Dense layers on spliced frames, pooled by attention (REL IV-E).

    Settings:
        width: Units of a layer.
        layers: Dense layers before the pooling.
        splice: Neighbours on each side of a frame that the first layer sees.
        pooling: ``attention``, or as its controls the plain ``mean``, or ``stats`` (mean and deviation).
        attention: Units of the layer that scores each frame.
        dropout: Share of the pooled units dropped in training.
        norm: Batch normalisation after each layer and the pooling, or layer normalisation after each layer.
        hop_seconds: Time between the frames that are scored. Null keeps every frame of the input.
        recipe: How the network is trained: epochs, learning rate, crops and so on.
    """

    def __init__(
        self,
        context: Context,
        *,
        width: PositiveInt = 128,
        layers: PositiveInt = 3,
        splice: NonNegativeInt = 2,
        pooling: PoolingKind = "attention",
        attention: PositiveInt = 64,
        dropout: Share = 0.2,
        norm: Norm = "batch",
        hop_seconds: PositiveFloat | None = None,
        recipe: ClassifierRecipe = DEFAULT_RECIPE,
    ) -> None:
        super().__init__(context, recipe, pooled_width(pooling, width))
        stride = context.input.steps(hop_seconds) if hop_seconds else 1
        first = TimeDelay(context.input.dim, width, tuple(range(-splice, splice + 1)), norm, stride)
        self.layers = nn.Sequential(first, *(TimeDelay(width, width, (0,), norm) for _ in range(layers - 1)))
        self.dense = dropping(pooled_width(pooling, width), dropout, norm)
        self.pool_by(pooling, Spec(width, context.input.rate / stride), attention)

    def states(self, steps: Batch) -> tuple[Batch, dict[str, Batch]]:
        """One state a frame."""
        return self.layers(steps), {}


def _one_by_one(steps: Batch) -> Batch:
    """Every real step as an item of its own."""
    seconds = _real(steps, steps.seconds[:, None].expand(steps.times.shape))
    lengths = torch.ones_like(seconds, dtype=torch.long)
    return Batch(_real(steps, steps.values)[:, None], lengths, _real(steps, steps.times)[:, None], seconds)


def _real(steps: Batch, by_step: Tensor) -> Tensor:
    """(batch, steps, ...) to (real steps, ...)."""
    return by_step.flatten(0, 1) if steps.even else by_step[steps.mask]
