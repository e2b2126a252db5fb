"""Replaying work from a CUDA graph, for as long as the replay is seen to do what the work does.

A step of a small network launches a thousand kernels, and the card waits for Python between them. A graph
launches them all at once. But it repeats kernels only: whatever Python decided or drew while it was captured
is frozen, and a network then trains badly with no sign. So a replay is compared with the work itself, on a
batch that the capture did not see, and again at growing intervals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from lid.core.stage import Examples
from lid.data.transfer import on_examples, tensors_of
from lid.numerics.cuda_graphs import CudaGraphs
from lid.support.console import warn
from lid.support.errors import first_line
from lid.training.comparison import State, differences, host_state

_WARM_UPS = 2  # the first also makes what is made once, such as an optimiser's state
_CHECK_GROWTH = 8
_MOST_BETWEEN_CHECKS = 512  # replays of one shape
_MOST_SHAPES = 48  # further ones run eagerly


@dataclass
class _Graph:
    """For one shape of the inputs. It reads ``inputs``, into which each call's are copied."""

    warm_ups: int = 0
    replay: Callable[[], None] | None = None
    inputs: tuple[Tensor, ...] = ()
    replays: int = 0
    next_check: int = 1


class Replayed:
    """Calling this has the effect of calling ``work`` once, which must lie wholly in ``state``.

    Args:
        name: What a warning calls the work.
        network: The module whose Python attributes the work might change.
        tolerance: The share of the work's effect by which a replay may differ.
    """

    def __init__(
        self,
        name: str,
        work: Callable[..., None],
        state: State,
        network: nn.Module,
        device: torch.device,
        tolerance: float,
    ) -> None:
        self._name = name
        self._work = work
        self._state = state
        self._network = network
        self._device = device
        self._tolerance = tolerance
        self.is_replaying = True
        self.forget()

    def forget(self) -> None:
        """Start again, since the work or the tensors of its state have changed."""
        self._graphs: dict[object, _Graph] = {}
        self._cuda = CudaGraphs(self._device)

    def __call__(self, *batches: Examples) -> None:
        shape = shape_of(*batches)
        if not self.is_replaying or (shape not in self._graphs and len(self._graphs) == _MOST_SHAPES):
            self._work(*batches)
            return
        graph = self._graphs.setdefault(shape, _Graph())
        problem = self._replay(graph, batches) if graph.replay else self._prepare(graph, batches)
        if problem:
            warn(f"{self._name} runs without CUDA graphs from here on, which is slower: {problem}.")
            self.is_replaying = False
            self._graphs.clear()

    def _prepare(self, graph: _Graph, batches: tuple[Examples, ...]) -> str:
        """Do the work eagerly, and capture it after the last warm-up. Returns what rules a graph out."""
        before = host_state(self._network, self._device)
        self._cuda.warm_up(partial(self._work, *batches))
        graph.warm_ups += 1
        if graph.warm_ups < _WARM_UPS:
            return ""
        after = host_state(self._network, self._device)
        if changed := [name for name in after if after[name] != before.get(name)]:
            return f"it changes {changed[0]}, which a replay would not"
        copies = [on_examples(torch.clone, examples) for examples in batches]
        graph.inputs = tensors_of(*copies)
        try:
            graph.replay = self._cuda.capture(partial(self._work, *copies))
        except Exception as error:  # the same work has just run eagerly, so the fault is the capture's
            return f"it cannot be captured ({first_line(error)})"
        return ""

    def _replay(self, graph: _Graph, batches: tuple[Examples, ...]) -> str:
        """Returns how the replay differs from the work, whose own result then stands."""
        assert graph.replay
        for place, tensor in zip(graph.inputs, tensors_of(*batches)):
            place.copy_(tensor)
        graph.replays += 1
        if graph.replays < graph.next_check:
            graph.replay()
            return ""
        shares = differences(graph.replay, partial(self._work, *batches), self._state, self._device)
        if shares is None:
            return ""
        graph.next_check = min(graph.replays * _CHECK_GROWTH, graph.replays + _MOST_BETWEEN_CHECKS)
        kind = max(shares, key=shares.__getitem__)
        if shares[kind] > self._tolerance:
            return f"a replay is {shares[kind]:.1%} off in the {kind}"
        return ""


def shape_of(*batches: Examples) -> object:
    """Equal for batches that one graph can serve."""
    evenness = tuple(batch.even for examples in batches for batch in examples.inputs)
    return evenness, tuple(tensor.shape for tensor in tensors_of(*batches))
