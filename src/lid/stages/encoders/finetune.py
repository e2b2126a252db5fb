"""Fine-tuning: an encoder's upper layers are trained on the cached frames of its frozen lower ones."""

import math
from copy import deepcopy

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from lid.augment.features import random_runs
from lid.core.batch import Batch
from lid.core.stage import Context, Data, Share
from lid.numerics.moments import Moments
from lid.numerics.optimise import cross_entropy
from lid.stages.backends.gaussian import gaussian_weights
from lid.stages.encoders.changes import Changes
from lid.stages.encoders.families import empty_layers
from lid.stages.encoders.pooling import AttentiveStatistics, EmbeddingClassifier, PooledRecipe
from lid.stages.encoders.whisper_layers import whisper_layers
from lid.stages.frontends.frozen_encoder import MAX_SECONDS, FrozenEncoder
from lid.stages.networks.layers import Standardise
from lid.stages.whisper.encoder import Whisper
from lid.support import hub
from lid.support.devices import CPU
from lid.support.errors import LidError

_SCALING_ITEMS = 32
_PROBE_ITEMS = 10_000
_SCALES = [2 ** (quarter / 4) for quarter in range(-48, 5)]
_DEFAULT_RECIPE = PooledRecipe()


class Finetune(EmbeddingClassifier):
    """The layers above those of the encoder that it uses, attentive statistics pooling, and a linear head.

    Takes that encoder's frames and the speech decisions. The layers hear every frame, and the speech is
    pooled. Also gives the ``embedding`` and each frame's ``attention``.

    The head starts as a shrinkage LDA on the untuned layers, so that the first steps do not undo the encoder
    to suit a random head ("Fine-Tuning can Distort Pretrained Features", Kumar et al.). If training
    does not beat that probe on dev, the probe is kept.

    Settings:
        layers: How many layers are trained. Any above them are dropped; null is all up to the top.
        rank: Of LoRA's change to each linear layer. Null trains the layers whole.
        pace: The encoder's learning rate as a share of the recipe's, which is that of the pooling and head.
        attention: Units in the attention of the pooling.
        dropout: Share of the embedding that is replaced by the batch's mean in training.
        shrinkage: Of the LDA that the head starts as.
        recipe: How it is trained.
    """

    def __init__(
        self,
        context: Context,
        *,
        layers: PositiveInt | None = None,
        rank: PositiveInt | None = 16,
        pace: PositiveFloat = 1.0,
        attention: PositiveInt = 64,
        dropout: Share = 0.1,
        shrinkage: Share = 0.5,
        recipe: PooledRecipe = _DEFAULT_RECIPE,
    ) -> None:
        width = context.input.dim
        super().__init__(context, recipe, 2 * width)
        self.shrinkage = shrinkage
        self.numbers = self._trained_numbers(layers)
        self.changes = Changes(self._pretrained(empty=True), rank, pace)
        self.standardise = Standardise(width, recipe.jitter)
        self.pooling = AttentiveStatistics(width, attention)
        self.dropout = nn.Dropout(dropout)
        self.head = nn.Linear(2 * width, len(context.languages))
        # In a plain dict, so that the pretrained weights stay out of the checkpoint and the optimiser.
        self._tuned: dict[torch.device, nn.ModuleList] = {}
        self._untuned: dict[str, Tensor] = {}  # the state before the first step, while it is fitted
        self._untuned_loss = math.inf

    @property
    def encoder(self) -> FrozenEncoder:
        """The frozen stage below."""
        for stage in self.context.parents:
            if isinstance(stage, FrozenEncoder):
                return stage
        raise LidError("system=finetune trains a pretrained encoder: use frontend=whisper or frontend=hub.")

    @property
    def replayable(self) -> bool:
        """Longer clips are divided by their lengths. Padding may make a crop half as long again."""
        return 1.5 * max(self.recipe.crop_seconds or [MAX_SECONDS]) <= MAX_SECONDS

    def tuned_layers(self, device: torch.device) -> nn.ModuleList:
        """The pretrained layers with this stage's changes. They are read when first used."""
        if device not in self._tuned:
            layers = self._pretrained(empty=False).to(device).eval().requires_grad_(False)
            self.changes.attach(layers)
            self._tuned = {device: layers}
        return self._tuned[device]

    def encode(self, frames: Batch) -> Batch:
        """The top layer's frames. As below, more than 30 s is encoded in equal chunks."""
        most = self.context.input.steps(MAX_SECONDS)
        if frames.values.shape[1] <= most:
            return frames.with_values(self.through_layers(frames.values, frames.mask))
        items = []
        for values, length in zip(frames.values, frames.lengths.tolist()):
            chunks = values[:length].chunk(-(-length // most))
            encoded = torch.cat([self.through_layers(chunk[None], None)[0] for chunk in chunks])
            items.append(F.pad(encoded, (0, 0, 0, len(values) - length)))
        return frames.with_values(torch.stack(items))

    def through_layers(self, hidden: Tensor, mask: Tensor | None) -> Tensor:
        """(batch, frames, width) to the same shape; ``mask`` (batch, frames) is true on real frames."""
        hidden = hidden.float()
        for layer in self.tuned_layers(hidden.device):
            hidden = layer(hidden, mask)
        return hidden

    def embed(self, *inputs: Batch) -> tuple[Tensor, Tensor]:
        """Takes the frozen frames and the speech decisions."""
        frames, speech = inputs
        if self.training and self.recipe.time_mask:
            hidden = random_runs(frames.lengths, frames.values.shape[1], self.recipe.time_mask)
            frames = frames.select(~hidden, trim=False)
        return self.pool(self.encode(frames), speech)

    def pool(self, encoded: Batch, speech: Batch) -> tuple[Tensor, Tensor]:
        """The embedding of the top layer's frames of speech, and each frame's weight in it."""
        spoken = (speech.at(encoded.times)[..., 0] > 0.5) & encoded.mask
        # A crop may fall in a pause, and something must be pooled.
        counted = spoken | (encoded.mask & ~spoken.any(1, keepdim=True))
        return self.pooling(self.standardise(encoded).values, counted)

    def logits(self, embeddings: Tensor, labels: Tensor | None = None) -> Tensor:
        """A linear head, which needs no labels."""
        if self.training:
            # The deviations are far from zero and vary little, so dropping to zero would drown what they say.
            centre = embeddings.detach().mean(0)
            embeddings = centre + self.dropout(embeddings - centre)
        return self.head(embeddings).float()

    def start(self, data: Data) -> None:
        """Fit the head as a probe of the untuned layers."""
        super().start(data)
        self.standardise.measure([self.encode(batch.inputs[0]) for batch in data.batches(_SCALING_ITEMS)])
        moments = Moments(self._embedded(data), len(self.columns))
        weight, bias = (part.float() for part in gaussian_weights(moments, self.shrinkage))
        # An LDA with more features than clips is far too sure, and would leave no gradient.
        embeddings, labels = map(torch.cat, zip(*self._embedded(data.dev)))
        logits = embeddings @ weight + bias
        self._untuned_loss, scale = _best_scaled_loss(logits, labels)
        self.head.weight.copy_(scale * weight.T)
        self.head.bias.copy_(scale * bias + self.log_prior.cpu())
        self._untuned = {name: part.to(CPU, copy=True) for name, part in self.state_dict().items()}
        self.notes["untuned_dev_accuracy"] = round(float((logits.argmax(1) == labels).float().mean()), 4)

    def finish(self, data: Data) -> None:
        """Go back to the probe that training started from, if that does better on dev."""
        embeddings, labels = map(torch.cat, zip(*self._embedded(data.dev)))
        scores = self.logits(embeddings.to(self.log_prior.device)) - self.log_prior
        tuned_loss, _ = _best_scaled_loss(scores.cpu(), labels)
        self.notes["dev_cross_entropy_untuned_and_tuned"] = [
            round(self._untuned_loss, 4),
            round(tuned_loss, 4),
        ]
        if self._untuned_loss < tuned_loss:
            self.load_state_dict(self._untuned)
            self.notes["kept"] = "the untuned layers, since training did not help on dev"
        self._untuned = {}

    def _embedded(self, data: Data) -> list[tuple[Tensor, Tensor]]:
        """Embeddings and labels. They are on the CPU, since the LDA needs float64."""
        return [
            (self.embed(*batch.inputs)[0].cpu(), batch.labels.cpu()) for batch in data.batches(_PROBE_ITEMS)
        ]

    def _trained_numbers(self, count: int | None) -> range:
        """The layers to train, from 0."""
        encoder = self.encoder
        depth = encoder.depth
        frozen = encoder.layers[-1]
        if len(encoder.layers) > 1 or frozen + (count or 1) > depth:
            raise LidError(
                f"{encoder.model} has {depth} layers, and frontend.layers={encoder.layers} does not leave "
                f"{count or 'any'} to train. Name the one last frozen layer, as in frontend.layers=[1]."
            )
        return range(frozen, frozen + count if count else depth)

    def _pretrained(self, empty: bool) -> nn.ModuleList:
        encoder = self.encoder
        if isinstance(encoder, Whisper):
            return whisper_layers(hub.model_folder(encoder.model, encoder.revision), self.numbers, empty)
        layers = empty_layers(encoder.config) if empty else encoder.loaded(CPU).layers
        # Copied one by one, so that none shares a part with another or with the frozen stage.
        return nn.ModuleList(deepcopy(layers[number]) for number in self.numbers)


def _best_scaled_loss(scores: Tensor, labels: Tensor) -> tuple[float, float]:
    """The least cross-entropy that any scale gives ``scores`` (items, languages), and that scale."""
    return min((float(cross_entropy(scale * scores, labels)), scale) for scale in _SCALES)
