"""Identify the language of files or waveforms with a model."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from lid.audio.decode import check_format, is_encoded
from lid.audio.feed.pool import Feed
from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.recognise import scheduler
from lid.recognise.decision import Decider
from lid.recognise.decoding import decoded_ahead
from lid.recognise.early_stopping import Budget, Listen
from lid.recognise.engine import Engine
from lid.recognise.identification import Identification, whole_vector
from lid.recognise.inputs import Choice, Recording, check_choice, gives_many, recordings
from lid.recognise.options import Options, Turns
from lid.recognise.prior import Prior
from lid.recognise.result import Result
from lid.recognise.review import Review
from lid.recognise.stream import Stream
from lid.support.errors import AudioError, LidError

Languages = Sequence[str] | str | None


class Recogniser:
    """Made by ``lid.load``. ``path`` is its checkpoint, if it has one.

    ``options`` are the thresholds of early stopping, timelines and streams.
    """

    def __init__(self, engine: Engine, path: Path | None = None) -> None:
        self.engine = engine
        self.path = path
        self.options = Options()

    @property
    def languages(self) -> list[str]:
        """Those that it can name."""
        return self.engine.describe().languages

    @property
    def sample_rate(self) -> int:
        """What audio is converted to."""
        return self.engine.describe().sample_rate

    @property
    def calibrated(self) -> bool:
        """False for a bare Whisper."""
        return self.engine.describe().calibrated

    @property
    def checks_words(self) -> bool:
        """Whether it has the word check, as the ready models and a bare Whisper do."""
        return self.engine.describe().words is not None

    @property
    def fingerprint(self) -> str:
        """A key for the model's weights, settings and precision."""
        return self.engine.describe().fingerprint

    def identify(
        self,
        audio: Any,
        sample_rate: int | None = None,
        *,
        languages: Languages = None,
        prior: Prior = None,
        force: bool = False,
        min_probability: float | None = None,
        timeline: bool = False,
        min_turn: float | None = None,
        listen: Listen = None,
        channel: Choice = None,
        track: Choice = None,
        words: bool = True,
    ) -> Any:
        """The ``Result`` for one recording; or a list of them, where a channel or track is ``"each"``.

        It takes the choices of ``identify_many``. Unreadable audio raises ``LidError``.
        """
        results = list(
            self.identify_many(
                [audio],
                sample_rate,
                languages=languages,
                prior=prior,
                force=force,
                min_probability=min_probability,
                timeline=timeline,
                min_turn=min_turn,
                listen=listen,
                channel=channel,
                track=track,
                words=words,
            )
        )
        for result in results:
            if result.error:
                raise AudioError(result.error)
        return results if gives_many(channel, track) else results[0]

    def identify_many(
        self,
        audios: Iterable[Any],
        sample_rate: int | None = None,
        *,
        languages: Languages = None,
        prior: Prior = None,
        force: bool = False,
        min_probability: float | None = None,
        timeline: bool = False,
        min_turn: float | None = None,
        listen: Listen = None,
        channel: Choice = None,
        track: Choice = None,
        words: bool = True,
    ) -> Iterator[Result]:
        """A result for each, in order, scored in batches. An unreadable one has its ``error`` set.

        Args:
            audios: Paths, bytes, file objects, or waveforms as arrays or tensors. For a GPU, other processes
                decode the files of a list ahead. Those of an iterator are read as it gives them.
            sample_rate: Of the waveforms.
            languages: Choose among these only, with a flat prior.
            prior: ``"flat"``, shares by language, or the path of a table of them. By default the model's own.
            force: Name the best language even where none seems to fit.
            min_probability: Name no language that is less likely than this. The reason is then ``unsure``.
            timeline: Also give the spans of language.
            min_turn: In the timeline, give turns with fewer seconds of speech to their neighbours.
            listen: ``"all"``, ``"auto"`` to stop once the answer is sure, or the most seconds to score.
                By default ``"auto"`` for a ready model and ``"all"`` for others.
            channel: One channel, from 0, or ``"each"`` for a result a channel. By default they are mixed.
            track: One sound track, from 0, ``"each"``, or ``"untagged"`` for each that has no language tag.
                By default the one that a player takes.
            words: Where a ready model or a bare Whisper is in doubt, transcribe the first words to settle it.
        """
        check_choice("channel", channel)
        check_choice("track", track)
        inputs = [audios] if is_encoded(audios) else audios  # a path is iterable too, letter by letter
        opened = (one for audio in inputs for one in recordings(audio, sample_rate, channel, track))
        identification = self.identification(
            languages=languages,
            prior=prior,
            force=force,
            min_probability=min_probability,
            timeline=timeline,
            min_turn=min_turn,
            listen=listen,
            words=words,
        )
        return self.results(opened, identification, reads_ahead=isinstance(inputs, Sized))

    def identification(
        self,
        *,
        languages: Languages = None,
        prior: Prior = None,
        force: bool = False,
        min_probability: float | None = None,
        timeline: bool = False,
        min_turn: float | None = None,
        listen: Listen = None,
        words: bool = True,
    ) -> Identification:
        """The choices of ``identify_many`` that hold for every recording, checked."""
        model = self.engine.describe()
        decider = Decider(model, languages, prior, force, min_probability)
        budget = self.budget(listen)
        if budget:
            self._require_sound("listen to part of a recording")
        turns = self._turns(min_turn) if timeline or min_turn is not None else None
        review = Review(decider, model.words if words else None, model.consults_below)
        return Identification(model, decider, self.options, budget, turns, review)

    def results(
        self, opened: Iterable[Recording], identification: Identification, reads_ahead: bool = True
    ) -> Iterator[Result]:
        """One for each recording, in order. With ``reads_ahead``, hundreds may be taken early."""
        with ExitStack() as stack:
            if reads_ahead and self._feed:
                least = self.options.early_stopping.min_seek_seconds
                opened = stack.enter_context(
                    closing(decoded_ahead(opened, self._feed, self.sample_rate, least))
                )
            yield from scheduler.in_order(identification.result, opened, self.engine)

    def budget(self, listen: Listen) -> Budget | None:
        """How much speech that choice of ``listen`` scores. None is all."""
        return Budget.of(listen, self.engine.describe().listens_until_sure, self.options.early_stopping)

    def embed(self, audio: Any, sample_rate: int | None = None) -> np.ndarray:
        """The embedding (features,) of a recording, as ``lid extract`` gives it."""
        if not (engine := self.engine.embedder()):
            raise LidError(f"{self.path or 'This model'} has no embeddings. Use a system such as x-post.")
        (recording,) = recordings(audio, sample_rate, None, None)
        vector, seconds = scheduler.run(whole_vector(recording, engine.describe()), engine)
        if seconds < MIN_SPEECH_SECONDS:
            raise AudioError(f"{recording.name or 'The waveform'} holds no speech, so it has no embedding.")
        return vector.astype(np.float32)

    def stream(
        self,
        sample_rate: int,
        *,
        languages: Languages = None,
        prior: Prior = None,
        force: bool = False,
        min_probability: float | None = None,
    ) -> Stream:
        """For live audio: ``feed`` it samples as they come, for the answer so far. It gets no review."""
        check_format(sample_rate, 1)
        self._require_sound("follow a stream")
        decider = Decider(self.engine.describe(), languages, prior, force, min_probability)
        return Stream(self.engine, decider, sample_rate, self.options.live)

    @cached_property
    def _feed(self) -> Feed | None:
        """Its processes start when they are first needed, and last as long as this model."""
        if not (workers := self.engine.decoders()):
            return None
        feed = Feed(workers)
        weakref.finalize(self, feed.close)
        return feed

    def _turns(self, min_turn: float | None) -> Turns:
        if min_turn is None:
            return self.options.turns
        if not (isinstance(min_turn, Real) and 0 <= min_turn < float("inf")):
            raise LidError(f"The shortest turn is a number of seconds from 0; not {min_turn!r}.")
        return replace(self.options.turns, min_turn=float(min_turn))

    def _require_sound(self, purpose: str) -> None:
        if self.engine.describe().keyed_by_id:
            raise LidError(f"This model reads stored posteriors and not the audio, so it cannot {purpose}.")
