"""What all language classifiers share: input scaling, heads, the loss and the removal of the prior."""

import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Data, Examples, Loss, Network, Recipe, Share, Spec
from lid.stages.networks.heads import DurationHeads
from lid.stages.networks.layers import Standardise

SCALING_ITEMS = 300


class ClassifierRecipe(Recipe):
    """``head_boundary`` in seconds gives any network a short and a long head."""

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
        return super().specs | self.extras

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        """The input of the heads (batch, width), and any outputs besides the scores."""
        raise NotImplementedError

    def start(self, data: Data) -> None:
        self.standardise.measure([examples.inputs[0] for examples in data.batches(SCALING_ITEMS)])
        if not self.recipe.balanced:
            names = list(data.column("language"))
            self.log_prior = self.log_prior.new_tensor(
                [names.count(name) / len(names) for name in self.columns]
            ).log()

    def forward(self, steps: Batch) -> dict[str, Batch]:
        hidden, extras = self.embed(self.standardise(steps))
        scores = self.heads.route(self.heads.every(hidden), steps.seconds).log_softmax(1) - self.log_prior
        return {MAIN: steps.with_vectors(scores), "embedding": steps.with_vectors(hidden)} | extras

    def loss(self, examples: Examples) -> Loss:
        steps = examples.inputs[0]
        return self.head_loss(self.embed(self.standardise(steps))[0], steps.seconds, examples.labels)

    def head_loss(self, hidden: Tensor, seconds: Tensor, labels: Tensor) -> Loss:
        logits = self.heads.every(hidden)
        targets = labels[:, None].expand(logits.shape[:2])
        losses = F.cross_entropy(
            logits.mT, targets, reduction="none", label_smoothing=self.recipe.label_smoothing
        )
        correct = self.heads.route(logits, seconds).argmax(1) == labels
        return Loss(
            (losses * self.heads.shares(seconds)).sum(1).mean(),
            torch.ones_like(seconds).sum(),
            {"accuracy": correct.sum()},
        )

    def finish(self, data: Data) -> None:
        if self.recipe.head_boundary:
            dev = [
                (
                    self.heads.every(self.embed(self.standardise(e.inputs[0]))[0]),
                    e.inputs[0].seconds,
                    e.labels,
                )
                for e in data.dev.batches()
            ]
            logits, seconds, labels = map(torch.cat, zip(*dev))
            self.notes["head_switch_seconds"] = self.heads.choose_switch(logits, seconds, labels)
