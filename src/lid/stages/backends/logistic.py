"""Regularised multiclass logistic regression with equal weight for every language (BUT 4.1)."""

from pydantic import PositiveFloat
from torch import Tensor

from lid.core.stage import Context, Data
from lid.numerics.optimise import cross_entropy, fastest_device, minimise
from lid.stages.backends.gaussian import MAX_ITEMS, LinearClassifier
from lid.stages.backends.transforms import gather


class Logistic(LinearClassifier):
    """Multiclass logistic regression on vectors, with equal weight for every language.

    Settings:
        penalty: Strength of the L2 penalty on the weights. It is relative to the mean square of the
            inputs, so their scale does not matter.
    """

    def __init__(self, context: Context, *, penalty: PositiveFloat = 0.1) -> None:
        super().__init__(context)
        self.penalty = penalty

    def fit(self, data: Data) -> None:
        vectors, labels, _ = gather(data, MAX_ITEMS)
        home, device = vectors.device, fastest_device(vectors)
        vectors, labels = vectors.to(device), labels.to(device)
        mean = vectors.double().mean(0)
        scale = (vectors - mean).square().mean().sqrt().clamp(min=1e-12)
        inputs = (vectors - mean) / scale
        weight = inputs.new_zeros(inputs.shape[1], len(self.context.languages))
        bias = weight[0].clone()

        def loss() -> Tensor:
            return cross_entropy(inputs @ weight + bias, labels) + self.penalty / 2 * weight.square().sum()

        minimise(loss, [weight, bias])
        # The scaling of the inputs is folded into the weights.
        self.weight = (weight / scale).float().to(home)
        self.bias = (bias - mean @ weight / scale).float().to(home)
