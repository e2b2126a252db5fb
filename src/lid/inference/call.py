"""One call of ``identify_many``: recordings share batches on their way from audio to results."""

from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from lid.audio.decode import seekable_seconds
from lid.audio.waveform import PIECE_SECONDS
from lid.inference.decision import Decider
from lid.inference.early_stopping import Answer, Budget, EarlyStopper, noting_mixture
from lid.inference.inputs import Recording
from lid.inference.options import Options, Turns
from lid.inference.result import Result
from lid.inference.scorer import Clip, ClipScorer, Scored
from lid.inference.timeline.finding import with_timeline
from lid.inference.words import Doubt
from lid.support.errors import AudioError
from lid.support.prefetch import run_ahead

_CHECKED_PARTS = 3  # of a long recording, so that one odd transcript cannot overrule minutes of speech


@dataclass
class _Progress:
    """What has been gathered of one recording. ``answer`` is set where a part of it has decided."""

    recording: Recording
    waiting: list[Clip] = field(default_factory=list)
    parts: list[Scored] = field(default_factory=list)
    answer: Answer | None = None


class Call:
    """A ``budget`` makes it stop early, ``turns`` give timelines, and ``words`` allows the word check."""

    def __init__(
        self,
        scorer: ClipScorer,
        decider: Decider,
        options: Options,
        budget: Budget | None,
        turns: Turns | None,
        words: bool,
    ) -> None:
        self._scorer = scorer
        self._decider = decider
        self._options = options
        self._early = EarlyStopper(scorer, decider, budget, options.early_stopping) if budget else None
        self._turns = turns
        self._words = scorer.words if words else None
        self._piece_samples = PIECE_SECONDS * scorer.sample_rate

    def results(self, opened: Iterable[Recording]) -> Iterator[Result]:
        """One for each, in order."""
        for group in self._scored(opened):
            results = self._checked([*map(self._answer, group)])
            for progress, result in zip(group, results):
                yield self._finished(progress.recording, result)

    def _scored(self, opened: Iterable[Recording]) -> Iterator[list[_Progress]]:
        """Short recordings wait for each other, to share a batch. Only a few pieces are ever in memory."""
        unfinished: list[_Progress] = []
        for recording in opened:
            progress = _Progress(recording)
            unfinished.append(progress)
            try:
                for clip in self._clips(progress):
                    progress.waiting.append(clip)
                    samples = sum(len(clip.waveform) for one in unfinished for clip in one.waiting)
                    if samples >= self._piece_samples:
                        self._score_waiting(unfinished)
                        yield unfinished[:-1]
                        unfinished = [progress]
            except AudioError as error:
                recording.error = str(error)
                progress.waiting = []
            if progress.answer or not any(one.waiting for one in unfinished):
                self._score_waiting(unfinished)
                yield unfinished
                unfinished = []
        self._score_waiting(unfinished)
        yield unfinished

    def _clips(self, progress: _Progress) -> Iterator[Clip]:
        """The pieces to score whole. A recording that stops early gives none, and gets its answer here."""
        recording, early = progress.recording, self._early
        if recording.error:
            return
        if early and not self._turns and (answer := _by_seeking(recording, early)):
            progress.answer = answer
            return
        pieces = recording.pieces(self._scorer.sample_rate)
        first = next(pieces)
        # A thread decodes the next piece while the chain is busy; a short file is not worth one.
        is_long = len(first) == self._piece_samples
        with closing(run_ahead(pieces, lambda piece: 1, room=1) if is_long else pieces) as later:
            if early and len(first) > early.budget.whole * self._scorer.sample_rate:
                progress.answer = early.from_pieces(chain([first], later))
                return
            for number, piece in enumerate(chain([first], later)):
                yield Clip(piece, recording.name, number * PIECE_SECONDS)

    def _score_waiting(self, unfinished: list[_Progress]) -> None:
        """With early stopping each recording is one clip, which its samples may decide."""
        if self._early:
            waiting = [progress for progress in unfinished if progress.waiting]
            answers = self._early.from_samples([progress.waiting[0] for progress in waiting])
            for progress, answer in zip(waiting, answers):
                if answer:
                    progress.answer = answer
                    progress.waiting = []
        scored = iter(self._scorer.score([clip for progress in unfinished for clip in progress.waiting]))
        for progress in unfinished:
            for _ in progress.waiting:
                _add_part(progress.parts, next(scored))
            progress.waiting = []

    def _answer(self, progress: _Progress) -> Answer:
        if progress.recording.error:
            return Answer(Result(), [])
        if progress.answer:
            return progress.answer
        result = self._decider.result(*self._scorer.pool(progress.parts))
        # All of it was asked for, so the pooled answer stands, as in an evaluation.
        noted = noting_mixture(result, progress.parts, self._decider, self._options.early_stopping.sure)
        return Answer(replace(result, warnings=noted.warnings), progress.parts)

    def _checked(self, answers: list[Answer]) -> list[Result]:
        """The results, of which the doubtful ones are revised by their words in one batch."""
        results = [answer.result for answer in answers]
        doubts = {at: found for at, answer in enumerate(answers) if (found := self._doubts(answer))}
        revised = iter(self._scorer.check_words([doubt for found in doubts.values() for doubt in found]))
        for at, found in doubts.items():
            before = results[at]
            scores = np.mean([next(revised) for _ in found], axis=0)
            results[at] = replace(
                self._decider.result(scores, before.heard_seconds),
                speech_seconds=before.speech_seconds,
                estimated=before.estimated,
                words_checked=True,
            )
        return results

    def _doubts(self, answer: Answer) -> list[Doubt]:
        """One for each part to transcribe. They cannot speak for a recording that a warning calls mixed."""
        result = answer.result
        if not self._words or not result.log_likelihoods or result.warnings:
            return []
        scores = np.array([*result.log_likelihoods.values()])
        longest = [answer.parts[at] for at in _by_speech(answer.parts)[:_CHECKED_PARTS]]
        return self._words.doubts(scores, self._decider.contest_prior, longest)

    def _finished(self, recording: Recording, result: Result) -> Result:
        marks: dict[str, Any] = {"channel": recording.channel, "track": recording.track}
        if recording.error:
            return Result(error=recording.error, **marks)
        if self._turns:
            try:
                words = self._words is not None
                result = with_timeline(result, self._scorer, recording, self._decider, self._turns, words)
            except AudioError as error:  # the file changed since it was first read
                return Result(error=str(error), **marks)
        marks["duration"] = round(recording.seconds, 2)
        return replace(self._decider.final(result), warnings=recording.warnings + result.warnings, **marks)


def _by_seeking(recording: Recording, early: EarlyStopper) -> Answer | None:
    """None for a recording that must be read from its start. That also reports whatever hindered this."""
    with suppress(AudioError):
        length = seekable_seconds(recording.source) if recording.source else 0.0
        if length >= early.options.min_seek_seconds:
            recording.seconds = length
            return early.from_excerpts(recording, length)
    recording.warnings.clear()
    return None


def _add_part(parts: list[Scored], part: Scored) -> None:
    """Only the pieces with the most speech keep the encoder's output, so that memory stays flat."""
    parts.append(part)
    if part.memory is not None:
        for at in _by_speech(parts)[_CHECKED_PARTS:]:
            parts[at] = replace(parts[at], memory=None)


def _by_speech(parts: list[Scored]) -> list[int]:
    """The places of those that have the encoder's output, from the most speech to the least."""
    holding = [at for at, part in enumerate(parts) if part.memory is not None]
    return sorted(holding, key=lambda at: -parts[at].seconds)
