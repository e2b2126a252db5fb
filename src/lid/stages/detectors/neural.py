"""A network on mel bands with 300 ms of context, smoothed by Viterbi decoding (BUT 3.1).

No speech labels are needed. It learns the energy detector's decisions on the clean training audio, while it
hears that audio under added noise, and noise alone.
"""

import math

import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import Context, Examples, Loss, Network, Recipe
from lid.numerics.scan import two_state_odds
from lid.stages.detectors.energy import Detector
from lid.stages.networks.layers import TimeDelay

_CONTEXTS = ((-2, -1, 0, 1, 2), (-4, 0, 4), (-9, 0, 9))  # ±15 frames together
_SWITCH = -8.0  # log odds of changing between speech and non-speech
_TYPICAL_DEVIATION = 3.0  # of a log mel energy
_NOISE_ONLY = 0.15  # of the training clips
_RECIPE = Recipe(epochs=6, crop_seconds=(2.0, 4.0), balanced=False, learning_rate=4e-3)


class NeuralDetector(Detector, Network):
    """Takes log mel energies; fitting also takes a teacher's decisions.

    Settings:
        width: Units in each of the three time-delay layers.
    """

    scores_languages = False

    def __init__(
        self,
        context: Context,
        *,
        width: PositiveInt = 32,
        margin: NonNegativeFloat = 0.1,
        recipe: Recipe = _RECIPE,
    ) -> None:
        super().__init__(context, margin=margin)
        self.recipe = recipe
        sizes = [context.input.dim, width, width, width]
        self.layers = nn.Sequential(
            *(TimeDelay(a, b, offsets) for a, b, offsets in zip(sizes, sizes[1:], _CONTEXTS))
        )
        self.output = nn.Linear(width, 1)

    def logits(self, mels: Batch) -> Tensor:
        """(batch, frames). Each band is taken relative to its mean, which removes gain and channel."""
        relative = mels.with_values((mels.values - mels.mean()[:, None]) / _TYPICAL_DEVIATION)
        return self.output(self.layers(relative).values)[..., 0].float()

    def forward(self, mels: Batch) -> Batch:
        moving = (mels.values != mels.values[:, :1]).any(2).logical_and(mels.mask).any(1, keepdim=True)
        odds = two_state_odds(self.logits(mels), mels.mask, _SWITCH, best_path=True)
        return self.decisions(mels, (odds > 0) & moving)

    def loss(self, examples: Examples) -> Loss:
        mels = examples.inputs[0]
        targets = examples.inputs[1].values[..., 0]
        if self.training:
            noise = _noise_like(mels)
            alone = torch.rand_like(targets[:, :1]) < _NOISE_ONLY
            mels = mels.with_values(torch.where(alone[..., None], noise, torch.logaddexp(mels.values, noise)))
            targets = targets * ~alone
        logits = self.logits(mels)
        count = mels.lengths.sum()
        total = F.binary_cross_entropy_with_logits(logits, targets, mels.mask.float(), reduction="sum")
        correct = ((logits > 0) == (targets > 0.5)) & mels.mask
        return Loss(total / count, count, {"accuracy": correct.sum()})


def _noise_like(mels: Batch) -> Tensor:
    """Log mel energies of coloured, slowly varying noise, 0 to 40 dB under each clip."""
    batch, frames, bands = mels.values.shape
    coarse = torch.randn(batch, 1, 2 + frames // 100, 4, device=mels.values.device)
    depth = torch.rand_like(mels.values[:, :1, :1])
    colour = depth * F.interpolate(coarse, (frames, bands), mode="bilinear")[:, 0]
    own_level = mels.with_values(mels.values.exp()).mean().log()[:, None]
    drop = torch.rand_like(depth) * 4 * math.log(10)
    return own_level - drop + colour + 0.5 * torch.randn_like(colour)
