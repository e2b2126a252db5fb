"""Whether a cheaper way to run a Whisper gives the same. Each set of weights is tried once."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.stages.frontends.trial_sound import syllables
from lid.stages.whisper.model import SAMPLE_RATE, ExactWhisper, WhisperModel
from lid.stages.whisper.padding import Padding
from lid.stages.whisper.prepared import prepared
from lid.support.devices import full_precision

_VERSION = 1  # of the trial
_CHEAPEST_FIRST: tuple[Padding, ...] = ("summary", "quarter", "full")
_TRIAL_SECONDS = 3
# Cosines. Real speech shows the same split as the trial's sound; docs/identify.md has the figures.
_LIKE_FRAMES = 0.9
_LIKE_DECISION = 0.98


class _Heard(NamedTuple):
    """The top layer's ``frames`` (frames, width), the decoder's ``state``, and its centred ``logits``."""

    frames: Tensor
    state: Tensor
    logits: Tensor

    def is_like(self, other: "_Heard") -> bool:
        frames, state, logits = (F.cosine_similarity(*pair, dim=-1).mean() for pair in zip(self, other))
        has_languages = len(self.logits) > 1
        decision = min(state, logits) if has_languages else state
        return bool(frames >= _LIKE_FRAMES and decision >= _LIKE_DECISION)


def cheapest_padding(folder: Path, device: torch.device) -> Padding:
    """The first that agrees with the model padded to 30 s."""

    def choose() -> dict[str, Tensor]:
        model = ExactWhisper(folder, device)
        padded = _heard(model, "full")
        agreeing = (kind for kind in _CHEAPEST_FIRST[:-1] if _heard(model, kind).is_like(padded))
        return {"place": torch.tensor([_CHEAPEST_FIRST.index(next(agreeing, "full"))])}

    return _CHEAPEST_FIRST[int(prepared(folder, ("padding", _VERSION), choose)["place"])]


def agrees_with_float32(model: WhisperModel, recipe: object) -> bool:
    """For a ``model`` that computes in fewer bits, as ``recipe`` says."""
    folder = model.weights.folder

    def compare() -> dict[str, Tensor]:
        kind = cheapest_padding(folder, model.device)
        exact = _heard(ExactWhisper(folder, model.device), kind)
        return {"agrees": torch.tensor([_heard(model, kind).is_like(exact)])}

    return bool(prepared(folder, ("agrees", _VERSION, recipe), compare)["agrees"])


@torch.no_grad()
def _heard(model: WhisperModel, kind: Padding) -> _Heard:
    sound = torch.from_numpy(syllables(_TRIAL_SECONDS, SAMPLE_RATE))
    with full_precision(model.device):
        tokens = model.tokens_of(sound, kind)
        *_, top = model.layers(tokens.values, tokens.log_counts)
        state, logits = model.first_step(top, tokens.log_counts)
    return _Heard(top[0, : tokens.frames[0]], state[0], logits[0] - logits.mean())
