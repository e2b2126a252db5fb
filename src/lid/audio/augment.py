"""Seeded distortions for training, and the fixed ones of evaluation."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt, PositiveFloat

from lid.audio import effects
from lid.audio.decode import Source
from lid.audio.folders import audio_files, file_identity
from lid.audio.waveform import PIECE_SECONDS, level, read
from lid.support.errors import AudioError, LidError

Kind = Literal["speed", "modulated", "noise", "music", "babble", "reverb", "compression", "telephone"]
_RECORDED = ("noise", "music", "babble")
_BABBLE_VOICES = (3, 8)
_CROWD_VOICES = (8, 20)  # so many that no word can be made out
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


@lru_cache(maxsize=32)
def _recording(identity: tuple[str, int, int], sample_rate: int) -> np.ndarray:
    try:
        return read(Source(identity[0], end=PIECE_SECONDS), sample_rate)
    except AudioError as error:  # not the fault of the row that it was to be added to
        raise LidError(f"A noise recording cannot be read: {error}. Remove it.") from error


def excerpt(paths: list[str], samples: int, sample_rate: int, random: np.random.Generator) -> np.ndarray:
    """From a random place in a random recording, looped if need be."""
    recording = _recording(file_identity(paths[random.integers(len(paths))]), sample_rate)
    return recording.take(np.arange(samples) + random.integers(len(recording)), mode="wrap")


class Augmentation(BaseModel):
    """Each of ``copies`` gives every clip a random cut and one of ``kinds`` (JHU 3.1).

    ``voices`` are the recordings that babble is mixed from where ``noise_dir`` has no ``speech`` folder.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    copies: NonNegativeInt = 0
    seed: int = 0
    cut_seconds: tuple[PositiveFloat, PositiveFloat] | None = (3.0, 30.0)
    kinds: tuple[Kind, ...] = ()
    noise_dir: str | None = None
    snr_db: tuple[float, ...] = (5.0, 10.0, 15.0, 20.0)
    speeds: tuple[PositiveFloat, ...] = (0.9, 0.95, 1.05, 1.1)
    codecs: tuple[Literal["g711", "amr-4.75", "amr-6.7"], ...] = ("g711",)
    voices: tuple[str, ...] = ()

    @cached_property
    def recordings(self) -> dict[str, list[str]]:
        found = {kind: noise_files(self.noise_dir, kind) if self.noise_dir else [] for kind in _RECORDED}
        found["babble"] = found["babble"] or list(self.voices)
        return {kind: paths for kind, paths in found.items() if kind in self.kinds}

    @cached_property
    def key(self) -> object:
        files = {kind: [*map(file_identity, paths)] for kind, paths in self.recordings.items()}
        return self.model_dump(include={"kinds", "snr_db", "speeds", "codecs"}), files

    def check(self) -> None:
        """Fail now on a missing folder or program, or on recordings that cannot be read."""
        for kind in (kind for kind, paths in self.recordings.items() if not paths):
            raise LidError(
                f"Augmentation by {kind} needs recordings of it: "
                "set augment.noise_dir, or drop it from augment.kinds."
            )
        for path in (path for paths in self.recordings.values() for path in paths[:_CHECKED_RECORDINGS]):
            if path not in self.voices:
                _recording(file_identity(path), effects.TELEPHONE_RATE)
        for codec in self.codecs if "telephone" in self.kinds else ():
            effects.telephone(np.zeros(800, np.float32), effects.TELEPHONE_RATE, codec)

    def __call__(self, waveform: np.ndarray, sample_rate: int, random: np.random.Generator) -> np.ndarray:
        kind = self.kinds[random.integers(len(self.kinds))]
        if kind == "speed":
            return effects.change_speed(waveform, sample_rate, random.choice(self.speeds))
        if kind == "reverb":
            return effects.reverberate(waveform, sample_rate, random.uniform(0.2, 0.8), random)
        if kind == "compression":
            return effects.compress(waveform, sample_rate, random.uniform(2, 8))
        if kind == "telephone":
            return effects.telephone(waveform, sample_rate, str(random.choice(self.codecs)))
        if kind == "modulated":
            noise = effects.modulated_noise(len(waveform), sample_rate, random)
        else:
            count = random.integers(*_BABBLE_VOICES) if kind == "babble" else 1
            noise = np.sum(
                [excerpt(self.recordings[kind], len(waveform), sample_rate, random) for _ in range(count)],
                axis=0,
            )
        return effects.add_noise(waveform, noise, random.choice(self.snr_db))


@dataclass(frozen=True)
class Noisy:
    """Recorded noise at one SNR, over the first ``share`` of a clip."""

    paths: tuple[str, ...]
    snr_db: float
    share: float

    @cached_property
    def key(self) -> object:
        return "noise", [*map(file_identity, self.paths)], float(self.snr_db), self.share

    def __call__(self, waveform: np.ndarray, sample_rate: int, random: np.random.Generator) -> np.ndarray:
        noise = excerpt(list(self.paths), len(waveform), sample_rate, random)
        return effects.add_noise(waveform, noise, self.snr_db, self.share)


@dataclass(frozen=True)
class Telephone:
    key: object = "telephone"

    def __call__(self, waveform: np.ndarray, sample_rate: int, random: np.random.Generator) -> np.ndarray:
        return effects.telephone(waveform, sample_rate)


@dataclass(frozen=True)
class NonSpeech:
    """Varies a noise recording in speed, colour and channel, or puts beeps or a crowd over it."""

    voices: tuple[str, ...] = ()

    @cached_property
    def key(self) -> object:
        return "not speech", [*map(file_identity, self.voices)]

    def __call__(self, waveform: np.ndarray, sample_rate: int, random: np.random.Generator) -> np.ndarray:
        waveform = level(effects.change_speed(waveform, sample_rate, random.uniform(0.6, 1.5)))
        if (draw := random.random()) < 0.15:
            tones = level(effects.beeps(len(waveform), sample_rate, random))
            waveform = effects.add_noise(tones, waveform, random.uniform(10, 70))
        elif draw < 0.4 and self.voices:
            talkers = range(random.integers(*_CROWD_VOICES))
            crowd = [level(excerpt(list(self.voices), len(waveform), sample_rate, random)) for _ in talkers]
            murmur = effects.reverberate(np.sum(crowd, axis=0), sample_rate, random.uniform(0.4, 1.2), random)
            waveform = effects.add_noise(level(murmur), waveform, random.uniform(0, 20))
        if random.random() < 0.3:
            noise = effects.modulated_noise(len(waveform), sample_rate, random)
            waveform = effects.add_noise(waveform, noise, random.uniform(-10, 20))
        if random.random() < 0.3:
            waveform = effects.reverberate(waveform, sample_rate, random.uniform(0.2, 1.2), random)
        return effects.telephone(level(waveform), sample_rate) if random.random() < 0.2 else waveform
