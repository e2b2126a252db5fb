"""A plug-in for lid. Install it, then: lid train system=example"""

import torch
from torch import Tensor, nn

import lid


@lid.register_network("dictionary_pooling")
class DictionaryPooling(nn.Module):
    """Shares each frame among learned centres, and gives the mean offset from each centre.

    Settings:
        width: Size of the layer that each frame passes through first.
        centres: How many centres are learned.
    """

    def __init__(self, inputs: int, width: int = 32, centres: int = 8) -> None:
        super().__init__()
        self.layer = nn.Sequential(nn.Linear(inputs, width), nn.ReLU())
        self.centres = nn.Parameter(torch.rand(centres, width))
        self.dim = centres * width

    def forward(self, frames: Tensor, mask: Tensor) -> Tensor:
        """frames: (batch, steps, inputs); mask: (batch, steps), false on padding. Gives (batch, dim)."""
        residuals = self.layer(frames)[:, :, None] - self.centres  # (batch, steps, centres, width)
        shares = (-residuals.square().sum(3)).softmax(2) * mask[..., None]
        sums = (shares[..., None] * residuals).sum(1)
        return (sums / shares.sum(1).clamp(min=1e-6)[..., None]).flatten(1)
