"""Running a chain on waveforms that are already in memory: the one place where inference meets torch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lid.audio.feed.batching import group_by_budget
from lid.audio.waveform import PIECE_SECONDS
from lid.core.batch import Batch
from lid.core.chain import AUDIO, WORDS, Chain, split_reference
from lid.core.pooling import Pooling
from lid.inference.inputs import Recording
from lid.inference.words import Doubt, WordChecker
from lid.support.devices import in_halves
from lid.support.errors import AudioError

_BATCH_ITEMS = 64


class Clip(NamedTuple):
    """A levelled ``waveform`` (samples,) that starts ``start`` seconds into the recording ``name``."""

    waveform: np.ndarray
    name: str = ""
    start: float = 0.0


@dataclass(frozen=True)
class Scored:
    """A clip's output ``vector``, its ``seconds`` of speech, and the ``descriptions`` that pooling needs.

    ``memory`` is the encoder's output, where the model has a word check.
    """

    vector: np.ndarray
    seconds: float
    descriptions: list[Tensor]
    memory: Tensor | None = None


@dataclass(frozen=True)
class Speech:
    """A detector's decisions on one waveform: ``frames`` and ``times`` are (frames,), ``rate`` a second."""

    frames: Tensor
    times: Tensor
    rate: float
    seconds: float


class ClipScorer:
    """Gives one vector ``output`` of a chain, by default its scores, and ``also`` a second if asked."""

    def __init__(self, chain: Chain, output: str | None = None, also: str | None = None) -> None:
        self.chain = chain
        self.sample_rate = chain.sample_rate
        self._poolings = [Pooling(chain, name) for name in (output or chain.roles["scores"], also) if name]
        self.words = WordChecker(chain) if WORDS in chain.roles and not (output or also) else None
        speech = chain.nodes[split_reference(chain.spoken)[0]]
        cheaper = speech.stage.overrules
        self._detector = chain.spoken if cheaper is None else speech.inputs[cheaper]

    def score(self, clips: Sequence[Clip]) -> list[Scored]:
        """In batches of similar length."""
        heard: dict[int, Scored] = {}
        sizes = [len(clip.waveform) for clip in clips]
        for group in group_by_budget(sizes, PIECE_SECONDS * self.sample_rate, _BATCH_ITEMS):
            parts = in_halves(self._score_together, [clips[at] for at in group])
            heard.update(zip(group, (one for part in parts for one in part)))
        return [heard[at] for at in range(len(clips))]

    def check_words(self, doubts: Sequence[Doubt]) -> list[np.ndarray]:
        """The scores of each after the word check."""
        return self.words.revised(doubts) if self.words and doubts else []

    def pool(self, parts: Sequence[Scored]) -> tuple[np.ndarray, float]:
        """The vector of a recording that was heard in ``parts``, and their seconds of speech."""
        if not parts:
            return np.zeros(0), 0.0
        seconds = torch.tensor([part.seconds for part in parts])
        rows = torch.zeros(len(parts), dtype=torch.long)
        vectors = []
        for pooling, descriptions in zip(self._poolings, zip(*(part.descriptions for part in parts))):
            pooled, totals = pooling.pool(torch.stack(descriptions), seconds, rows, 1)
            vectors.append(pooled[0])
        return torch.cat(vectors).numpy(), totals.item()

    def score_whole(self, recording: Recording) -> tuple[np.ndarray, float]:
        """The vector of all of a recording, and its seconds of speech."""
        if recording.error:
            raise AudioError(recording.error)
        parts = []
        for number, piece in enumerate(recording.pieces(self.sample_rate)):
            (part,) = self.score([Clip(piece, recording.name, number * PIECE_SECONDS)])
            parts.append(replace(part, memory=None))
        return self.pool(parts)

    def detect(self, waveform: np.ndarray) -> Speech:
        """Where a levelled waveform (samples,) has speech. Only the detector runs."""
        (speech,) = self.chain.compute([self._detector], {AUDIO: self._batch([Clip(waveform)])})
        rate = self.chain.spec(self._detector).rate
        return Speech(speech.values[0, :, 0].cpu() > 0.5, speech.times[0].cpu(), rate, speech.seconds.item())

    def _score_together(self, clips: Sequence[Clip]) -> list[Scored]:
        references = [name for pooling in self._poolings for name in pooling.references]
        references += [self.words.memory] if self.words else []
        references.append(self.chain.spoken)
        outputs = dict(zip(references, self.chain.compute(references, {AUDIO: self._batch(clips)})))
        described = [
            pooling.describe([outputs[name] for name in pooling.references]) for pooling in self._poolings
        ]
        vectors = outputs[references[0]].vectors.cpu().double().numpy()
        memories: Sequence[Tensor | None] = [None] * len(clips)
        if self.words:
            memories = outputs[self.words.memory].unpadded()
        return [
            Scored(vectors[row], seconds, [part[row].clone() for part in described], memories[row])
            for row, seconds in enumerate(outputs[references[-1]].seconds.tolist())
        ]

    def _batch(self, clips: Sequence[Clip]) -> Batch:
        audio = Batch.of_waveforms([torch.from_numpy(clip.waveform) for clip in clips], self.sample_rate)
        return audio.named([(clip.name, clip.start) for clip in clips])
