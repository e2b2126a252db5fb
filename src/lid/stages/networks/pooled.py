"""Classifiers that pool a sequence of states by attention, or by one of its controls."""

from typing import Literal

import torch
from torch import Tensor, nn

from lid.core.batch import Batch
from lid.core.pooling import SUMMARY, MergesPieces
from lid.core.stage import Spec
from lid.stages.networks.classifier import Classifier
from lid.stages.networks.layers import Attention, masked, softmax_mean
from lid.stages.networks.normalisation import mean_and_deviation

PoolingKind = Literal["attention", "mean", "stats"]


def pooled_width(pooling: PoolingKind, width: int) -> int:
    """The size of the vector that states of ``width`` are pooled into."""
    return 2 * width if pooling == "stats" else width


class PooledClassifier(Classifier, MergesPieces):
    """Subclasses give the ``states``, set ``dense`` for what follows the pooling, and call ``pool_by``.

    Every kind of pooling is a softmax-weighted mean; the controls have logits of zero. A piece's ``summary``
    is the log of its softmax's denominator, then that mean. Pooling the summaries in the same way gives the
    softmax over the whole recording exactly.
    """

    dense: nn.Module

    def pool_by(self, pooling: PoolingKind, states: Spec, attention: int) -> None:
        """Call it last, so that a control's other layers start from the same random weights."""
        self.pooling = pooling
        self.attention = Attention(states.dim, attention) if pooling == "attention" else None
        self.extras["attention"] = Spec(1, states.rate)
        self.extras[SUMMARY] = Spec(1 + pooled_width(pooling, states.dim))

    def states(self, steps: Batch) -> tuple[Batch, dict[str, Batch]]:
        """The sequence to pool, and any further outputs."""
        raise NotImplementedError

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        """Also gives the weights as ``attention``; a control's are even."""
        states, extras = self.states(steps)
        if self.attention is None:
            logits = torch.zeros_like(states.values[..., :1], dtype=torch.float32)
        else:
            logits = self.attention.logits(states)
        if self.pooling == "stats":
            values = states.values.float()
            states = states.with_values(torch.cat([values, values.square()], dim=2))
        mean, weights = softmax_mean(states, logits)
        summary = torch.cat([masked(logits, states).logsumexp(1), mean], dim=1)
        return self._hidden(mean), extras | {"attention": weights, SUMMARY: states.with_vectors(summary)}

    def merge(self, summaries: Batch) -> dict[str, Batch]:
        """The scores and ``embedding`` with one softmax over all pieces."""
        logits, means = summaries.values.tensor_split([1], dim=2)
        mean, _ = softmax_mean(summaries.with_values(means), logits)
        return self.outputs(self._hidden(mean), summaries)

    def _hidden(self, mean: Tensor) -> Tensor:
        return self.dense(mean_and_deviation(*mean.chunk(2, dim=1)) if self.pooling == "stats" else mean)
