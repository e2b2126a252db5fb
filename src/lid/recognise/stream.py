"""Live audio: the answer so far, from the last few seconds of speech."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from lid.audio.mixing import Mixer
from lid.audio.waveform import MIN_SPEECH_SECONDS, as_numbers, level
from lid.recognise import scheduler
from lid.recognise.decision import NO_SPEECH, Decider
from lid.recognise.engine import Clip, Engine
from lid.recognise.options import Live
from lid.recognise.requests import detect, score
from lid.recognise.result import Result
from lid.support.errors import AudioError

_FULL_SCALE = 32768
_MOST_EVIDENCE = 6.0  # nats that one short window may speak against a listed language


class Stream:
    """Made by ``model.stream``. ``result`` is the answer so far; it does not depend on the blocks' sizes."""

    def __init__(self, engine: Engine, decider: Decider, sample_rate: int, options: Live) -> None:
        model = engine.describe()
        self._options = options
        # Among a few listed languages, a short window can decide, and so a change is followed sooner.
        self._follows_turns = decider.is_listed and not decider.asks_whether
        self._belief = np.zeros(0)
        self._engine = engine
        self._decider = decider
        self._sample_rate = sample_rate
        self._mixer = Mixer(model.sample_rate)
        self._hop = round(options.hop_seconds * model.sample_rate)
        self._pending = np.zeros(0, np.float32)
        self._recent: deque[np.ndarray] = deque(maxlen=options.context_hops)
        self._window: deque[np.ndarray] = deque(
            maxlen=options.listed_window_hops if self._follows_turns else options.window_hops
        )
        self._speech_hops = 0
        self._scored_hops = 0
        self._speech_seconds = 0.0
        self._scores = np.zeros(0)
        self.seconds = 0.0  # of audio that has been fed
        self.result = Result(reason=NO_SPEECH, calibrated=model.calibrated)

    def feed(self, samples: Any) -> Result:
        """Take the next samples, (samples,) or (samples, channels), and give the answer so far.

        Floats are taken as they are, and integers of any type as 16-bit samples.
        """
        return scheduler.run(self.listen(), self._engine) if self.add(samples) else self.result

    def finish(self) -> Result:
        """Hear what is left once the audio has ended."""
        return scheduler.run(self.listen_to_the_end(), self._engine)

    def add(self, samples: Any) -> bool:
        """The part of ``feed`` that needs no model. Returns whether there is enough to ``listen`` to."""
        block = _floats(samples)
        self.seconds += len(block) / self._sample_rate
        if len(block):
            self._pending = np.concatenate([self._pending, self._mixer.feed(self._sample_rate, block)])
        return len(self._pending) >= self._hop

    async def listen(self) -> Result:
        """The rest of ``feed``, as a task for a scheduler."""
        whole = len(self._pending) - len(self._pending) % self._hop
        hops, self._pending = self._pending[:whole], self._pending[whole:].copy()
        for hop in hops.reshape(-1, self._hop):
            self._recent.append(hop.copy())
            if seconds := await self._speech_in_last_but_one():
                self._window.append(self._recent[-2])
                self._speech_seconds += seconds
                self._speech_hops += 1
                if self._is_due():
                    await self._score()
        return self.result

    async def listen_to_the_end(self) -> Result:
        """``finish``, as a task for a scheduler."""
        if self.seconds:
            silence = np.zeros(2 * self._hop, np.float32)
            self._pending = np.concatenate([self._pending, self._mixer.flush(), silence])
            await self.listen()
        if self._speech_hops > self._scored_hops:
            await self._score()
        return self.result

    def _is_due(self) -> bool:
        options = self._options
        waited = self._speech_hops - self._scored_hops
        if self._follows_turns:
            return waited >= options.listed_hops and self._speech_hops >= options.early_hops[0]
        return self._speech_hops in options.early_hops or waited >= options.later_hops

    async def _speech_in_last_but_one(self) -> float:
        context = level(np.concatenate(self._recent))
        if len(self._recent) < 2 or not context.any():
            return 0.0
        (speech,) = await detect([Clip(context)])
        start = (len(self._recent) - 2) * self._options.hop_seconds
        within = (speech.times >= start) & (speech.times < start + self._options.hop_seconds)
        return int(speech.frames[within].sum()) / speech.rate

    async def _score(self) -> None:
        self._scored_hops = self._speech_hops
        hops = list(self._window)
        if self._follows_turns:  # the hop that the detector has not judged yet is the newest evidence
            hops = [*hops, self._recent[-1]][-self._options.listed_window_hops :]
        (heard,) = await score([Clip(level(np.concatenate(hops)))])
        if heard.seconds < MIN_SPEECH_SECONDS:
            return
        is_sliding = self._speech_hops > len(self._window) and len(self._scores) > 0
        memory = self._options.listed_memory if self._follows_turns else self._options.memory
        self._scores = memory * self._scores + (1 - memory) * heard.vector if is_sliding else heard.vector
        seconds = min(heard.seconds, max(self._speech_seconds, MIN_SPEECH_SECONDS))
        result = self._decider.result(
            self._scores, seconds, self._options.listed_margin * self._follows_turns
        )
        if self._follows_turns:
            result = self._believed(result, heard.vector, is_sliding)
        self.result = replace(
            self._decider.final(result),
            speech_seconds=round(self._speech_seconds, 2),
            calibrated=self.result.calibrated,
        )

    def _believed(self, result: Result, scores: np.ndarray, is_sliding: bool) -> Result:
        """With the probabilities of a hidden Markov model's forward pass over the windows."""
        belief = np.exp(np.maximum(self._decider.log_posteriors(scores), -_MOST_EVIDENCE))
        if is_sliding:  # until then each window holds all before it
            change = self._options.change_probability
            belief *= (1 - change) * self._belief + change * (1 - self._belief) / (len(belief) - 1)
        self._belief = belief / belief.sum()
        ranked = self._decider.ranked(self._belief)
        best = None if result.reason else next(iter(ranked))
        return replace(
            result, language=best, probability=ranked[best] if best else None, probabilities=ranked
        )


def _floats(samples: Any) -> np.ndarray:
    block = as_numbers(samples)
    if block.ndim not in (1, 2):
        raise AudioError(f"A stream takes (samples,) or (samples, channels), not {block.shape}")
    if not np.isfinite(block).all():
        raise AudioError("The stream holds samples that are NaN or infinite")
    # Wider integers only come out louder, and no score depends on the gain.
    return (block if block.dtype.kind == "f" else block / _FULL_SCALE).astype(np.float32)
