"""One recording's way from audio to its result, under the choices of one call."""

from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from lid.audio.waveform import PIECE_SECONDS
from lid.recognise.decision import Decider
from lid.recognise.early_stopping import Answer, Budget, EarlyStopper, noting_mixture
from lid.recognise.engine import Clip, Description, Scored
from lid.recognise.inputs import Recording
from lid.recognise.options import Options, Turns
from lid.recognise.reading import Reader
from lid.recognise.requests import pooled, score
from lid.recognise.result import Result
from lid.recognise.review import Review, add_part
from lid.recognise.timeline.finding import with_timeline
from lid.support.errors import AudioError


@dataclass(frozen=True)
class Identification:
    """A ``budget`` makes it stop early, and ``turns`` give timelines."""

    model: Description
    decider: Decider
    options: Options
    budget: Budget | None
    turns: Turns | None
    review: Review

    async def result(self, recording: Recording) -> Result:
        """One that cannot be read has its ``error`` set."""
        marks: dict[str, Any] = {"channel": recording.channel, "track": recording.track}
        marks |= {"calibrated": self.model.calibrated, "track_tag": recording.track_tag}
        if recording.error:
            return Result(error=recording.error, **marks)
        reader = Reader(recording, self.model, rereads=self.turns is not None)
        try:
            result = await self._reviewed(await self._by_seeking(recording) or await self._from_start(reader))
            if self.turns:
                result = await with_timeline(
                    result, reader, self.model, self.decider, self.turns, self.review
                )
        except AudioError as error:
            return Result(error=str(error), **marks)
        marks["duration"] = round(recording.seconds, 2)
        return replace(self.decider.final(result), warnings=recording.warnings + result.warnings, **marks)

    @property
    def _early(self) -> EarlyStopper | None:
        options = self.options.early_stopping
        return (
            EarlyStopper(self.model.sample_rate, self.decider, self.budget, options) if self.budget else None
        )

    async def _by_seeking(self, recording: Recording) -> Answer | None:
        """None for a recording that must be read from its start. That also reports whatever hindered this."""
        if not (early := self._early) or self.turns:
            return None
        with suppress(AudioError):
            if (length := recording.seekable_seconds()) >= early.options.min_seek_seconds:
                recording.seconds = length
                return await early.from_excerpts(recording, length)
        recording.warnings.clear()
        return None

    async def _from_start(self, reader: Reader) -> Answer:
        detects = self.model.takes_speech
        with closing(reader.groups()) as later:
            first = next(later)
            groups = chain([first], later)
            if early := self._early:
                seconds = len(first[0]) / self.model.sample_rate
                if seconds > early.budget.whole or seconds == PIECE_SECONDS:
                    return await early.from_pieces(reader, groups)
                if seconds >= early.options.min_sampled_seconds:
                    (whole,) = await reader.detected(first)
                    if answer := await early.from_samples(whole):
                        return answer
                    groups, detects = chain([[whole.clip]], later), False
            parts = await scored_whole(reader, groups, detects)
        result = self.decider.result(*await pooled(parts))
        # All of it was asked for, so the pooled answer stands, as in an evaluation.
        noted = noting_mixture(result, parts, self.decider, self.options.early_stopping.sure)
        return Answer(replace(result, warnings=noted.warnings) if noted.warnings else result, parts)

    async def _reviewed(self, answer: Answer) -> Result:
        """A few parts cannot speak for a recording that a warning calls mixed."""
        result = answer.result
        if not result.log_likelihoods or result.warnings:
            return result
        reviewed = await self.review.of(np.fromiter(result.log_likelihoods.values(), float), answer.parts)
        if not (reviewed.words_checked or reviewed.second_opinion):
            return result
        revised = reviewed.marked(self.decider.result(reviewed.scores, result.heard_seconds))
        return replace(revised, speech_seconds=result.speech_seconds, estimated=result.estimated)


async def scored_whole(reader: Reader, groups: Iterable[list[Clip]], detects: bool) -> list[Scored]:
    """Every piece of the ``groups``. With ``detects`` they go to the detector first."""
    parts: list[Scored] = []
    for group in groups:
        for part in await score([one.clip for one in await reader.detected(group)] if detects else group):
            add_part(parts, part)
    return parts


async def whole_vector(recording: Recording, model: Description) -> tuple[np.ndarray, float]:
    """The vector of all of a recording, and its seconds of speech."""
    if recording.error:
        raise AudioError(recording.error)
    reader = Reader(recording, model)
    with closing(reader.groups()) as groups:
        return await pooled(await scored_whole(reader, groups, detects=False))
