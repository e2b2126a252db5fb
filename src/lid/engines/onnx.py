"""The engines that run an export in ONNX Runtime. No torch."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lid.audio.waveform import level
from lid.engines.exports import DESCRIPTION, WHOLE, read_export
from lid.engines.graphs import Graphs, session
from lid.ready.readings import Transcript, TranscriptReader
from lid.recognise.engine import Clip, Description, Doubt, Pending, Scored, Speech, WordLimits
from lid.stages.whisper.vocabulary import Vocabulary
from lid.support.digest import digest
from lid.support.errors import LidError, first_line
from lid.support.languages import OUT_OF_SET, OUT_OF_SET_PRIOR

Item = TypeVar("Item")
T = TypeVar("T")
_AT_ONCE = 2  # clips: one fills the cores while the other is between its large products


def open_export(folder: Path) -> OnnxEngine:
    """The engine for a folder of any release."""
    about, program = read_export(folder)
    try:
        return OnnxEngine(folder, about, program) if program else _WholeGraph(folder, about)
    except (LookupError, TypeError, ValueError) as error:
        raise LidError(
            f"{folder} is damaged ({first_line(error)}). Mend {DESCRIPTION}, or export it again."
        ) from error


def _description(about: dict[str, Any], fingerprint: str, **more: Any) -> Description:
    """The priors are those of model.json, which a user may edit."""
    prior = np.array(about["prior"], float)
    if prior.shape != (len(about["languages"]),) or not (prior >= 0).all() or not prior.any():
        raise ValueError("its prior needs a share for each language")
    unknown_prior = about["unknown_prior"]
    with np.errstate(divide="ignore"):  # a share of 0 rules a language out
        log_prior = np.log(prior)
    columns = (*about["languages"], *[OUT_OF_SET] * more.pop("has_unknown", unknown_prior is not None))
    return Description(
        about["sample_rate"],
        columns,
        digest(fingerprint, about["prior"], unknown_prior),
        log_prior,
        unknown_prior or OUT_OF_SET_PRIOR,
        about["calibrated"],
        **more,
    )


class _Memory(NamedTuple):
    """A ``clip``, and what the encoder made of its first chunk (tokens, features) if words are checked."""

    clip: Clip
    encoded: np.ndarray | None


class OnnxEngine:
    """Its graphs take one clip at a time."""

    def __init__(self, folder: Path, about: dict[str, Any], program: dict[str, Any]) -> None:
        self._folder = folder
        self._graphs = Graphs(folder, program["parts"], program["names"])
        self._output = "scores"
        self._detector_rate = program["detector_rate"]
        self._words = program["words"]
        model = dict(program["model"])
        limits = model.pop("words")
        self._description = _description(about, words=limits and WordLimits(*limits), **model)
        self._graphs.load_ahead(self._output)  # the encoder, while the first clip is at the detector

    def describe(self) -> Description:
        """It is read from the folder once."""
        return self._description

    def detect(self, clips: Sequence[Clip]) -> Pending[Speech]:
        """Where there is speech. Only the detector runs."""
        return _each(self._detect, clips)

    def score(self, clips: Sequence[Clip]) -> Pending[Scored]:
        """The scores of each."""
        return _each(self._score, clips)

    def merge(self, recordings: Sequence[Sequence[Scored]]) -> Pending[np.ndarray]:
        """No stage that merges can be exported, so no part has a summary."""
        raise NotImplementedError

    def check_words(self, doubts: Sequence[Doubt]) -> Pending[np.ndarray | None]:
        """The scores of each after the word check."""
        return _each(self._check_words, doubts)

    def consult(self, doubts: Sequence[Doubt]) -> Pending[np.ndarray]:
        """The scores of each, joined with the larger Whisper's posterior."""
        return _each(self._consult, doubts)

    def decoders(self) -> int:
        """On a CPU, decoding is a small part of the work."""
        return 0

    def embedder(self) -> OnnxEngine | None:
        """One whose ``score`` gives embeddings, if the model has some."""
        if "embeddings" not in self._graphs.names:
            return None
        other = copy(self)
        other._output = "embeddings"
        return other

    def use_cores(self, share: float) -> None:
        """A graph's threads are shared among those who run it."""

    def warm_up(self) -> None:
        """Load every graph now."""
        self._graphs.load()

    def _known(self, clip: Clip) -> dict[str, list[np.ndarray]]:
        """The samples, and the detector's output where it has run already."""
        known = {"samples": [_samples(clip)]}
        if self._description.takes_speech and clip.speech is not None and len(clip):
            decisions = clip.speech_by_frame(
                round(self._description.sample_rate / self._detector_rate), len(clip)
            )
            (known["detector"],) = self._graphs.compute(["recalled"], **known, decisions=[decisions[None]])
        return known

    def _detect(self, clip: Clip) -> Speech:
        (values, times, seconds), (heard,) = self._graphs.compute(
            ["detector", "heard"], samples=[_samples(clip)]
        )
        return Speech(values[0, :, 0] > 0.5, heard[0], times[0], self._detector_rate, float(seconds[0]))

    def _score(self, clip: Clip) -> Scored:
        wanted = [self._output, "seconds", *["memory"] * bool(self._words)]
        (vector,), (seconds,), *kept = self._graphs.compute(wanted, **self._known(clip))
        encoded = next((tokens[: counts[0]] for tokens, counts in kept), None)
        is_reviewed = self._words or self._description.consults_below is not None
        return Scored(
            vector[0, 0].astype(float),
            float(seconds[0]),
            memory=_Memory(clip, encoded) if is_reviewed else None,
        )

    def _consult(self, doubt: Doubt) -> np.ndarray:
        assert isinstance(doubt.part.memory, _Memory)
        ((logits,),) = self._graphs.compute(["opinion"], **self._known(doubt.part.memory.clip))
        return self._revised("joined", join=[doubt.scores, logits[0, 0], doubt.part.seconds])

    def _check_words(self, doubt: Doubt) -> np.ndarray:
        assert isinstance(doubt.part.memory, _Memory) and doubt.part.memory.encoded is not None
        columns, languages = self._reader.candidates((doubt.scores[:-1] + doubt.log_prior)[None])
        readings = self._reader.readings(
            columns, [self._transcripts(doubt.part.memory.encoded, languages[0])]
        )
        return self._revised(
            "checked", check=[doubt.scores, doubt.log_prior, readings[0], doubt.part.seconds]
        )

    def _revised(self, name: str, **given: Sequence[Any]) -> np.ndarray:
        batches = {key: [np.array([one], np.float32) for one in values] for key, values in given.items()}
        return self._graphs.compute([name], **batches)[0][0][0].astype(float)

    def _transcripts(self, encoded: np.ndarray, languages: np.ndarray) -> list[Transcript]:
        """Greedily, after each of the ``languages``' tokens."""
        vocabulary = self._vocabulary
        (audio,) = self._graphs.compute(["audio"], first_memory=[encoded])
        tokens = np.array(
            [[[self._words["start_token"], language, *vocabulary.task] for language in languages]], np.int64
        )
        text = [np.zeros(self._words["no_text"], np.float32)] * len(self._graphs.names["text"])
        written: list[list[tuple[int, float]]] = [[] for _ in languages]
        for _ in range(self._words["tokens"]):
            ((chosen, log_probabilities, *text),) = self._graphs.compute(
                ["step"], tokens=[tokens], audio=audio, text=text
            )
            for own, pair in zip(written, zip(chosen[0].tolist(), log_probabilities[0].tolist())):
                if not own or own[-1][0] != vocabulary.end:
                    own.append(pair)
            if all(own[-1][0] == vocabulary.end for own in written):
                break
            tokens = chosen[..., None]
        pairs = (zip(*own) for own in written)
        return [Transcript(list(said), vocabulary.text(said), float(np.mean(fits))) for said, fits in pairs]

    @cached_property
    def _reader(self) -> TranscriptReader:
        return TranscriptReader(
            self._description.languages, self._words["token_of"], self._words["candidates"]
        )

    @cached_property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(self._folder)


class _WholeGraph(OnnxEngine):
    """For a folder that has model.onnx alone, which can only score."""

    def __init__(self, folder: Path, about: dict[str, Any]) -> None:
        self._folder = folder
        self._graphs = Graphs(folder, [], {})
        self._session = session(folder / WHOLE)
        self._description = _description(about, str((folder / WHOLE).stat().st_size))

    def _detect(self, clip: Clip) -> Speech:
        raise LidError(
            f"{self._folder} is from an earlier lid, and can only score whole recordings. Export it again."
        )

    def _score(self, clip: Clip) -> Scored:
        scores, seconds = self._session.run(["scores", "speech_seconds"], {"samples": _samples(clip)})
        return Scored(scores.astype(float), float(seconds))


def _samples(clip: Clip) -> np.ndarray:
    if not len(clip):
        return np.zeros(1, np.float32)
    return level(clip.waveform) if clip.needs_level else clip.waveform


def _each(work: Callable[[Item], T], items: Sequence[Item]) -> Pending[T]:
    if len(items) == 1 or os.environ.get("OMP_NUM_THREADS") == "1":
        return lambda: [*map(work, items)]

    def results() -> list[T]:
        with ThreadPoolExecutor(_AT_ONCE) as threads:
            return list(threads.map(work, items))

    return results
