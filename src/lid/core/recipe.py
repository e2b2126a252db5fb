"""How a network is trained, and how long."""

import math
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

_EPOCHS_OF_A_RUN = 20  # that is set in steps
_MIN_EPOCH_STEPS = 50  # with fewer, dev would take longer than the training


class Length(NamedTuple):
    """A run's ``epochs``, and the ``steps`` of each; None is one pass over the training data."""

    epochs: int
    steps: int | None


class Recipe(BaseModel):
    """How a network is trained: warm-up and cosine decay, and the best epoch on dev is kept.

    Settings:
        epochs: The most passes over the training data. Give this or steps.
        steps: The length of the run in batches. An epoch is then a twentieth of the run, or one pass over a
            corpus that is large.
        usual_steps: The length where neither is set, so that a small corpus is not undertrained.
        passes: The fewest and the most passes over the training data that usual_steps may come to.
        patience: Training stops after this many epochs with no lower dev loss; null never stops it.
        choose_by: The dev loss by which an epoch is kept. calibrated_loss is the cross-entropy at the best
            scale of the scores: calibration follows, so an epoch should not lose for being too sure.
        batch_size: Clips in one step, on each device.
        learning_rate: The peak rate, which is reached after the warm-up.
        weight_decay: How strongly each step pulls the weights towards zero.
        muon: Train the hidden layers' matrices by Muon, and the rest by AdamW. Off, AdamW trains all.
        sgd: Use stochastic gradient descent with momentum in place of both.
        balanced: Draw every language equally often, however many clips it has.
        crop_seconds: The shortest and the longest random crop to train on; null trains on whole clips.
        joined: Make each crop of parts of this many clips of one language, or more where they are short.
            A batch then has crops of one length. Null cuts each crop from one clip.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    epochs: PositiveInt | None = 20
    steps: PositiveInt | None = None
    usual_steps: PositiveInt | None = None
    passes: tuple[PositiveInt, PositiveInt] = (1, 1000)
    patience: PositiveInt | None = 6
    choose_by: Literal["loss", "calibrated_loss"] = "loss"
    batch_size: PositiveInt = 32
    learning_rate: PositiveFloat = 2e-3
    weight_decay: NonNegativeFloat = 0.05
    muon: bool = False
    sgd: bool = False
    balanced: bool = True
    crop_seconds: tuple[PositiveFloat, PositiveFloat] | None = None
    joined: PositiveInt | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_length(cls, given: Any) -> Any:
        """Steps that are given alone are not overruled by the default epochs."""
        if not isinstance(given, dict):
            return given
        has_steps = given.get("steps") or given.get("usual_steps")
        if given.get("epochs", ...) is None and not has_steps:
            raise ValueError("A recipe needs epochs or steps")
        return {"epochs": None} | given if has_steps else given

    @property
    def has_even_crops(self) -> bool:
        """Whether a batch of sequences has no padding."""
        return bool(self.joined and self.crop_seconds)

    def length(self, clips: int, devices: int = 1) -> Length:
        """For a training set of so many ``clips``."""
        if self.epochs:
            return Length(self.epochs, None)
        one_pass = clips / (self.batch_size * devices)
        fewest, most = (math.ceil(passes * one_pass) for passes in sorted(self.passes))
        steps = self.steps or min(max(self.usual_steps or 1, fewest), most)
        epochs = max(min(_EPOCHS_OF_A_RUN, steps // _MIN_EPOCH_STEPS), 1)
        if one_pass > _MIN_EPOCH_STEPS:
            epochs = max(epochs, round(steps / one_pass))
        return Length(epochs, math.ceil(steps / epochs))
