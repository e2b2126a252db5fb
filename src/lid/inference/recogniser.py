"""Identify the language of files or waveforms with a fitted chain."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lid.audio.decode import Source, decode
from lid.audio.waveform import PIECE_SECONDS, array_blocks, level, pieces
from lid.core import checkpoint
from lid.core.batch import Batch, group_by_budget
from lid.core.chain import AUDIO, MIN_SPEECH_SECONDS, Chain, pool_pieces, split_reference
from lid.core.stage import OUT_OF_SET, OUT_OF_SET_PRIOR
from lid.inference import timeline
from lid.inference.result import Result
from lid.support.devices import pick_device
from lid.support.errors import AudioError
from lid.support.languages import match_languages

READY_MODELS = ("default", "fast")
_BATCH_ITEMS = 64
_OUTSIDE_LIST_ODDS = 9.0  # a user's list is overruled when the other languages hold 90% of the probability


def model_path(model: str | os.PathLike[str] | None) -> Path:
    """A checkpoint's own path, or that of a ready model by its name."""
    if model is None or (model in READY_MODELS and not os.path.isfile(model)):
        return Path(__file__).parent / "models" / f"{model or READY_MODELS[0]}.ckpt"
    return Path(model)


@dataclass
class _Recording:
    """What has been gathered of one recording so far."""

    name: str
    waiting: list[tuple[int, np.ndarray]] = field(default_factory=list)
    scores: list[torch.Tensor] = field(default_factory=list)
    seconds: list[torch.Tensor] = field(default_factory=list)
    cells: list[timeline.Cell] = field(default_factory=list)
    error: str | None = None


class Recogniser:
    """Made by ``lid.load``."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._known = [name for name in chain.languages if name != OUT_OF_SET]
        last = chain.nodes[split_reference(chain.roles["scores"])[0]]
        prior = last.settings.get("prior", OUT_OF_SET_PRIOR)
        self._unknown_log_odds = float(np.log(prior / (1 - prior)))

    @classmethod
    def load(
        cls, model: str | os.PathLike[str] | None, device: str, encoder: str | os.PathLike[str] | None
    ) -> Recogniser:
        return cls(
            checkpoint.load(model_path(model), Path(encoder) if encoder else None).to(pick_device(device))
        )

    @property
    def languages(self) -> list[str]:
        return list(self._known)

    @property
    def sample_rate(self) -> int:
        return self._chain.sample_rate

    def identify(
        self,
        audio: Any,
        sample_rate: int | None = None,
        *,
        languages: Sequence[str] | str | None = None,
        force: bool = False,
        timeline: bool = False,
    ) -> Result:
        """``audio`` is a path, or a waveform with its ``sample_rate``. Unreadable audio raises ``LidError``.

        ``languages`` restricts the choice. ``force`` names the best language even where none seems to fit.
        """
        (result,) = self.identify_many(
            [audio], sample_rate, languages=languages, force=force, timeline=timeline
        )
        if result.error:
            raise AudioError(result.error)
        return result

    def identify_many(
        self,
        audios: Iterable[Any],
        sample_rate: int | None = None,
        *,
        languages: Sequence[str] | str | None = None,
        force: bool = False,
        timeline: bool = False,
    ) -> Iterator[Result]:
        """One result for each, in order, scored in batches. An unreadable one has its ``error`` set."""
        if isinstance(languages, str):
            languages = languages.split(",")
        allowed = self._known if languages is None else match_languages(languages, self._known)
        return (
            self._result(done, allowed, force, timeline)
            for done in self._scored(audios, sample_rate, timeline)
        )

    def _scored(
        self, audios: Iterable[Any], sample_rate: int | None, with_timeline: bool
    ) -> Iterator[_Recording]:
        """Never more than about two pieces of audio are in memory."""
        open_ones: list[_Recording] = []
        for audio in audios:
            is_path = isinstance(audio, str | os.PathLike)
            recording = _Recording(Path(audio).stem if is_path else "")
            open_ones.append(recording)
            try:
                blocks = decode(Source(os.fspath(audio))) if is_path else array_blocks(audio, sample_rate)
                for number, piece in enumerate(pieces(blocks, self.sample_rate)):
                    recording.waiting.append((number * PIECE_SECONDS, piece))
                    if (
                        sum(len(wave) for one in open_ones for _, wave in one.waiting)
                        >= PIECE_SECONDS * self.sample_rate
                    ):
                        self._score_waiting(open_ones, with_timeline)
                        yield from open_ones[:-1]
                        open_ones = [recording]
            except AudioError as error:
                recording.error, recording.waiting = str(error), []
        self._score_waiting(open_ones, with_timeline)
        yield from open_ones

    def _score_waiting(self, recordings: list[_Recording], with_timeline: bool) -> None:
        waiting = [(recording, start, wave) for recording in recordings for start, wave in recording.waiting]
        outputs = self._run([(recording.name, start, wave) for recording, start, wave in waiting])
        for (recording, start, wave), (scores, seconds, _) in zip(waiting, outputs):
            recording.scores.append(scores)
            recording.seconds.append(seconds)
            recording.cells += self._cells(recording.name, start, wave) if with_timeline else []
            recording.waiting = []

    def _run(self, clips: list[tuple[str, float, np.ndarray]]) -> list[tuple[torch.Tensor, ...]]:
        """For each (id, start, waveform): its scores, its seconds of speech, and the times of that speech."""
        outputs, roles = {}, self._chain.roles
        for group in group_by_budget(
            [len(clip[2]) for clip in clips], PIECE_SECONDS * self.sample_rate, _BATCH_ITEMS
        ):
            audio = Batch.of_waveforms([torch.from_numpy(clips[at][2]) for at in group], self.sample_rate)
            known = {AUDIO: audio.named([clips[at][:2] for at in group])}
            scores, speech = (
                batch.to(audio.values.device)
                for batch in self._chain.compute([roles["scores"], roles["speech"]], known)
            )
            spoken = (speech.values[..., 0] > 0.5) & speech.mask
            for row, at in enumerate(group):
                outputs[at] = (
                    scores.vectors[row].clone(),
                    speech.seconds[row].clone(),
                    speech.times[row][spoken[row]],
                )
        return [outputs[at] for at in range(len(clips))]

    def _cells(self, name: str, offset: float, wave: np.ndarray) -> list[timeline.Cell]:
        rate, cells = self.sample_rate, []
        places = list(timeline.windows(len(wave), rate))
        outputs = self._run(
            [(name, offset + first / rate, level(wave[first:last])) for _, first, last in places]
        )
        for (start, first, _), (scores, _, times) in zip(places, outputs):
            within = times.double().numpy() + (first - start) / rate
            within = within[(within >= 0) & (within < timeline.CELL_SECONDS)] + offset + start / rate
            speech = timeline.stretches(within, 1 / self._chain.spec(self._chain.roles["speech"]).rate)
            cells.append(timeline.Cell(offset + start / rate, scores.double().numpy(), speech))
        return cells

    def _rivals(self, scores: np.ndarray, allowed: list[str]) -> tuple[np.ndarray, float, float]:
        """The allowed scores, and the log odds of "outside the model" and of "outside the list"."""
        known, inside = scores[: len(self._known)], np.isin(self._known, allowed)
        unknown = outside = -np.inf
        if len(scores) > len(known):
            unknown = scores[-1] - np.logaddexp.reduce(known) + np.log(len(known)) + self._unknown_log_odds
        if not inside.all():
            outside = (
                np.logaddexp.reduce(known[~inside])
                - np.logaddexp.reduce(known[inside])
                - np.log(_OUTSIDE_LIST_ODDS)
            )
        return known[inside], unknown, outside

    def _result(self, recording: _Recording, allowed: list[str], force: bool, with_timeline: bool) -> Result:
        if recording.error:
            return Result(error=recording.error)
        seconds = torch.stack(recording.seconds)
        pooled, speech = pool_pieces(
            torch.stack(recording.scores), seconds, torch.zeros_like(seconds).long(), 1
        )
        if speech.item() < MIN_SPEECH_SECONDS:
            return Result(reason="no speech", timeline=[] if with_timeline else None)
        scores, names = pooled[0].numpy(), [name for name in self._known if name in allowed]
        inside, unknown, outside = self._rivals(scores, allowed)
        probabilities = np.exp(inside - np.logaddexp.reduce(inside))
        ranked = {names[at]: float(probabilities[at]) for at in np.argsort(-inside, kind="stable")}
        result = Result(
            probabilities=ranked,
            log_likelihoods=dict(zip(self._chain.languages, scores.tolist())),
            speech_seconds=round(speech.item(), 2),
        )
        if with_timeline:
            cells = [
                replace(cell, scores=self._states(cell.scores, allowed, force)) for cell in recording.cells
            ]
            result = replace(result, timeline=timeline.spans(cells, [*names, None]))
        if not force and max(unknown, outside) > 0:
            return replace(
                result,
                reason="not a language that the model knows"
                if unknown > 0
                else "not one of the listed languages",
            )
        best = next(iter(ranked))
        return replace(result, language=best, probability=ranked[best])

    def _states(self, scores: np.ndarray, allowed: list[str], force: bool) -> np.ndarray:
        """A cell's scores for the timeline: the allowed languages, then "none of these"."""
        inside, unknown, outside = self._rivals(scores, allowed)
        return inside if force else np.append(inside, np.logaddexp.reduce(inside) + max(unknown, outside))
