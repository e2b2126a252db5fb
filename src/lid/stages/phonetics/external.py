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
from lid.corpora.archives import index_archive, read_matrix
from lid.support import hub, packages
from lid.support.errors import LidError

_CHUNK_SECONDS = 30
_MIN_SAMPLES = 800  # shorter input gives these models no frame
_SAMPLE_RATE = 16_000


def _blank_first(posteriors: Tensor, blank: int | None) -> Tensor:
    """(frames, units) with the column ``blank`` moved to the front, or with a new one of zeros there."""
    if blank is None:
        return F.pad(posteriors, (1, 0))
    earlier, own, later = posteriors.tensor_split([blank, blank + 1], dim=1)
    return torch.cat([own, earlier, later], dim=1)


def _sequences(items: list[Tensor], rate: float, audio: Batch) -> Batch:
    times = [(torch.arange(len(item), device=item.device) + 0.5) / rate for item in items]
    return Batch.of(items, times, audio.seconds)


@lru_cache(maxsize=2)
def _ctc_model(folder: hub.Snapshot, device: torch.device) -> Any:
    loader = packages.transformers("phones=hub").AutoModelForCTC
    model = loader.from_pretrained(folder.path, use_safetensors=True, trust_remote_code=False)
    # transformers keeps the type that the weights were stored in, which may be float16.
    return model.to(device, torch.float32).eval()


class HubCtc(Stage):
    """Posteriors from a frozen wav2vec 2.0 style CTC model. Its units are often letters, not phones.

    Settings:
        model: The model's name on the Hugging Face hub, or a local folder.
        revision: A branch, tag or commit of it; null is the latest. The checkpoint records the commit.
    """

    cached = True

    def __init__(
        self, context: Context, *, model: str = "facebook/wav2vec2-base-960h", revision: str | None = None
    ) -> None:
        super().__init__(context)
        self.model = model
        self.revision = revision
        path = hub.model_folder(model, revision) / "config.json"
        try:
            config = json.loads(path.read_text(encoding="utf-8"))
            self.units = config["vocab_size"]
            self.blank = config["pad_token_id"]
            self.stride = math.prod(config["conv_stride"])
        except (ValueError, KeyError) as error:
            raise LidError(f"{model} is not a wav2vec 2.0 style CTC model (config.json: {error}).") from error
        if context.input.rate != _SAMPLE_RATE:
            raise LidError(f"{model} takes 16 kHz: set frontend.sample_rate=16000.")

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.units, self.context.input.rate / self.stride)}

    def identity(self) -> object:
        return hub.weights_identity(self.model, self.revision)

    def forward(self, audio: Batch) -> Batch:
        model = _ctc_model(hub.snapshot(self.model, self.revision), audio.values.device)
        # One clip at a time: the group normalisation of these models cannot mask padding.
        waveforms = (wave[:length] for wave, length in zip(audio.values[..., 0], audio.lengths.tolist()))
        items = [self._posteriors(model, waveform) for waveform in waveforms]
        return _sequences(items, self.specs[MAIN].rate, audio)

    def _posteriors(self, model: Any, waveform: Tensor) -> Tensor:
        """(samples,) to (frames, units)."""
        standardised = F.layer_norm(waveform, waveform.shape)
        logits = []
        for chunk in standardised.tensor_split(math.ceil(len(waveform) / (_CHUNK_SECONDS * _SAMPLE_RATE))):
            padded = F.pad(chunk, (0, max(0, _MIN_SAMPLES - len(chunk))))
            logits.append(model(padded[None]).logits[0])
        return _blank_first(torch.cat(logits).softmax(1), self.blank)


class PosteriorArchive(Stage):
    """Matrices (frames, units) of posteriors or their logs, by row id, in a binary Kaldi ``ark`` or ``scp``.

    A recording that is not in the archive cannot be scored, and neither can a cut or distorted one.

    Settings:
        path: The ark or scp file.
        rate: Its frames a second.
        blank: The column of the CTC blank, counted from 0; null if there is none.
    """

    cached = True
    keyed_by_id = True

    def __init__(
        self, context: Context, *, path: str, rate: PositiveFloat = 100.0, blank: NonNegativeInt | None = None
    ) -> None:
        super().__init__(context)
        self.path = Path(path).expanduser()
        self.rate = rate
        self.blank = blank

    @cached_property
    def index(self) -> dict[str, tuple[Path, int]]:
        """Each id's file, and its offset there."""
        return index_archive(self.path)

    @cached_property
    def units(self) -> int:
        """The columns of the first matrix, which all must have."""
        first = next(iter(self.index.values()))
        return read_matrix(*first).shape[1]

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.units + (self.blank is None), self.rate)}

    def identity(self) -> object:
        files = {self.path, *(path for path, _ in self.index.values())}
        return [file_identity(str(path)) for path in sorted(files)]

    def forward(self, audio: Batch) -> Batch:
        items = []
        for (name, start), seconds in zip(audio.origins or [("", 0.0)], audio.seconds.tolist()):
            matrix = self._matrix(name, like=audio.values)
            first = min(round(start * self.rate), len(matrix) - 1)
            part = matrix[first : first + max(1, round(seconds * self.rate))]
            holds_logs = matrix.min() < 0
            posteriors = part.softmax(1) if holds_logs else F.normalize(part, p=1, dim=1)
            items.append(_blank_first(posteriors, self.blank))
        return _sequences(items, self.rate, audio)

    def _matrix(self, name: str, like: Tensor) -> Tensor:
        if name not in self.index:
            raise LidError(f"{self.path} has no posteriors for '{name}'. Add them under that id.")
        matrix = like.new_tensor(read_matrix(*self.index[name]))
        if matrix.shape[1] != self.units or not len(matrix) or matrix.isnan().any():
            raise LidError(f"{self.path}: '{name}' must be a matrix of numbers with {self.units} columns.")
        return matrix
