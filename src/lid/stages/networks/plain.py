"""Makes a language classifier of a plain torch module that pools a sequence into one vector."""

from typing import Any

from torch import Tensor, nn

from lid.core.batch import Batch
from lid.core.stage import Context
from lid.stages.networks.classifier import DEFAULT_RECIPE, Classifier, ClassifierRecipe
from lid.support.errors import LidError


class PlainNetwork(Classifier):
    """Standardised steps go through the module in ``wraps``, and its vector through a linear head.

    Settings:
        recipe: How the network is trained.
    """

    def __init__(
        self, context: Context, *, recipe: ClassifierRecipe = DEFAULT_RECIPE, **settings: Any
    ) -> None:
        assert self.wraps is not None
        network = self.wraps(context.input.dim, **settings)
        dim = getattr(network, "dim", None)
        if not isinstance(dim, int):
            raise LidError(
                f"{self.wraps.__name__} must set self.dim to the size of the vector that it gives."
            )
        super().__init__(context, recipe, dim)
        self.network = network
        self.dim = dim

    def embed(self, steps: Batch) -> tuple[Tensor, dict[str, Batch]]:
        """The module's vectors (batch, dim). Padding is zeroed, so that it holds nothing of other clips."""
        vectors = self.network(steps.values * steps.mask[..., None], steps.mask)
        found = tuple(vectors.shape) if isinstance(vectors, Tensor) else type(vectors).__name__
        if found != (len(steps), self.dim):
            raise LidError(
                f"{type(self.network).__name__} gave {found}. "
                f"It must give one tensor of (batch, dim), here {(len(steps), self.dim)}."
            )
        return vectors, {}


def as_stage(module: type[nn.Module]) -> type[PlainNetwork]:
    """The stage around ``module``, under the module's own name and docstring."""
    identity = {
        "__module__": module.__module__,
        "__qualname__": module.__qualname__,
        "__doc__": module.__doc__,
    }
    return type(module.__name__, (PlainNetwork,), {"wraps": module, **identity})
