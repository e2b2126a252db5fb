"""What the fine-tuned encoder and ECAPA-TDNN share: attentive statistics pooling, and how they are scored."""

import torch
from pydantic import NonNegativeFloat
from torch import Tensor, nn
from torch.nn import functional as F

from lid.augment.features import AugmentedRecipe
from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Data, Examples, Loss, Network, Share, Spec
from lid.stages.networks.layers import convolved
from lid.stages.networks.normalisation import even_moments, mean_and_deviation, softmax_moments

_VARIANCE_FLOOR = 1e-5  # the root has no gradient at 0, which one frame would give


def weighted_statistics(values: Tensor, weights: Tensor) -> Tensor:
    """(batch, 2 * features): the mean and deviation of (batch, frames, features). Weights sum to 1."""
    mean = (weights * values).sum(1)
    variance = (weights * (values - mean[:, None]).square()).sum(1)
    return torch.cat([mean, variance.clamp(min=_VARIANCE_FLOOR).sqrt()], dim=1)


class AttentiveStatistics(nn.Module):
    """A mean and deviation under weights of each channel's own (Desplanques et al., 3.1).

    ``e = V tanh(W h + U [μ σ] + b)`` and ``α = softmax over time of e``, where μ and σ are the plain
    statistics of the clip. ``V`` starts at zero, so pooling starts as those.
    """

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.local = nn.Linear(features, width)
        self.whole = nn.Linear(2 * features, width, bias=False)
        self.score = nn.Linear(width, features, bias=False)
        nn.init.zeros_(self.score.weight)

    def forward(self, values: Tensor, counted: Tensor | None) -> tuple[Tensor, Tensor]:
        """Pools the frames of (batch, frames, features) that are ``counted`` (batch, frames), or else all.

        Gives (batch, 2 * features), and the weights averaged over the channels (batch, frames, 1).
        """
        if counted is None:
            return self._of_even_crops(values)
        values = values.float()
        counted = counted[..., None]
        plain = weighted_statistics(values, counted / counted.sum(1, keepdim=True))
        logits = self.score((self.local(values) + self.whole(plain)[:, None]).tanh()).float()
        weights = logits.masked_fill(~counted, -torch.inf).softmax(1)
        return weighted_statistics(values, weights), weights.mean(2, keepdim=True)

    def _of_even_crops(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The same in fewer passes over the frames, which stay in their own precision."""
        plain = mean_and_deviation(*even_moments(values))
        logits = convolved((convolved(values, self.local) + self.whole(plain)[:, None]).tanh(), self.score)
        mean, mean_square, weights = softmax_moments(values, logits)
        return mean_and_deviation(mean, mean_square), weights.mean(2, keepdim=True)


class PooledRecipe(AugmentedRecipe):
    """How a pooled classifier is trained.

    Settings:
        label_smoothing: The share of each target that is spread over all the languages.
        time_mask: The largest share of a training clip that is hidden, in one run of frames.
        jitter: The deviation of a random vector that shifts all of a training clip's standardised frames.
    """

    label_smoothing: Share = 0.0
    time_mask: Share = 0.0
    jitter: NonNegativeFloat = 0.0


class EmbeddingClassifier(Network):
    """Subclasses ``embed`` their inputs as one vector an item, and give its ``logits``.

    The dev loss is the expected error, one minus the probability of the true language. Calibration follows,
    so an epoch should not lose for being too sure, as it would by cross-entropy.
    """

    recipe: PooledRecipe
    log_prior: Tensor

    def __init__(self, context: Context, recipe: PooledRecipe, dim: int) -> None:
        super().__init__(context)
        self.recipe = recipe
        self.dim = dim
        self.register_buffer("log_prior", torch.zeros(len(context.languages)))

    @property
    def specs(self) -> dict[str, Spec]:
        return super().specs | {"embedding": Spec(self.dim), "attention": Spec(1, self.context.input.rate)}

    def embed(self, *inputs: Batch) -> tuple[Tensor, Tensor]:
        """The embedding (batch, dim), and each frame's weight in it (batch, frames, 1)."""
        raise NotImplementedError

    def logits(self, embeddings: Tensor, labels: Tensor | None = None) -> Tensor:
        """(batch, languages). ``labels`` are given in training only."""
        raise NotImplementedError

    def start(self, data: Data) -> None:
        if not self.recipe.balanced:
            names = list(data.column("language"))
            shares = [names.count(name) / len(names) for name in self.columns]
            self.log_prior = self.log_prior.new_tensor(shares).log()

    def forward(self, frames: Batch, *others: Batch) -> dict[str, Batch]:
        return self.outputs(frames, *self.embed(frames, *others))

    def outputs(self, frames: Batch, embeddings: Tensor, weights: Tensor) -> dict[str, Batch]:
        """The stage's outputs, from what ``embed`` gives."""
        scores = self.logits(embeddings).log_softmax(1) - self.log_prior
        return {
            MAIN: frames.with_vectors(scores),
            "embedding": frames.with_vectors(embeddings),
            "attention": frames.with_values(weights),
        }

    def loss(self, examples: Examples) -> Loss:
        labels = examples.labels
        embeddings, _ = self.embed(*examples.inputs)
        logits = self.logits(embeddings, labels if self.training else None)
        if self.training:
            value = F.cross_entropy(logits, labels, label_smoothing=self.recipe.label_smoothing)
        else:
            value = 1 - logits.softmax(1).gather(1, labels[:, None]).mean()
        correct = logits.argmax(1) == labels
        return Loss(value, torch.ones_like(logits[:, 0]).sum(), {"accuracy": correct.sum()}, logits, labels)
