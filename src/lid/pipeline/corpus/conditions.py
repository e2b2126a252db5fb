"""Test conditions: the test audio cut, under noise, through a telephone, or joined into long recordings."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt

from lid.augment.waveforms import Decibels, Noisy, Part, Telephone, noise_files
from lid.corpora.corpus import Corpus
from lid.data.view import View
from lid.pipeline.corpus.durations import centre_cuts
from lid.pipeline.corpus.long_recordings import joined_view
from lid.support.errors import LidError

MAX_LONG_SECONDS = 3600


class Conditions(BaseModel):
    """Each is applied to the waveform, before the front end. Noise needs ``noise_dir``.

    Settings:
        durations: Seconds to cut from the middle of the clips that are long enough.
        noise_dir: A folder of recordings, which turns the noise conditions on.
        snr_db: Levels of noise over the whole clip.
        half_snr_db: Levels of noise over its first half.
        partial_snr_db: Levels of noise over a stretch at a random place.
        partial_share: How much of a clip that stretch covers.
        long_seconds: Lengths of recordings that are joined from one language's clips.
        long_count: How many such recordings each language gets, at most one for each of its clips.
        long_clean_share: How much of such a recording is clean.
        long_snr_db: The level of the noise over the rest.
        telephone: Whether to pass the clips through a telephone channel.
        seed: With a row's id, it settles that row's noise.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    durations: tuple[PositiveFloat, ...] = ()
    noise_dir: str | None = None
    snr_db: tuple[Decibels, ...] = (5, 10, 15, 20)
    half_snr_db: tuple[Decibels, ...] = (5, 10, 15, 20)
    partial_snr_db: tuple[Decibels, ...] = ()
    partial_share: Part = 0.5
    long_seconds: tuple[Annotated[float, Field(ge=1, le=MAX_LONG_SECONDS)], ...] = ()
    long_count: PositiveInt = 10
    long_clean_share: Annotated[float, Field(ge=0, le=1)] = 0.1
    long_snr_db: Decibels = -5
    telephone: bool = False
    seed: int = 0

    def noises(self) -> tuple[str, ...]:
        """The noise recordings. Refuses a condition that needs some and has none."""
        if self.noise_dir:
            paths = tuple(noise_files(self.noise_dir))
            if not paths:
                raise LidError(f"{self.noise_dir}: no recordings found. Check conditions.noise_dir.")
            return paths
        if self.partial_snr_db or (self.long_seconds and self.long_clean_share < 1):
            asked = "partial_snr_db" if self.partial_snr_db else "long_seconds"
            raise LidError(f"conditions.{asked} needs recordings of noise. Set conditions.noise_dir.")
        return ()

    def views(self, corpus: Corpus) -> Iterator[View]:
        """One view a condition. ``corpus`` has measured durations."""
        for seconds in self.durations:
            cuts = centre_cuts(corpus, seconds)
            if len(set(cuts["language"])) > 1:
                yield View(f"{seconds:g}s", cuts)
        paths = self.noises()
        if paths:
            yield from self._noisy_views(corpus, paths)
        if self.telephone:
            yield View("telephone", corpus, Telephone())
        for seconds in self.long_seconds:
            noise = Noisy(paths, self.long_snr_db, share=1.0)
            yield joined_view(corpus, seconds, self.long_count, self.long_clean_share, noise, self.seed)

    def _noisy_views(self, corpus: Corpus, paths: tuple[str, ...]) -> Iterator[View]:
        for snr in self.snr_db:
            yield View(f"noise_{snr:g}db", corpus, Noisy(paths, snr, 1.0), self.seed)
        for snr in self.half_snr_db:
            yield View(f"half_noise_{snr:g}db", corpus, Noisy(paths, snr, 0.5), self.seed)
        for snr in self.partial_snr_db:
            noise = Noisy(paths, snr, self.partial_share, anywhere=True)
            yield View(f"partial_noise_{snr:g}db", corpus, noise, self.seed)
