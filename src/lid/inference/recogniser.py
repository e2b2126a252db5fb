"""Identify the language of files or waveforms with a fitted chain."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain as chained
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from lid.audio.decode import check_format, is_encoded, seekable_seconds
from lid.audio.waveform import PIECE_SECONDS
from lid.core.chain import MIN_SPEECH_SECONDS, Chain
from lid.inference.decision import Decider, known_languages
from lid.inference.early_stopping import Budget, EarlyStopper, Listen, noting_mixture
from lid.inference.inputs import EACH, Choice, Recording, check_choice, recordings
from lid.inference.loading import LISTENS_UNTIL_SURE, UNCALIBRATED, Named, load_chain, model_path
from lid.inference.options import Options, Turns
from lid.inference.prior import Prior
from lid.inference.result import Result
from lid.inference.scorer import Clip, ClipScorer, Scored
from lid.inference.stream import Stream
from lid.inference.timeline.finding import with_timeline
from lid.support.devices import pick_device
from lid.support.digest import digest
from lid.support.errors import AudioError, LidError
from lid.support.prefetch import run_ahead
from lid.support.threads import survive_forks

Languages = Sequence[str] | str | None


@dataclass
class _Progress:
    """What has been gathered of one recording. ``result`` is set where a part of it has decided."""

    recording: Recording
    waiting: list[Clip] = field(default_factory=list)
    parts: list[Scored] = field(default_factory=list)
    result: Result | None = None


def _by_seeking(recording: Recording, early: EarlyStopper) -> Result | None:
    """None for a recording that must be read from its start. That also reports whatever hindered this."""
    with suppress(AudioError):
        length = seekable_seconds(recording.source) if recording.source else 0.0
        if length >= early.options.min_seek_seconds:
            recording.seconds = length
            return early.from_excerpts(recording, length)
    recording.warnings.clear()
    return None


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

    @cached_property
    def fingerprint(self) -> str:
        """A key for the model's weights, settings and precision."""
        return digest(self.chain.key(self.chain.roles["scores"]), self.chain.about.get(LISTENS_UNTIL_SURE))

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
    ) -> Iterator[Result]:
        """``identify_many`` for inputs that are divided into channels and tracks already: one result each."""
        decider = Decider(self.chain, languages, prior, force, min_probability)
        options = self.options.early_stopping
        budget = Budget.of(listen, bool(self.chain.about.get(LISTENS_UNTIL_SURE)), options)
        if budget:
            self._require_sound("listen to part of a recording")
        early = EarlyStopper(self._scorer, decider, budget, options) if budget else None
        turns = self._turns(min_turn) if timeline or min_turn is not None else None
        return (
            self._result(done, decider, turns) for done in self._scored(opened, early, may_seek=not turns)
        )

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
        """For live audio: ``feed`` it samples as they come, and it gives the answer so far."""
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

    def _scored(
        self, opened: Iterable[Recording], early: EarlyStopper | None, may_seek: bool
    ) -> Iterator[_Progress]:
        """Short recordings wait for each other, to share a batch. Only a few pieces are ever in memory."""
        unfinished: list[_Progress] = []
        for recording in opened:
            progress = _Progress(recording)
            unfinished.append(progress)
            try:
                for clip in self._clips(progress, early, may_seek):
                    progress.waiting.append(clip)
                    samples = sum(len(clip.waveform) for one in unfinished for clip in one.waiting)
                    if samples >= PIECE_SECONDS * self.sample_rate:
                        self._score_waiting(unfinished, early)
                        yield from unfinished[:-1]
                        unfinished = [progress]
            except AudioError as error:
                recording.error = str(error)
                progress.waiting = []
            if progress.result or not any(one.waiting for one in unfinished):
                self._score_waiting(unfinished, early)
                yield from unfinished
                unfinished = []
        self._score_waiting(unfinished, early)
        yield from unfinished

    def _clips(self, progress: _Progress, early: EarlyStopper | None, may_seek: bool) -> Iterator[Clip]:
        """The pieces to score whole. One that stops ``early`` gives none, and gets its result here."""
        recording = progress.recording
        if recording.error:
            return
        if early and may_seek and (result := _by_seeking(recording, early)):
            progress.result = result
            return
        pieces = recording.pieces(self.sample_rate)
        first = next(pieces)
        # A thread decodes the next piece while the chain is busy; a short file is not worth one.
        is_long = len(first) == PIECE_SECONDS * self.sample_rate
        with closing(run_ahead(pieces, lambda piece: 1, room=1) if is_long else pieces) as later:
            if early and len(first) > early.budget.whole * self.sample_rate:
                progress.result = early.from_pieces(chained([first], later))
                return
            for number, piece in enumerate(chained([first], later)):
                yield Clip(piece, recording.name, number * PIECE_SECONDS)

    def _score_waiting(self, unfinished: list[_Progress], early: EarlyStopper | None) -> None:
        """With ``early`` stopping each recording is one clip, which its samples may decide."""
        if early:
            waiting = [progress for progress in unfinished if progress.waiting]
            answers = early.from_samples([progress.waiting[0] for progress in waiting])
            for progress, answer in zip(waiting, answers):
                if answer:
                    progress.result = answer
                    progress.waiting = []
        heard = iter(self._scorer.score([clip for progress in unfinished for clip in progress.waiting]))
        for progress in unfinished:
            progress.parts += [next(heard) for _ in progress.waiting]
            progress.waiting = []

    def _result(self, progress: _Progress, decider: Decider, turns: Turns | None) -> Result:
        recording = progress.recording
        marks: dict[str, Any] = {"channel": recording.channel, "track": recording.track}
        if recording.error:
            return Result(error=recording.error, **marks)
        result = progress.result
        if result is None:
            result = decider.result(*self._scorer.pool(progress.parts))
            # All of it was asked for, so the pooled answer stands, as in an evaluation.
            noted = noting_mixture(result, progress.parts, decider, self.options.early_stopping.sure)
            result = replace(result, warnings=noted.warnings)
        if turns:
            try:
                result = with_timeline(result, self._scorer, recording, decider, turns)
            except AudioError as error:  # the file changed since it was first read
                return Result(error=str(error), **marks)
        marks["duration"] = round(recording.seconds, 2)
        return replace(
            decider.final(result),
            warnings=recording.warnings + result.warnings,
            calibrated=self.calibrated,
            **marks,
        )
