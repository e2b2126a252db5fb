"""``lid.register_stage`` and ``lid.register_network``. Neither imports Hydra or Lightning."""

from collections.abc import Callable
from typing import TypeVar

from torch import nn

from lid.core import registry
from lid.core.stage import Stage
from lid.stages.networks.plain import as_stage
from lid.support.errors import LidError

S = TypeVar("S", bound=type[Stage])
M = TypeVar("M", bound=type[nn.Module])


def register_stage(name: str) -> Callable[[S], S]:
    """A decorator that lets configs and checkpoints name a subclass of ``lid.Stage`` as ``stage: NAME``.

    Its constructor takes a ``lid.Context`` and then its settings, which are checked by their annotations.
    """
    _require_name(name, "register_stage")

    def register(stage: S) -> S:
        registry.register(name, stage)
        return stage

    return register


def register_network(name: str) -> Callable[[M], M]:
    """A decorator that makes a trainable language classifier of a plain torch module, as ``stage: NAME``.

    The constructor takes the number of input features and then its settings, and sets ``self.dim``.
    ``forward`` takes values (batch, steps, features) and a mask (batch, steps) that is true on real steps,
    and gives vectors (batch, dim). lid adds the scaling of the input, the output layer and the loss.
    """
    _require_name(name, "register_network")

    def register(module: M) -> M:
        if not (isinstance(module, type) and issubclass(module, nn.Module)) or issubclass(module, Stage):
            raise LidError(
                f"Network '{name}' must be a plain torch.nn.Module. For a lid.Stage, use register_stage."
            )
        registry.register(name, as_stage(module))
        return module

    return register


def _require_name(name: object, decorator: str) -> None:
    if not isinstance(name, str):
        raise LidError(f"The stage needs a name, as in @lid.{decorator}('my_stage').")
