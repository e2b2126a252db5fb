"""The engine that runs a chain of stages in torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from lid.audio.feed.pool import own_cores
from lid.audio.waveform import PIECE_SECONDS, level
from lid.core import batching
from lid.core.batch import Batch
from lid.core.chain import (
    AUDIO,
    CONFIRMED,
    LISTENS_UNTIL_SURE,
    SECOND,
    UNCALIBRATED,
    WORDS,
    Chain,
    joined,
    split_reference,
)
from lid.core.pooling import Pooling
from lid.data.transfer import fetching, sent_waveforms
from lid.engines.words import Memory, WordChecker, copy_on_cpu
from lid.numerics.graphed import CALLS_UNTIL_REPLAYED
from lid.numerics.levelling import levelled
from lid.ready.second_opinion import SecondOpinion
from lid.ready.two_opinions import TwoOpinions
from lid.recognise.engine import Clip, Description, Doubt, Pending, Scored, Speech
from lid.stages.detectors.silero import FRAME_RATE, SileroDetector
from lid.stages.frontends.frozen_encoder import MAX_SECONDS
from lid.stages.whisper.cutting import heard_frames
from lid.stages.whisper.decoder import BATCH_CLIPS
from lid.support.devices import in_halves, sent
from lid.support.digest import digest
from lid.support.errors import LidError
from lid.support.languages import OUT_OF_SET_PRIOR
from lid.support.threads import end_helpers, sparing_a_core, survive_forks, use_share

T = TypeVar("T")
_WARM_COUNTS = (1, 2, 4, 8, 16, 32, 64)
_WARM_SECOND_COUNT = 4  # larger batches keep the card busy without a graph


class Second(NamedTuple):
    """A chain's second opinion: its ``logits``, what is too ``sure`` to need it, and the ``joining``."""

    logits: str
    sure: float
    joining: TwoOpinions

    @classmethod
    def of(cls, chain: Chain) -> Second:
        node = chain.nodes[chain.roles[SECOND]]
        asking = chain.nodes[split_reference(node.inputs[-1])[0]]
        if not (isinstance(node.stage, TwoOpinions) and isinstance(asking.stage, SecondOpinion)):
            raise LidError("The output 'second' must be a two_opinions stage that reads a second_opinion.")
        return cls(joined(asking.parents[0], "logits"), asking.stage.sure, copy_on_cpu(node, node.stage))


class TorchEngine:
    """Scores by a chain's own scores, or by other vector ``outputs``, side by side.

    ``detector`` is the output that ``detect`` gives.
    """

    def __init__(self, chain: Chain, *outputs: str) -> None:
        survive_forks()
        self.chain = chain
        self._cores = torch.get_num_threads()
        self._poolings = [Pooling(chain, name) for name in outputs or [chain.roles["scores"]]]
        self.words = WordChecker(chain) if WORDS in chain.roles and not outputs else None
        self.second = Second.of(chain) if SECOND in chain.roles and not outputs else None
        spoken = chain.nodes[split_reference(chain.spoken)[0]]
        cheaper = spoken.stage.overrules
        self.detector = chain.spoken if cheaper is None else spoken.inputs[cheaper]

    def describe(self) -> Description:
        """It is read from the chain once."""
        return self._description

    def detect(self, clips: Sequence[Clip]) -> Pending[Speech]:
        """Where there is speech. Only the detector runs."""
        # The next piece of a long recording is being decoded in a thread meanwhile.
        is_long = max(map(len, clips)) == PIECE_SECONDS * self.chain.sample_rate
        with sparing_a_core() if is_long and not self._description.is_gpu else nullcontext():
            return self._in_batches(self._detect_together, clips)

    def score(self, clips: Sequence[Clip]) -> Pending[Scored]:
        """The scores of each."""
        return self._in_batches(self._score_together, clips, apart=self._is_detected)

    def merge(self, recordings: Sequence[Sequence[Scored]]) -> Pending[np.ndarray]:
        """The vector of each recording, as if the stages that merge had heard all of its parts."""
        return lambda: [*map(self._merged, recordings)]

    def check_words(self, doubts: Sequence[Doubt]) -> Pending[np.ndarray | None]:
        """The scores of each after the word check."""
        assert self.words
        parts = in_halves(self.words.revised, doubts)
        return lambda: [scores for part in parts for scores in part()]

    def consult(self, doubts: Sequence[Doubt]) -> Pending[np.ndarray]:
        """The scores of each, joined with the larger Whisper's posterior."""
        second = self.second
        assert second

        def logits_of(clips: Sequence[Clip]) -> Pending[np.ndarray]:
            fetch = fetching(self.chain.compute([second.logits], self._known(clips)), self.chain.device)
            return lambda: list(fetch()[0].vectors.double().numpy())

        clips = [doubt.part.memory.clip for doubt in doubts if isinstance(doubt.part.memory, Memory)]
        logits = self._in_batches(logits_of, clips, apart=self._is_detected)
        scores = torch.from_numpy(np.stack([doubt.scores for doubt in doubts]))
        seconds = scores.new_tensor([doubt.part.seconds for doubt in doubts])
        return lambda: list(
            second.joining.revised(scores, torch.from_numpy(np.stack(logits())), seconds).numpy()
        )

    def decoders(self) -> int:
        """On a CPU, decoding is a small part of the work."""
        is_gpu = self._description.is_gpu
        return batching.decoder_count(self.chain.device, own_cores()) if is_gpu else 0

    def embedder(self) -> TorchEngine | None:
        """One whose ``score`` gives embeddings, if the model has some."""
        roles = self.chain.roles
        return TorchEngine(self.chain, roles["embeddings"]) if "embeddings" in roles else None

    def use_cores(self, share: float) -> None:
        """From now on the calling thread computes on this share of the cores. With 0 its helpers end."""
        if share:
            use_share(share, self._cores)
        else:
            end_helpers()

    def warm_up(self) -> None:
        """Do now what would delay the first clips: read the weights, and prepare a GPU's shapes."""
        model = self._description
        noise = level(np.random.default_rng(0).normal(size=MAX_SECONDS * model.sample_rate))
        whole = Clip(noise, speech=np.ones(len(noise), bool))
        sizes = [model.sample_rate]
        while model.is_gpu and sizes[-1] < len(whole):
            sizes.append(model.batches.padded(model.batches.padded(sizes[-1]) + 1))
        counts = _WARM_COUNTS if model.is_gpu else [1]
        calls = range(CALLS_UNTIL_REPLAYED if model.is_gpu else 1)
        for size, count in product(sizes, counts):
            if count * size <= model.batches.seconds * model.sample_rate:
                clips = [whole[:size]] * count
                self.detect(clips)()
                for _ in calls:
                    part = self.score(clips)()[0]
                doubts = [Doubt(part.vector, model.default_log_prior, part)] * count
                for _ in calls:
                    if self.words and self.words.can_read and count in BATCH_CLIPS:
                        self.check_words(doubts)()
                    if self.second and count <= _WARM_SECOND_COUNT:
                        self.consult(doubts)()

    @cached_property
    def _description(self) -> Description:
        chain, roles = self.chain, self.chain.roles
        last = chain.nodes[split_reference(roles["scores"])[0]]
        log_prior = getattr(last.stage, "language_prior", None)
        unknown_prior = last.settings.get("prior")
        if not isinstance(unknown_prior, float) or not 0 < unknown_prior < 1:
            unknown_prior = OUT_OF_SET_PRIOR  # a plug-in may mean something else by it
        until_sure = chain.about.get(LISTENS_UNTIL_SURE)
        check = [chain.key(roles[CONFIRMED])] if CONFIRMED in roles else []
        policy = batching.batch_policy(chain.device)
        return Description(
            sample_rate=chain.sample_rate,
            columns=chain.languages,
            fingerprint=digest(chain.key(roles[chain.final_role]), until_sure, *check),
            log_prior=None if log_prior is None else log_prior.cpu().double().numpy(),
            unknown_prior=unknown_prior,
            calibrated=not chain.about.get(UNCALIBRATED),
            listens_until_sure=bool(until_sure),
            keyed_by_id=chain.keyed_by_id,
            takes_speech=self.silero is not None,
            words=self.words.limits if self.words else None,
            consults_below=self.second.sure if self.second else None,
            batches=policy,
            is_gpu=policy.fixed_shapes,
        )

    @cached_property
    def silero(self) -> SileroDetector | None:
        """The detector, if its decisions can be handed back to it. The others cost too little to matter."""
        node = self.chain.nodes[split_reference(self.detector)[0]]
        has_whole_frames = node.inputs == (AUDIO,) and (self.chain.sample_rate / FRAME_RATE).is_integer()
        return node.stage if isinstance(node.stage, SileroDetector) and has_whole_frames else None

    def _is_detected(self, clip: Clip) -> bool:
        return self.silero is not None and clip.speech is not None and len(clip) > 0

    def _in_batches(
        self,
        work: Callable[[Sequence[Clip]], Pending[T]],
        clips: Sequence[Clip],
        apart: Callable[[Clip], bool] = lambda clip: False,
    ) -> Pending[T]:
        """``work`` on batches of similar length. Clips on which ``apart`` differs share none."""
        started = []
        for side in (True, False):
            alike = [number for number, clip in enumerate(clips) if apart(clip) == side]
            sizes = [len(clips[number]) for number in alike]
            for group in self._description.batches.groups(sizes, self.chain.sample_rate):
                numbers = [alike[at] for at in group]
                started.append((numbers, in_halves(work, [clips[number] for number in numbers])))

        def results() -> list[T]:
            found: dict[int, T] = {}
            for numbers, parts in started:
                found.update(zip(numbers, (result for part in parts for result in part())))
            return [found[number] for number in range(len(clips))]

        return results

    def _detect_together(self, clips: Sequence[Clip]) -> Pending[Speech]:
        (speech,) = self.chain.compute([self.detector], {AUDIO: self._audio(clips)})
        rate = self.chain.spec(self.detector).rate
        flags = torch.stack([speech.values[..., 0] > 0.5, heard_frames(speech, rate)], dim=2)
        fetch = fetching([speech.with_values(flags)], flags.device)

        def results() -> list[Speech]:
            (found,) = fetch()
            rows = zip(
                found.values.numpy(), found.times.numpy(), found.lengths.tolist(), found.seconds.tolist()
            )
            return [
                Speech(own[:length, 0].copy(), own[:length, 1].copy(), times[:length].copy(), rate, seconds)
                for own, times, length, seconds in rows
            ]

        return results

    def _known(self, clips: Sequence[Clip]) -> dict[str, Batch]:
        """The audio, and the detector's output where it has run already."""
        known = {AUDIO: self._audio(clips)}
        if self.silero and self._is_detected(clips[0]):
            decisions = sent(self._decisions(clips), known[AUDIO].values.device)
            known[self.detector] = self.silero.recalled(known[AUDIO], decisions)
        return known

    def _score_together(self, clips: Sequence[Clip]) -> Pending[Scored]:
        pooled = [name for pooling in self._poolings for name in pooling.references]
        kept = [self.words.memory] if self.words else []
        *vectors, speech = self.chain.compute([*kept, *pooled, self.chain.spoken], self._known(clips))
        memory = vectors.pop(0) if kept else None
        # One number a clip: its seconds of speech, and as its length the tokens of its memory.
        sizes = speech.with_vectors(speech.seconds[:, None])
        if memory:
            sizes = Batch(sizes.values, memory.lengths, sizes.times, sizes.seconds)
        fetch = fetching([*vectors, sizes], self.chain.device)
        return partial(self._scored, clips, fetch, memory.values if memory else sizes.values)

    def _scored(
        self, clips: Sequence[Clip], fetch: Callable[[], list[Batch]], memories: Tensor
    ) -> list[Scored]:
        *outputs, sizes = fetch()
        remaining = iter(outputs)
        by_pooling = [[next(remaining) for _ in pooling.references] for pooling in self._poolings]
        vectors = np.concatenate([own[0].vectors.double().numpy() for own in by_pooling], axis=1)
        summaries: Sequence[object] = [None] * len(vectors)
        if any(pooling.merges for pooling in self._poolings):
            described = (pooling.describe(own).numpy() for pooling, own in zip(self._poolings, by_pooling))
            summaries = list(zip(*described))
        return [
            Scored(
                vectors[row].copy(),
                seconds,
                summaries[row],
                Memory(clips[row], memories, row, tokens) if self.words or self.second else None,
            )
            for row, (seconds, tokens) in enumerate(zip(sizes.seconds.tolist(), sizes.lengths.tolist()))
        ]

    def _merged(self, parts: Sequence[Scored]) -> np.ndarray:
        seconds = torch.tensor([part.seconds for part in parts])
        rows = torch.zeros(len(parts), dtype=torch.long)
        by_pooling = zip(*(part.summary for part in parts))
        pooled = [
            pooling.pool(torch.from_numpy(np.stack(described)), seconds, rows, 1)[0][0]
            for pooling, described in zip(self._poolings, by_pooling)
        ]
        return torch.cat(pooled).numpy()

    def _audio(self, clips: Sequence[Clip]) -> Batch:
        samples = self._description.batches.padded(max(1, *map(len, clips)))
        waveforms = [clip.waveform for clip in clips]
        audio = sent_waveforms(waveforms, samples, self.chain.sample_rate, self.chain.device)
        if any(needs := [clip.needs_level for clip in clips]):
            is_chosen = sent(needs, audio.values.device)[:, None, None]
            audio = audio.with_values(torch.where(is_chosen, levelled(audio).values, audio.values))
        return audio.named([(clip.name, clip.start) for clip in clips])

    def _decisions(self, clips: Sequence[Clip]) -> np.ndarray:
        """(batch, frames): each clip's ``speech``, on the detector's grid."""
        block = round(self.chain.sample_rate / FRAME_RATE)
        longest = max(map(len, clips))
        return np.stack([clip.speech_by_frame(block, longest) for clip in clips])
