"""What all language classifiers share: input scaling, heads, the loss and the removal of the prior."""

import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor
from torch.nn import functional as F

from lid.augment.features import AugmentedRecipe, augmented
from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Data, Examples, Loss, Network, Share, Spec
from lid.stages.networks.heads import DurationHeads
from lid.stages.networks.layers import Standardise

SCALING_ITEMS = 300


class ClassifierRecipe(AugmentedRecipe):
    """A ``Recipe`` with what only classifiers have.

    Settings:
        label_smoothing: Share of each target that is spread over all languages.
        jitter: Deviation of a random offset to all of a clip's standardised input, in training.
        noise: Deviation of random noise on each step of that input, in training.
        head_boundary: Seconds. It gives any network one head for shorter clips and one for longer.
    """

    label_smoothing: Share = 0.1
    jitter: NonNegativeFloat = 0.0
    noise: NonNegativeFloat = 0.0
    head_boundary: PositiveFloat | None = None


DEFAULT_RECIPE = ClassifierRecipe()


class Classifier(Network):
    """Subclasses ``embed`` a standardised input as one vector of ``width`` an item."""

    recipe: ClassifierRecipe
    log_prior: Tensor

    def __init__(self, context: Context, recipe: ClassifierRecipe, width: int) -> None:
        super().__init__(context)
        self.recipe = recipe
        self.standardise = Standardise(context.input.dim, recipe.jitter, recipe.noise)
        self.heads = DurationHeads(width, len(context.languages), recipe.head_boundary)
        self.register_buffer("log_prior", torch.zeros(len(context.languages)))
        self.extras: dict[str, Spec] = {"embedding": Spec(width)}

    @property
    def specs(self) -> dict[str, Spec]:
        """The scores, and the ``extras`` that a subclass declares."""
        return super().specs | self.extras

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        """The input of the heads (batch, width), and any outputs besides the scores."""
        raise NotImplementedError

    def start(self, data: Data) -> None:
        """Measure the input's scale, and the prior that unbalanced training will teach."""
        self.standardise.measure([examples.inputs[0] for examples in data.batches(SCALING_ITEMS)])
        if not self.recipe.balanced:
            names = list(data.column("language"))
            shares = [names.count(name) / len(names) for name in self.columns]
            self.log_prior = self.log_prior.new_tensor(shares).log()

    def forward(self, steps: Batch) -> dict[str, Batch]:
        """The scores, the ``embedding``, and whatever else ``embed`` gives."""
        hidden, extras = self.embed(self.standardise(steps))
        return self.outputs(hidden, steps) | extras

    def outputs(self, hidden: Tensor, steps: Batch) -> dict[str, Batch]:
        """The scores and the ``embedding`` of ``steps``, from the input of the heads (batch, width)."""
        logits = self.heads.route(self.heads.every(hidden), steps.seconds)
        scores = logits.log_softmax(1) - self.log_prior
        return {MAIN: steps.with_vectors(scores), "embedding": steps.with_vectors(hidden)}

    def loss(self, examples: Examples) -> Loss:
        """The cross-entropy of the languages."""
        steps = self.standardise(examples.inputs[0])
        if self.training:
            steps = augmented(steps, self.context.input, self.recipe)
        hidden, _ = self.embed(steps)
        return self.head_loss(hidden, steps.seconds, examples.labels)

    def head_loss(self, hidden: Tensor, seconds: Tensor, labels: Tensor) -> Loss:
        """The heads' cross-entropy on ``hidden`` (batch, width), each head by its share of each clip."""
        logits = self.heads.every(hidden)
        targets = labels[:, None].expand(logits.shape[:2])
        smoothing = self.recipe.label_smoothing
        by_head = F.cross_entropy(logits.mT, targets, reduction="none", label_smoothing=smoothing)
        by_clip = (by_head * self.heads.shares(seconds)).sum(1)
        routed = self.heads.route(logits, seconds)
        correct = routed.argmax(1) == labels
        return Loss(
            by_clip.mean(), torch.ones_like(seconds).sum(), {"accuracy": correct.sum()}, routed, labels
        )

    def finish(self, data: Data) -> None:
        """With two heads, choose on dev the duration at which they take turns."""
        if not self.recipe.head_boundary:
            return
        dev = []
        for examples in data.dev.batches():
            steps = examples.inputs[0]
            hidden, _ = self.embed(self.standardise(steps))
            dev.append((self.heads.every(hidden), steps.seconds, examples.labels))
        logits, seconds, labels = map(torch.cat, zip(*dev))
        self.notes["head_switch_seconds"] = self.heads.choose_switch(logits, seconds, labels)
