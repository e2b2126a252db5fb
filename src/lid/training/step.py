"""One step of gradient descent, with nothing of Lightning in it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from lid.core.stage import Examples, Loss, Network
from lid.data.streamed import FrontEnd
from lid.pipeline import ranks
from lid.support.console import say
from lid.support.devices import CPU, is_out_of_memory
from lid.support.errors import first_line
from lid.training.comparison import differences
from lid.training.optimizers import new_optimizers
from lid.training.precision import mixed_precision
from lid.training.replay import Replayed, shape_of

_MAX_GRADIENT_NORM = 5.0
_GRADIENT_TOLERANCE = 0.02  # a replay has the same kernels, but some of those add in any order
_UPDATE_TOLERANCE = 0.001
_COMPILED_TOLERANCE = 0.2  # other kernels round otherwise, and in 16 bits that flips ReLUs
SUMS = ("train_loss", "train_count", "speech_seconds")


class TrainStep:
    """Call it with a batch on the network's device. It reads nothing back, unless the loss is scaled.

    ``sums`` (3,) adds up the ``SUMS`` of the steps. With ``graphs`` the two halves of a step are replayed.
    The ranks meet between them, so no graph and no check of one depends on another rank. With a
    ``front_end`` a batch is of audio, and the first half begins by making its frames.
    """

    def __init__(
        self,
        network: Network,
        name: str,
        device: torch.device,
        dtype: torch.dtype,
        graphs: bool,
        front_end: FrontEnd | None = None,
    ) -> None:
        self.network = network
        self.name = name
        self.device = device
        self.dtype = dtype
        self._in_graph = front_end if front_end and front_end.replayable else None
        self._before_graph = None if self._in_graph else front_end
        self.weights = [parameter for parameter in network.parameters() if parameter.requires_grad]
        self.rate = torch.zeros((), device=device if device.type == "cuda" else CPU)
        self.optimizers = new_optimizers(network, self.rate)
        self.scaler = torch.amp.GradScaler(self.rate.device.type, enabled=dtype == torch.float16)
        self.sums = torch.zeros(len(SUMS), device=device)
        # Ranks must agree on the gradients that they average. Alone, a weight gets one when it is reached.
        for weight in self.weights:
            weight.grad = torch.zeros_like(weight) if ranks.count() > 1 else None
        self._gradients = self._current_gradients()
        self._compiled_loss: Callable[[Examples], Loss] | None = None
        self._compiled_shapes: set[object] = set()
        self._may_compile = not any(isinstance(layer, nn.RNNBase) for layer in network.modules())
        self._backward: Callable[[Examples], None] = self.backward
        self._update: Callable[[], None] = self.update
        if graphs and network.replayable:
            self._backward = Replayed(
                f"Stage '{name}'", self.backward, self._backward_state, network, device, _GRADIENT_TOLERANCE
            )
        if graphs and not self.scaler.is_enabled():
            self._update = Replayed(
                f"The optimiser of '{name}'",
                self.update,
                self._update_state,
                network,
                device,
                _UPDATE_TOLERANCE,
            )

    def __call__(self, examples: Examples, learning_rate: float) -> None:
        self.rate.fill_(learning_rate)
        if self._before_graph:
            examples = self._before_graph(examples)
        if self._compiled_loss and shape_of(examples) not in self._compiled_shapes:
            self._check_compiled(examples)
        else:
            self._backward(examples)
        if len(gradients := self._current_gradients()) > len(self._gradients):
            self._gradients = gradients
            self.forget_graphs()
        ranks.average_in_place(self._gradients)
        self._update()

    def backward(self, examples: Examples, compiled: bool = True) -> None:
        """Put a batch's gradients in the weights' ``grad``, which stay the same tensors."""
        if self._in_graph:
            examples = self._in_graph(examples)
        loss_of = (compiled and self._compiled_loss) or self.network.loss
        with mixed_precision(self.network, self.device, self.dtype):
            loss = loss_of(examples)
        gradients = torch.autograd.grad(self.scaler.scale(loss.value), self.weights, allow_unused=True)
        for weight, gradient in zip(self.weights, gradients):
            if gradient is None and weight.grad is not None:
                weight.grad.zero_()
            elif gradient is not None and weight.grad is None:
                weight.grad = torch.empty_like(weight).copy_(gradient)
            elif gradient is not None and weight.grad is not None:
                weight.grad.copy_(gradient)
        terms = (loss.value.detach() * loss.count, loss.count, examples.inputs[0].seconds.sum())
        for total, term in zip(self.sums, terms):
            total.add_(term)

    def update(self) -> None:
        """Clip the gradients and step. A step whose scaled gradients have overflowed is skipped."""
        for optimizer in self.optimizers:
            self.scaler.unscale_(optimizer)
        norm = nn.utils.clip_grad_norm_(self.weights, _MAX_GRADIENT_NORM)
        if not self.scaler.is_enabled() or norm.isfinite():
            for optimizer in self.optimizers:
                optimizer.step()
        self.scaler.update()

    def compile(self) -> None:
        """From now on use ``torch.compile``, where it can take the network. Further calls do nothing."""
        if self._may_compile and self.network.replayable:
            say(f"{self.name}: compiling, which takes up to a minute for each length of crop")
            # Torch's own random numbers, so that the result can be checked against the plain loss.
            options: dict[str, Any] = {"fallback_random": True}
            self._compiled_loss = torch.compile(self.network.loss, dynamic=False, options=options)
            self.forget_graphs()
        self._may_compile = False

    @property
    def is_replaying(self) -> bool:
        """Whether the network's gradients come from graphs."""
        return isinstance(self._backward, Replayed) and self._backward.is_replaying

    @property
    def is_compiled(self) -> bool:
        """Whether they come from compiled kernels."""
        return self._compiled_loss is not None

    def state_dict(self) -> dict[str, Any]:
        """What a resumed run needs, on whatever device it goes on."""
        states = [optimizer.state_dict()["state"] for optimizer in self.optimizers]
        return {"optimizers": states, "scaler": self.scaler.state_dict(), "sums": self.sums}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Before the first step."""
        for optimizer, state in zip(self.optimizers, saved["optimizers"], strict=True):
            optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
            for group in optimizer.param_groups:
                group["lr"] = self.rate  # loading has copied it
        self.sums.copy_(saved["sums"])
        if saved["scaler"]:
            self.scaler.load_state_dict(saved["scaler"])

    def _check_compiled(self, examples: Examples) -> None:
        """``backward``, for the first batch of a shape: compiled, then plain, and compared."""
        plain = partial(self.backward, examples, compiled=False)
        if not self._gradients:
            plain()
            return
        try:
            shares = differences(partial(self.backward, examples), plain, self._backward_state, self.device)
            error = max(shares.values()) if shares else 0.0
            problem = f"the result is {error:.0%} off" if error > _COMPILED_TOLERANCE else ""
        except Exception as failure:
            if is_out_of_memory(failure):
                raise
            problem = first_line(failure)
            plain()
        self._compiled_shapes.add(shape_of(examples))
        if problem:
            say(f"{self.name}: going on without compiling ({problem})")
            self._compiled_loss = None
            self.forget_graphs()

    def _current_gradients(self) -> list[Tensor]:
        return [weight.grad for weight in self.weights if weight.grad is not None]

    def forget_graphs(self) -> None:
        """Free their memory. Later steps capture new ones."""
        for half in (self._backward, self._update):
            if isinstance(half, Replayed):
                half.forget()

    def _backward_state(self) -> dict[str, list[Tensor]]:
        buffers = list(self.network.buffers())
        return {"gradients": self._gradients, "running statistics": buffers, "loss": [self.sums]}

    def _update_state(self) -> dict[str, list[Tensor]]:
        states = [state for optimizer in self.optimizers for state in optimizer.state.values()]
        moments = [tensor for state in states for tensor in state.values()]
        return {"weights": [*self.weights], "optimiser's state": moments, "gradients": self._gradients}
