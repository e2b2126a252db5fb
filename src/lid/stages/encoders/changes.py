"""What fine-tuning adds to pretrained weights. The additions are trained and stored; the weights are not.

Each starts at zero, so weight decay pulls towards the pretrained model. Each is multiplied by ``pace``:
Adam's steps do not depend on the size of a gradient, so that sets the encoder's share of the learning rate.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils import parametrize

_MIN_FEATURES = 16  # narrower linear layers are gates, on which a low rank saves nothing


class Difference(nn.Module):
    """``W + pace Δ``, for a whole tensor."""

    def __init__(self, shape: torch.Size, pace: float) -> None:
        super().__init__()
        self.pace = pace
        self.difference = nn.Parameter(torch.zeros(shape))

    def forward(self, weight: Tensor) -> Tensor:
        return weight + self.pace * self.difference


class LowRank(nn.Module):
    """``W + pace B A``, from "LoRA: Low-Rank Adaptation of Large Language Models" (Hu et al.)."""

    def __init__(self, outputs: int, inputs: int, rank: int, pace: float) -> None:
        super().__init__()
        self.pace = pace
        self.down = nn.Parameter(torch.randn(rank, inputs) / inputs**0.5)
        self.up = nn.Parameter(torch.zeros(outputs, rank))

    def forward(self, inputs: Tensor) -> Tensor:
        """What is added to the linear layer's output."""
        return F.linear(F.linear(inputs, self.down), self.pace * self.up)


class _Adapted(nn.Module):
    """A frozen linear layer beside its low-rank change, so that no gradient of the full matrix is made."""

    def __init__(self, linear: nn.Module, change: LowRank) -> None:
        super().__init__()
        self.linear = linear
        self.change = change

    # WavLM's attention reads these two instead of calling the layer.
    @property
    def weight(self) -> Tensor:
        return self.linear.get_parameter("weight") + self.change.pace * self.change.up @ self.change.down

    @property
    def bias(self) -> Tensor:
        return self.linear.get_parameter("bias")

    def forward(self, inputs: Tensor) -> Tensor:
        return self.linear(inputs) + self.change(inputs)


class Changes(nn.ModuleDict):
    """A change for each linear layer of ``layers``, or with no ``rank`` for each of their parameters."""

    def __init__(self, layers: nn.Module, rank: int | None, pace: float) -> None:
        super().__init__()
        if rank is None:
            # A tensor that several layers share gets a change in each.
            for name, parameter in layers.named_parameters(remove_duplicate=False):
                self[_key(name)] = Difference(parameter.shape, pace)
            return
        for name, module in layers.named_modules():
            if isinstance(module, nn.Linear) and min(module.weight.shape) >= _MIN_FEATURES:
                largest = min(rank, *module.weight.shape)
                self[_key(name)] = LowRank(module.out_features, module.in_features, largest, pace)

    def attach(self, layers: nn.Module) -> None:
        """Make the pretrained ``layers`` compute with these changes, as they are at each call."""
        for key, change in self.items():
            path, _, attribute = key.replace("/", ".").rpartition(".")
            owner = layers.get_submodule(path)
            if isinstance(change, LowRank):
                setattr(owner, attribute, _Adapted(owner.get_submodule(attribute), change))
            else:
                parametrize.register_parametrization(owner, attribute, change, unsafe=True)


def _key(name: str) -> str:
    return name.replace(".", "/")  # a module's name may hold no dot
