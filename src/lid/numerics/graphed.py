"""Functions of tensors, replayed from CUDA graphs once their shapes recur.

A frozen network launches hundreds of kernels for a batch, which takes the host longer than the card needs to
run them. A graph launches them all at once.
"""

import threading
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from lid.numerics.cuda_graphs import CudaGraphs
from lid.support.console import warn
from lid.support.errors import first_line

Tensors = dict[str, Tensor]
CALLS_UNTIL_REPLAYED = 3  # of a shape: a capture takes as long as two, so a rare shape would not repay it
_MOST_GRAPHS = 96


@dataclass(frozen=True)
class _Graph:
    replay: Callable[[], None]
    inputs: tuple[Tensor, ...]
    outputs: Tensors

    def __call__(self, inputs: tuple[Tensor, ...]) -> Tensors:
        for place, tensor in zip(self.inputs, inputs):
            place.copy_(tensor)
        self.replay()
        return {name: output.clone() for name, output in self.outputs.items()}


class Graphed:
    """Calls functions on one device, from any thread. Off CUDA it only calls them."""

    def __init__(self, device: torch.device, name: str) -> None:
        self._name = name
        self._cuda = CudaGraphs(device, guarded=False) if device.type == "cuda" else None
        self._graphs: dict[Hashable, _Graph] = {}
        self._calls: Counter[Hashable] = Counter()
        self._turn = threading.Lock()

    def __call__(self, key: Hashable, function: Callable[..., Tensors], *inputs: Tensor) -> Tensors:
        """``function(*inputs)``, which reads nothing back. ``key`` and the shapes settle what it does."""
        if not self._cuda:
            return function(*inputs)
        key = (key, *(tensor.shape for tensor in inputs))
        with self._turn:
            if graph := self._graphs.get(key):
                return graph(inputs)
            self._calls[key] += 1
            if not self._cuda or self._calls[key] < CALLS_UNTIL_REPLAYED or len(self._graphs) == _MOST_GRAPHS:
                return function(*inputs)
            expected: Tensors = {}
            self._cuda.warm_up(lambda: expected.update(function(*inputs)))
            if problem := self._capture(key, function, inputs, expected):
                warn(f"{self._name} runs without CUDA graphs from here on, which is slower: {problem}.")
                self._cuda = None
                self._graphs.clear()
            return expected

    def _capture(
        self, key: Hashable, function: Callable[..., Tensors], inputs: tuple[Tensor, ...], expected: Tensors
    ) -> str:
        """Returns what rules a graph out. It is captured on other inputs, so a value frozen into it shows."""
        assert self._cuda
        places = tuple(map(torch.ones_like, inputs))
        outputs: Tensors = {}
        try:
            graph = _Graph(self._cuda.capture(lambda: outputs.update(function(*places))), places, outputs)
        except Exception as error:  # the same function has just run eagerly, so the fault is the capture's
            return f"it cannot be captured ({first_line(error)})"
        for name, replayed in graph(inputs).items():
            if not torch.allclose(replayed, expected[name], rtol=1e-2, atol=1e-3):
                return f"a replay gives other {name}"
        self._graphs[key] = graph
        return ""
