"""Identify the language of files or waveforms with a fitted chain."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from lid.audio.decode import check_format, is_encoded
from lid.core.chain import CONFIRMED, MIN_SPEECH_SECONDS, WORDS, Chain
from lid.inference.call import Call
from lid.inference.decision import Decider, known_languages
from lid.inference.early_stopping import Budget, Listen
from lid.inference.inputs import EACH, Choice, Recording, check_choice, recordings
from lid.inference.loading import LISTENS_UNTIL_SURE, UNCALIBRATED, Named, load_chain, model_path
from lid.inference.options import Options, Turns
from lid.inference.prior import Prior
from lid.inference.result import Result
from lid.inference.scorer import ClipScorer
from lid.inference.stream import Stream
from lid.support.devices import pick_device
from lid.support.digest import digest
from lid.support.errors import AudioError, LidError
from lid.support.threads import survive_forks

Languages = Sequence[str] | str | None


class Recogniser:
    """Made by ``lid.load``. ``path`` is its checkpoint, if it has one.

    ``options`` are the thresholds of early stopping, timelines and streams.
    """

    def __init__(self, chain: Chain, path: Path | None = None, scorer: ClipScorer | None = None) -> None:
        survive_forks()
        self.chain = chain
        self.path = path
        self.options = Options()
        self._scorer = scorer or ClipScorer(chain)

    @classmethod
    def load(cls, model: Named, device: str, encoder: Named, precision: str | None = None) -> Recogniser:
        """See ``lid.load``."""
        chain = load_chain(model, encoder, precision).to(pick_device(device))
        path = model_path(model)
        return cls(chain, path if path.is_file() else None)

    @property
    def languages(self) -> list[str]:
        """Those that it can name."""
        return known_languages(self.chain)

    @property
    def sample_rate(self) -> int:
        """What audio is converted to."""
        return self.chain.sample_rate

    @property
    def calibrated(self) -> bool:
        """False for a bare Whisper."""
        return not self.chain.about.get(UNCALIBRATED)

    @property
    def checks_words(self) -> bool:
        """Whether it has the word check, as the ready models and a bare Whisper do."""
        return WORDS in self.chain.roles

    @cached_property
    def fingerprint(self) -> str:
        """A key for the model's weights, settings and precision."""
        roles = self.chain.roles
        scores = self.chain.key(roles.get(WORDS, roles["scores"]))
        check = [self.chain.key(roles[CONFIRMED])] if CONFIRMED in roles else []
        return digest(scores, self.chain.about.get(LISTENS_UNTIL_SURE), *check)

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
        return results if EACH in (channel, track) else results[0]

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
            audios: Paths, bytes, file objects, or waveforms as arrays or tensors.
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
            track: One sound track, from 0, or ``"each"``. By default the one that a player takes.
            words: Where a ready model or a bare Whisper is in doubt, transcribe the first words to settle it.
        """
        check_choice("channel", channel)
        check_choice("track", track)
        inputs = [audios] if is_encoded(audios) else audios  # a path is iterable too, letter by letter
        opened = (one for audio in inputs for one in recordings(audio, sample_rate, channel, track))
        return self.identify_recordings(
            opened,
            languages=languages,
            prior=prior,
            force=force,
            min_probability=min_probability,
            timeline=timeline,
            min_turn=min_turn,
            listen=listen,
            words=words,
        )

    def identify_recordings(
        self,
        opened: Iterable[Recording],
        *,
        languages: Languages = None,
        prior: Prior = None,
        force: bool = False,
        min_probability: float | None = None,
        timeline: bool = False,
        min_turn: float | None = None,
        listen: Listen = None,
        words: bool = True,
    ) -> Iterator[Result]:
        """``identify_many`` for inputs that are divided into channels and tracks already: one result each."""
        decider = Decider(self.chain, languages, prior, force, min_probability)
        budget = self.budget(listen)
        if budget:
            self._require_sound("listen to part of a recording")
        turns = self._turns(min_turn) if timeline or min_turn is not None else None
        call = Call(self._scorer, decider, self.options, budget, turns, words)
        return (replace(result, calibrated=self.calibrated) for result in call.results(opened))

    def budget(self, listen: Listen) -> Budget | None:
        """How much speech that choice of ``listen`` scores. None is all."""
        return Budget.of(listen, bool(self.chain.about.get(LISTENS_UNTIL_SURE)), self.options.early_stopping)

    def embed(self, audio: Any, sample_rate: int | None = None) -> np.ndarray:
        """The embedding (features,) of a recording, as ``lid extract`` gives it."""
        if "embeddings" not in self.chain.roles:
            raise LidError(f"{self.path or 'This model'} has no embeddings. Use a system such as x-post.")
        (recording,) = recordings(audio, sample_rate, None, None)
        vector, seconds = ClipScorer(self.chain, self.chain.roles["embeddings"]).score_whole(recording)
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
        """For live audio: ``feed`` it samples as they come, for the answer so far. It checks no words."""
        check_format(sample_rate, 1)
        self._require_sound("follow a stream")
        return Stream(
            self._scorer,
            Decider(self.chain, languages, prior, force, min_probability),
            sample_rate,
            self.calibrated,
            self.options.live,
        )

    def _turns(self, min_turn: float | None) -> Turns:
        if min_turn is None:
            return self.options.turns
        if not (isinstance(min_turn, Real) and 0 <= min_turn < float("inf")):
            raise LidError(f"The shortest turn is a number of seconds from 0; not {min_turn!r}.")
        return replace(self.options.turns, min_turn=float(min_turn))

    def _require_sound(self, purpose: str) -> None:
        if self.chain.keyed_by_id:
            raise LidError(f"This model reads stored posteriors and not the audio, so it cannot {purpose}.")
