"""Frames and vectors from a frozen self-supervised encoder."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Literal

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lid.core.batch import Batch
from lid.core.stage import Context
from lid.stages.encoders.families import HubConfig, HubModel
from lid.stages.frontends.frozen_encoder import FRAMES, SAMPLE_RATE, Encoded, FrozenEncoder
from lid.stages.frontends.trial_sound import syllables
from lid.support import hub
from lid.support.console import warn
from lid.support.devices import encoder_dtype, sent

_TRIAL_SECONDS = (0.5, 2.0)
_BFLOAT16_TOLERANCE = 0.15  # rounding alone moves wav2vec 2.0's frames by 4%, and its top layer's by 10%


@lru_cache(maxsize=2)
def load_model(model: str, revision: str | None, device: torch.device, identity: str) -> HubModel:
    """``identity`` tells a folder's weights from those that it held before."""
    return HubModel(HubConfig(model, hub.model_folder(model, revision))).to(device)


class HubEncoder(FrozenEncoder):
    """Hidden layers of wav2vec 2.0, XLS-R, MMS, HuBERT, WavLM or w2v-BERT, as frames.

    Also gives ``pooled``, the mean of an item's frames. Audio over 30 s is encoded in equal chunks.

    Settings:
        model: A name on the Hugging Face hub, or a folder that ``save_pretrained`` wrote.
        revision: The hub's commit, branch or tag. Training records the commit.
        layers: The layers to average, from 1, or from -1 for the last. By default the middle third, since
            the top of these encoders is given over to the task that they were trained on.
        precision: Of the products. ``auto`` is bfloat16 where the hardware has it, and gives nearly the same
            frames as float32 on a trial sound.
        frames: Off, only the vectors are made, which keeps the cache small.
        statistics: Adds the vector ``statistics``, which reshapes to (layers, 2, width): the mean and
            standard deviation of every layer. Without it, layers above the chosen ones are not run.
    """

    def __init__(
        self,
        context: Context,
        *,
        model: str = "facebook/wav2vec2-base-960h",
        revision: str | None = None,
        layers: list[int] | None = None,
        precision: Literal["auto", "float32", "bfloat16"] = "auto",
        frames: bool = True,
        statistics: bool = False,
    ) -> None:
        super().__init__(context, model, revision, frames, statistics)
        self.precision = precision
        self._bfloat16_errors: dict[torch.device, float] = {}
        self.config = HubConfig(model, hub.model_folder(model, revision))
        self.width = self.config.width
        self.depth = self.config.depth
        self.hop = self.config.hop
        self.field = self.config.field
        self.choose_layers(layers or range(self.depth // 3 + 1, self.depth - self.depth // 3 + 1))

    def loaded(self, device: torch.device) -> HubModel:
        return load_model(self.model, self.revision, device, repr(self.identity()))

    def encode_together(self, model: HubModel, chunks: Batch) -> Encoded:
        device = chunks.values.device
        wanted = encoder_dtype(device, self.precision) == torch.bfloat16
        return self.encode_in(model, chunks, wanted and self._bears_bfloat16(model, device))

    def encode_in(self, model: HubModel, chunks: Batch, bfloat16: bool) -> Encoded:
        """The convolutions take one chunk at a time, since some normalise over all of it."""
        with torch.autocast(chunks.values.device.type, torch.bfloat16, enabled=bfloat16):
            if chunks.even:
                hidden = model.steps(chunks.values[0, :, 0])[None]
                counts, mask = torch.full_like(chunks.lengths, hidden.shape[1]), None
            else:
                steps = [model.steps(chunk[:, 0]) for chunk in chunks.unpadded()]
                hidden = pad_sequence(steps, batch_first=True)
                counts = sent([*map(len, steps)], hidden.device)
                is_real = torch.arange(hidden.shape[1], device=hidden.device) < counts[:, None]
                mask = is_real if len(steps) > 1 else None
            return self.over_layers(self._layers(model, hidden, mask), counts)[0]

    def _bears_bfloat16(self, model: HubModel, device: torch.device) -> bool:
        """Tried once on each device: some processors get bfloat16 convolutions of some shapes wrong."""
        if device not in self._bfloat16_errors:
            sounds = [torch.from_numpy(syllables(seconds, SAMPLE_RATE)) for seconds in _TRIAL_SECONDS]
            batches = [Batch.of_waveforms([sound], SAMPLE_RATE).to(device) for sound in sounds]
            with torch.no_grad():
                frames = [
                    [self.encode_in(model, batch, bfloat16)[FRAMES] for batch in batches]
                    for bfloat16 in (False, True)
                ]
            errors = [(exact - rounded).norm() / exact.norm() for exact, rounded in zip(*frames)]
            error = self._bfloat16_errors[device] = float(torch.stack(errors).max())
            if not error <= _BFLOAT16_TOLERANCE:
                warn(f"{self.model} is {error:.0%} off in bfloat16 on '{device}', so it runs in float32.")
        return self._bfloat16_errors[device] <= _BFLOAT16_TOLERANCE

    def shares_batches(self) -> bool:
        """A batch normalisation before HuBERT's positions would see the padding."""
        return not self.config.settings.get("conv_pos_batch_norm")

    def _layers(self, model: HubModel, hidden: Tensor, mask: Tensor | None) -> Iterator[Tensor]:
        for number in range(self.depth if self.statistics else self.layers[-1]):
            hidden = model.layers[number](hidden, mask).float()
            yield hidden
