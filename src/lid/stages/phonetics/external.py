"""Posteriors from elsewhere: a pretrained CTC model, or the user's Kaldi archives. Unit 0 is the blank."""

import json
import math
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import torch
from pydantic import NonNegativeInt, PositiveFloat
from torch import Tensor
from torch.nn import functional as F

from lid.audio.folders import file_identity
from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Spec, Stage
from lid.data.archives import index_archive, read_matrix
from lid.support import hub
from lid.support.errors import LidError

_CHUNK_SECONDS = 30
_MIN_SAMPLES = 800


def _blank_first(posteriors: Tensor, blank: int | None) -> Tensor:
    if blank is None:
        return F.pad(posteriors, (1, 0))
    return torch.cat(
        [posteriors[:, blank : blank + 1], posteriors[:, :blank], posteriors[:, blank + 1 :]], dim=1
    )


def _sequences(items: list[Tensor], rate: float, audio: Batch) -> Batch:
    times = [(torch.arange(len(item), device=item.device) + 0.5) / rate for item in items]
    return Batch.of(items, times, audio.seconds)


@lru_cache(maxsize=2)
def _ctc_model(folder: Path, device: torch.device) -> Any:
    try:
        from transformers import AutoModelForCTC
    except ImportError as error:
        raise LidError(
            "phones=hub needs transformers. Install lid's 'hub' extra, or: pip install transformers"
        ) from error
    return (
        AutoModelForCTC.from_pretrained(folder, use_safetensors=True, trust_remote_code=False)
        .to(device)
        .eval()
    )


class HubCtc(Stage):
    """A frozen wav2vec 2.0 style model. Its units are whatever it was trained on, often letters."""

    cached = True

    def __init__(
        self, context: Context, *, model: str = "facebook/wav2vec2-base-960h", revision: str | None = None
    ) -> None:
        super().__init__(context)
        self.model, self.revision = model, revision
        try:
            config = json.loads(
                (hub.model_folder(model, revision) / "config.json").read_text(encoding="utf-8")
            )
            self.units, self.blank, self.stride = (
                config["vocab_size"],
                config["pad_token_id"],
                math.prod(config["conv_stride"]),
            )
        except (ValueError, KeyError) as error:
            raise LidError(f"{model} is not a wav2vec 2.0 style CTC model (config.json: {error}).") from error
        if context.input.rate != 16_000:
            raise LidError(f"{model} takes 16 kHz: set frontend.sample_rate=16000.")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.units, self.context.input.rate / self.stride)}

    def identity(self) -> object:
        return hub.weights_identity(self.model, self.revision)

    def forward(self, audio: Batch) -> Batch:
        model, items = _ctc_model(hub.model_folder(self.model, self.revision), audio.values.device), []
        # One clip at a time: the group normalisation of these models cannot mask padding.
        for wave, length in zip(audio.values[..., 0], audio.lengths.tolist()):
            wave = F.layer_norm(wave[:length], (length,))
            chunks = wave.tensor_split(math.ceil(length / (_CHUNK_SECONDS * self.context.input.rate)))
            logits = [
                model(F.pad(chunk, (0, max(0, _MIN_SAMPLES - len(chunk))))[None]).logits[0]
                for chunk in chunks
            ]
            items.append(_blank_first(torch.cat(logits).softmax(1), self.blank))
        return _sequences(items, self.specs[MAIN].rate, audio)


class PosteriorArchive(Stage):
    """Matrices (frames, units) of posteriors or their logs, by row id, in a binary Kaldi ``ark`` or ``scp``.

    A recording that is not in the archive cannot be scored, and neither can a cut or distorted one.
    """

    cached = True
    keyed_by_id = True

    def __init__(
        self, context: Context, *, path: str, rate: PositiveFloat = 100.0, blank: NonNegativeInt | None = None
    ) -> None:
        super().__init__(context)
        self.path, self.rate, self.blank = Path(path).expanduser(), rate, blank

    @cached_property
    def index(self) -> dict[str, tuple[Path, int]]:
        return index_archive(self.path)

    @cached_property
    def units(self) -> int:
        return read_matrix(*next(iter(self.index.values()))).shape[1]

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.units + (self.blank is None), self.rate)}

    def identity(self) -> object:
        return [
            file_identity(str(path))
            for path in sorted({self.path, *(path for path, _ in self.index.values())})
        ]

    def forward(self, audio: Batch) -> Batch:
        items = []
        for (name, start), seconds in zip(audio.origins or [("", 0.0)], audio.seconds.tolist()):
            if name not in self.index:
                raise LidError(f"{self.path} has no posteriors for '{name}'. Add them under that id.")
            matrix = audio.values.new_tensor(read_matrix(*self.index[name]))
            if matrix.shape[1] != self.units or not len(matrix) or matrix.isnan().any():
                raise LidError(
                    f"{self.path}: '{name}' must be a matrix of numbers with {self.units} columns."
                )
            first = min(round(start * self.rate), len(matrix) - 1)
            part = matrix[first : first + max(1, round(seconds * self.rate))]
            part = part.softmax(1) if matrix.min() < 0 else F.normalize(part, p=1, dim=1)
            items.append(_blank_first(part, self.blank))
        return _sequences(items, self.rate, audio)
