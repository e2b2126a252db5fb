"""Seeded distortions for training, and the fixed ones of evaluation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveFloat

from lid.audio.decode import Source
from lid.audio.folders import audio_files, file_identity
from lid.audio.waveform import PIECE_SECONDS, level, read
from lid.augment import effects
from lid.augment.effects import Array, Random, one_of, uniform
from lid.support.errors import AudioError, LidError

Kind = Literal[
    "speed", "modulated", "noise", "music", "babble", "reverb", "compression", "telephone", "partial"
]
Decibels = Annotated[float, Field(ge=-100, le=200)]  # the bounds also refuse NaN
Part = Annotated[float, Field(gt=0, le=1)]
_RECORDED = ("noise", "music", "babble")
# The setting that each kind draws a value from.
_CHOICES = dict.fromkeys(("modulated", *_RECORDED), "snr_db") | {
    "partial": "partial_snr_db",
    "speed": "speeds",
    "telephone": "codecs",
}
_VERSION = 2  # of the effects, for the cache
_BABBLE_VOICES = (3, 8)
_CROWD_VOICES = (8, 20)  # so many that no word can be made out
_HELD_VOICES = 256  # more than a corpus lends to babble
_HELD_VOICE_SECONDS = 15  # so that together they take at most 250 MB at 16 kHz
_CHECKED_RECORDINGS = 10  # of each kind; reading all of MUSAN first would take minutes


def noise_files(folder: str, kind: str | None = None) -> list[str]:
    """As in MUSAN, top-level names that start with ``music`` or ``speech`` say so. The rest is noise."""
    root = Path(folder).expanduser().absolute()
    if not root.is_dir():
        raise LidError(f"{folder}: no such folder of noise recordings.")

    def kind_of(path: Path) -> str:
        top = path.relative_to(root).parts[0].lower()
        if top.startswith("music"):
            return "music"
        return "babble" if top.startswith(("speech", "babble")) else "noise"

    return [str(path) for path in audio_files(root) if kind in (None, kind_of(path))]


def _read(identity: tuple[str, int, int], sample_rate: int) -> np.ndarray:
    try:
        return read(Source(identity[0], end=PIECE_SECONDS), sample_rate)
    except AudioError as error:  # not the fault of the row that it was to be added to
        raise LidError(f"A noise recording cannot be read: {error}. Remove it.") from error


# Voices are many and short. In one cache they would keep pushing out the long recordings of noise.
_recording = lru_cache(maxsize=32)(_read)
_voice = lru_cache(maxsize=32)(_read)


@lru_cache(maxsize=_HELD_VOICES)
def _voice_if_short(identity: tuple[str, int, int], sample_rate: int) -> np.ndarray | None:
    """Babble draws a dozen voices for one clip, and decoding them each time would be most of its cost."""
    voice = _voice(identity, sample_rate)
    return voice if len(voice) <= _HELD_VOICE_SECONDS * sample_rate else None


def _held_voice(identity: tuple[str, int, int], sample_rate: int) -> np.ndarray:
    short = _voice_if_short(identity, sample_rate)
    return _voice(identity, sample_rate) if short is None else short


def excerpt(
    paths: Sequence[str], samples: int, sample_rate: int, random: np.random.Generator, voice: bool = False
) -> np.ndarray:
    """From a random place in a random recording, looped if need be."""
    load = _held_voice if voice else _recording
    recording = load(file_identity(paths[int(random.integers(len(paths)))]), sample_rate)
    return recording.take(np.arange(samples) + random.integers(len(recording)), mode="wrap")


def crowd(paths: Sequence[str], samples: int, sample_rate: int, random: np.random.Generator) -> np.ndarray:
    """Many voices at once, all equally loud so that none stands out."""
    voices = range(random.integers(*_CROWD_VOICES))
    return np.sum([level(excerpt(paths, samples, sample_rate, random, voice=True)) for _ in voices], axis=0)


class Augmentation(BaseModel):
    """Each of ``copies`` gives every clip a random cut and one of ``kinds`` (JHU 3.1).

    Settings:
        copies: Distorted copies of each clip, besides the clip itself.
        seed: With a row's id, it settles the row's cut and distortion.
        cut_seconds: The shortest and the longest cut. None leaves clips whole.
        kinds: A copy gets one at random. A kind that is listed twice is drawn twice as often.
        noise_dir: Recordings of noise, music and speech, laid out as in MUSAN.
        snr_db: The levels of noise that covers a whole clip.
        partial_snr_db: The levels of ``partial`` noise, which covers a stretch at a random place. It is
            modulated noise, or any kind of recording that is at hand.
        partial_share: The least and the most of a clip that ``partial`` noise covers.
        speeds: The factors of ``speed``.
        codecs: The codecs of ``telephone``.
        dev: Whether copies of dev also serve to choose a network's epoch and to calibrate.
        voices: The recordings that babble is mixed from where ``noise_dir`` has no ``speech`` folder.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    copies: NonNegativeInt = 0
    seed: int = 0
    cut_seconds: tuple[PositiveFloat, PositiveFloat] | None = (3.0, 30.0)
    kinds: tuple[Kind, ...] = ()
    noise_dir: str | None = None
    snr_db: tuple[Decibels, ...] = (5.0, 10.0, 15.0, 20.0)
    partial_snr_db: tuple[Decibels, ...] = (-10.0, -5.0, 0.0, 5.0)
    partial_share: tuple[Part, Part] = (0.3, 0.8)
    speeds: tuple[PositiveFloat, ...] = (0.9, 0.95, 1.05, 1.1)
    codecs: tuple[Literal["g711", "amr-4.75", "amr-6.7"], ...] = ("g711",)
    dev: bool = False
    voices: tuple[str, ...] = ()

    @cached_property
    def recordings(self) -> dict[str, list[str]]:
        """The paths of each kind of recording that is in use."""
        found = {kind: noise_files(self.noise_dir, kind) if self.noise_dir else [] for kind in _RECORDED}
        found["babble"] = found["babble"] or list(self.voices)
        partial = "partial" in self.kinds
        return {kind: paths for kind, paths in found.items() if kind in self.kinds or (partial and paths)}

    @cached_property
    def key(self) -> object:
        """What settles a distortion, for the cache."""
        settings = {"kinds", "snr_db", "speeds", "codecs"}
        if "partial" in self.kinds:
            settings |= {"partial_snr_db", "partial_share"}
        files = {kind: [*map(file_identity, paths)] for kind, paths in self.recordings.items()}
        return _VERSION, self.model_dump(include=settings), files

    def check(self) -> None:
        """Fail now on a missing folder or program, an empty choice, or recordings that cannot be read."""
        for kind in self.kinds:
            if kind in _CHOICES and not getattr(self, _CHOICES[kind]):
                raise LidError(
                    f"Augmentation by {kind} needs at least one value in augment.{_CHOICES[kind]}."
                )
        for sound, paths in self.recordings.items():
            if not paths:
                raise LidError(
                    f"Augmentation by {sound} needs recordings of it: "
                    "set augment.noise_dir, or drop it from augment.kinds."
                )
            for path in paths[:_CHECKED_RECORDINGS]:
                if path not in self.voices:
                    _recording(file_identity(path), effects.TELEPHONE_RATE)
        if "telephone" in self.kinds:
            for codec in self.codecs:
                effects.telephone(np.zeros(800, np.float32), effects.TELEPHONE_RATE, codec)

    def __call__(self, waveform: np.ndarray, sample_rate: int, random: np.random.Generator) -> np.ndarray:
        def recorded(sound: str) -> np.ndarray:
            return excerpt(
                self.recordings[sound], len(waveform), sample_rate, random, voice=sound == "babble"
            )

        kind = self.kinds[random.integers(len(self.kinds))]
        variants = self.variants(kind)
        return self.distorted(
            waveform, sample_rate, kind, variants[int(random.integers(len(variants)))], recorded, random
        )

    def variants(self, kind: Kind) -> Sequence[Any]:
        """What a kind draws from that waveforms must share if they are distorted together."""
        shared = {"speed": self.speeds, "telephone": self.codecs, "partial": ("modulated", *self.recordings)}
        return shared.get(kind, (kind,))

    def distorted(
        self,
        waveform: Array,
        sample_rate: int,
        kind: Kind,
        variant: Any,
        recorded: Callable[[str], Array],
        random: Random,
    ) -> Array:
        """Waveforms (..., samples) of numpy or torch. ``recorded`` gives as much of a sound."""
        if kind == "speed":
            return effects.change_speed(waveform, variant)
        if kind == "reverb":
            return effects.reverberate(waveform, sample_rate, (0.2, 0.8), random)
        if kind == "compression":
            return effects.compress(waveform, sample_rate, uniform(waveform, 2, 8, random))
        if kind == "telephone":
            return effects.telephone(waveform, sample_rate, variant)
        if variant == "modulated":
            noise = effects.modulated_noise(waveform, sample_rate, random)
        elif variant == "babble":
            voices = uniform(waveform, *_BABBLE_VOICES, random)
            noise = sum(recorded("babble") * (number <= voices) for number in range(1, _BABBLE_VOICES[1]))
        else:
            noise = recorded(variant)
        if kind != "partial":
            return effects.add_noise(waveform, noise, one_of(waveform, self.snr_db, random))
        share = uniform(waveform, min(self.partial_share), max(self.partial_share), random)
        covered = effects.stretch(waveform, share, uniform(waveform, 0, 1, random))
        return effects.add_noise(waveform, noise, one_of(waveform, self.partial_snr_db, random), covered)


@dataclass(frozen=True)
class Noisy:
    """Recorded noise at one SNR over ``share`` of a clip: from its start, or from a place ``anywhere``.

    A stretch that reaches the end goes on at the start, so that every moment is equally likely to be noisy.
    """

    paths: tuple[str, ...]
    snr_db: float
    share: float
    anywhere: bool = False

    @cached_property
    def key(self) -> object:
        """What settles the distortion, for the cache."""
        name = "noise anywhere" if self.anywhere else "noise"
        return name, [*map(file_identity, self.paths)], float(self.snr_db), self.share

    def start(self, random: np.random.Generator) -> float:
        """Where the noise begins, as a share of the clip. It is the first thing drawn for a clip."""
        return random.random() if self.anywhere else 0.0

    def __call__(self, waveform: np.ndarray, sample_rate: int, random: np.random.Generator) -> np.ndarray:
        start = self.start(random)
        noise = excerpt(self.paths, len(waveform), sample_rate, random)
        from_start = np.roll(noise, round(start * len(waveform)))
        return effects.add_noise(
            waveform, from_start, self.snr_db, effects.stretch(waveform, self.share, start)
        )


@dataclass(frozen=True)
class Telephone:
    """A telephone channel: 300 to 3400 Hz and G.711."""

    key: object = ("telephone", _VERSION)

    def __call__(self, waveform: np.ndarray, sample_rate: int, random: np.random.Generator) -> np.ndarray:
        return effects.telephone(waveform, sample_rate)


@dataclass(frozen=True)
class NonSpeech:
    """Varies a noise recording in speed, colour and channel, or puts beeps or a crowd over it."""

    voices: tuple[str, ...] = ()

    @cached_property
    def key(self) -> object:
        """What settles the distortion, for the cache."""
        return "not speech", _VERSION, [*map(file_identity, self.voices)]

    def __call__(self, waveform: np.ndarray, sample_rate: int, random: np.random.Generator) -> np.ndarray:
        waveform = level(effects.change_speed(waveform, random.integers(12, 31) / 20))
        draw = random.random()
        if draw < 0.15:
            tones = level(effects.beeps(len(waveform), sample_rate, random))
            waveform = effects.add_noise(tones, waveform, random.uniform(10, 70))
        elif draw < 0.4 and self.voices:
            voices = crowd(self.voices, len(waveform), sample_rate, random)
            murmur = effects.reverberate(voices, sample_rate, (0.4, 1.2), random)
            waveform = effects.add_noise(level(murmur), waveform, random.uniform(0, 20))
        if random.random() < 0.3:
            noise = effects.modulated_noise(waveform, sample_rate, random)
            waveform = effects.add_noise(waveform, noise, random.uniform(-10, 20))
        if random.random() < 0.3:
            waveform = effects.reverberate(waveform, sample_rate, (0.2, 1.2), random)
        return effects.telephone(level(waveform), sample_rate) if random.random() < 0.2 else waveform
