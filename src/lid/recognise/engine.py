"""What deciding needs of a model, and the data that passes between the two."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from lid.audio.feed.batching import BatchPolicy
from lid.support.languages import OUT_OF_SET, OUT_OF_SET_PRIOR

T = TypeVar("T")
Pending = Callable[[], Sequence[T]]  # waits for the device, and gives a result for each item


@dataclass(frozen=True, eq=False)
class Clip:
    """A ``waveform`` (samples,) that starts ``start`` seconds into the recording ``name``.

    ``speech`` (samples,) is true on speech, where the detector has run already. A clip that
    ``needs_level``, as a part of a levelled piece does, gets it from the engine, which a GPU does sooner.
    """

    waveform: np.ndarray
    name: str = ""
    start: float = 0.0
    speech: np.ndarray | None = None
    needs_level: bool = False

    def __len__(self) -> int:
        return len(self.waveform)

    def __getitem__(self, samples: slice) -> Clip:
        speech = None if self.speech is None else self.speech[samples]
        return Clip(self.waveform[samples], self.name, self.start, speech)

    @classmethod
    def joined(cls, clips: Sequence[Clip]) -> Clip:
        """End to end, in new memory. It starts where the first does."""
        clips = [clip for clip in clips if len(clip)]
        if not clips:
            return cls(np.zeros(0, np.float32))
        known = [clip.speech for clip in clips if clip.speech is not None]
        speech = np.concatenate(known) if len(known) == len(clips) else None
        return replace(clips[0], waveform=np.concatenate([clip.waveform for clip in clips]), speech=speech)

    def speech_by_frame(self, block: int, samples: int) -> np.ndarray:
        """(frames,): what ``speech`` says at the middle of each ``block``, over so many ``samples``."""
        assert self.speech is not None
        return self.speech.take(np.arange(-(-samples // block)) * block + block // 2, mode="clip")

    def levelled(self) -> Clip:
        """To be scored at a level of its own."""
        return Clip(self.waveform, self.name, self.start, self.speech, needs_level=True)


@dataclass(frozen=True, eq=False)
class Speech:
    """A detector's decisions on one clip, at ``rate`` frames a second. The arrays are (frames,).

    ``heard`` adds to the ``frames`` of speech the short pauses that an encoder gets too.
    """

    frames: np.ndarray
    heard: np.ndarray
    times: np.ndarray
    rate: float
    seconds: float


@dataclass(frozen=True, eq=False)
class Scored:
    """A clip's output ``vector`` and its ``seconds`` of speech. The rest is for the engine alone.

    ``summary`` is for ``merge``, where the mean over pieces will not do. ``memory`` is for ``check_words``
    and ``consult``.
    """

    vector: np.ndarray
    seconds: float
    summary: object = None
    memory: object = None


class Doubt(NamedTuple):
    """A recording's ``scores`` (columns,), the ``log_prior`` (languages,) in force, and one ``part``."""

    scores: np.ndarray
    log_prior: np.ndarray
    part: Scored


class WordLimits(NamedTuple):
    """Words are checked where no language is above ``sure``, in parts with ``min_seconds`` of speech."""

    sure: float
    min_seconds: float


@dataclass(frozen=True, eq=False)
class Description:
    """A model, as far as deciding needs to know it.

    Attributes:
        sample_rate: What audio is converted to.
        columns: Of the scores: the languages, and perhaps ``oos`` last.
        fingerprint: A key for the weights, settings and precision.
        log_prior: (languages,), up to a constant. Most models come with none, which is flat.
        unknown_prior: How likely a language is that the model does not know.
        calibrated: False for a bare Whisper.
        listens_until_sure: Whether it stops early unless it is told not to.
        keyed_by_id: It looks stored posteriors up by a clip's name and start, and does not read the sound.
        takes_speech: It uses a clip's ``speech``, and then runs no detector on it.
        words: For a model that has a word check.
        consults_below: For a model with a second opinion: the probability above which it asks for none.
        batches: How much its device is given at once.
        is_gpu: Its device computes while Python goes on.
    """

    sample_rate: int
    columns: tuple[str, ...]
    fingerprint: str = ""
    log_prior: np.ndarray | None = None
    unknown_prior: float = OUT_OF_SET_PRIOR
    calibrated: bool = True
    listens_until_sure: bool = False
    keyed_by_id: bool = False
    takes_speech: bool = False
    words: WordLimits | None = None
    consults_below: float | None = None
    batches: BatchPolicy = field(default_factory=BatchPolicy)
    is_gpu: bool = False

    @property
    def languages(self) -> list[str]:
        """The columns without ``oos``."""
        return [name for name in self.columns if name != OUT_OF_SET]

    @property
    def default_log_prior(self) -> np.ndarray:
        """(languages,)."""
        return np.zeros(len(self.languages)) if self.log_prior is None else self.log_prior


class Engine(Protocol):
    """Runs a model on clips, in batches of its own choosing. Any thread may call it."""

    def describe(self) -> Description: ...

    def detect(self, clips: Sequence[Clip]) -> Pending[Speech]:
        """Where there is speech. Only the detector runs."""

    def score(self, clips: Sequence[Clip]) -> Pending[Scored]:
        """The scores of each."""

    def merge(self, recordings: Sequence[Sequence[Scored]]) -> Pending[np.ndarray]:
        """The vector of each recording, from parts that have a ``summary``."""

    def check_words(self, doubts: Sequence[Doubt]) -> Pending[np.ndarray | None]:
        """The scores of each after the word check; None where the model's files do not allow one."""

    def consult(self, doubts: Sequence[Doubt]) -> Pending[np.ndarray]:
        """The scores of each, joined with a larger model's opinion."""

    def decoders(self) -> int:
        """How many processes should decode for it. With none, the calling thread does."""

    def embedder(self) -> Engine | None:
        """One whose ``score`` gives embeddings, if the model has some."""

    def use_cores(self, share: float) -> None:
        """From now on the calling thread computes on this share of the cores. With 0 its helpers end."""

    def warm_up(self) -> None:
        """Do now what would delay the first clips: read the weights, and prepare a GPU's shapes."""
