"""Live audio: the answer so far, from the last few seconds of speech."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from lid.audio.mixing import Mixer
from lid.audio.waveform import as_numbers, level
from lid.core.chain import MIN_SPEECH_SECONDS
from lid.inference.decision import NO_SPEECH, Decider
from lid.inference.result import Result
from lid.inference.scorer import Clip, ClipScorer
from lid.support.errors import AudioError

_HOP_SECONDS = 0.32  # a whole number of every detector's frames
_CONTEXT_HOPS = 8  # that the detector hears; it judges the last but one, and so looks one hop ahead
_WINDOW_HOPS = 25  # 8 s
# The hops of speech after which it is heard anew: often at first, when an early answer is worth most.
_EARLY_HOPS = (3, 6, 9, 13, 18, 25)
_LATER_HOPS = 9
_FULL_SCALE = 32768
_MEMORY = 0.4  # the share of the earlier scores, once the window slides; it steadies the answer


class Stream:
    """Made by ``model.stream``. ``result`` is the answer so far; it does not depend on the blocks' sizes."""

    def __init__(self, scorer: ClipScorer, decider: Decider, sample_rate: int, calibrated: bool) -> None:
        self._scorer = scorer
        self._decider = decider
        self._sample_rate = sample_rate
        self._mixer = Mixer(scorer.sample_rate)
        self._hop = round(_HOP_SECONDS * scorer.sample_rate)
        self._pending = np.zeros(0, np.float32)
        self._recent: deque[np.ndarray] = deque(maxlen=_CONTEXT_HOPS)
        self._window: deque[np.ndarray] = deque(maxlen=_WINDOW_HOPS)
        self._speech_hops = 0
        self._scored_hops = 0
        self._speech_seconds = 0.0
        self._scores = np.zeros(0)
        self.seconds = 0.0  # of audio that has been fed
        self.result = Result(reason=NO_SPEECH, calibrated=calibrated)

    def feed(self, samples: Any) -> Result:
        """Take the next samples, (samples,) or (samples, channels), and give the answer so far.

        Floats are taken as they are, and integers of any type as 16-bit samples.
        """
        block = _floats(samples)
        self.seconds += len(block) / self._sample_rate
        if len(block):
            self._take(self._mixer.feed(self._sample_rate, block))
        return self.result

    def finish(self) -> Result:
        """Hear what is left once the audio has ended."""
        if self.seconds:
            self._take(np.concatenate([self._mixer.flush(), np.zeros(2 * self._hop, np.float32)]))
        if self._speech_hops > self._scored_hops:
            self._score()
        return self.result

    def _take(self, samples: np.ndarray) -> None:
        pending = np.concatenate([self._pending, samples])
        whole = len(pending) - len(pending) % self._hop
        self._pending = pending[whole:].copy()
        for hop in pending[:whole].reshape(-1, self._hop):
            self._recent.append(hop.copy())
            if seconds := self._speech_in_last_but_one():
                self._window.append(self._recent[-2])
                self._speech_seconds += seconds
                self._speech_hops += 1
                if self._speech_hops in _EARLY_HOPS or self._speech_hops - self._scored_hops >= _LATER_HOPS:
                    self._score()

    def _speech_in_last_but_one(self) -> float:
        context = level(np.concatenate(self._recent))
        if len(self._recent) < 2 or not context.any():
            return 0.0
        speech = self._scorer.detect(context)
        start = (len(self._recent) - 2) * _HOP_SECONDS
        within = (speech.times >= start) & (speech.times < start + _HOP_SECONDS)
        return int(speech.frames[within].sum()) / speech.rate

    def _score(self) -> None:
        self._scored_hops = self._speech_hops
        (heard,) = self._scorer.score([Clip(level(np.concatenate(self._window)))])
        if heard.seconds < MIN_SPEECH_SECONDS:
            return
        is_sliding = self._speech_hops > _WINDOW_HOPS and len(self._scores)
        self._scores = _MEMORY * self._scores + (1 - _MEMORY) * heard.vector if is_sliding else heard.vector
        seconds = min(heard.seconds, max(self._speech_seconds, MIN_SPEECH_SECONDS))
        self.result = replace(
            self._decider.final(self._decider.result(self._scores, seconds)),
            speech_seconds=round(self._speech_seconds, 2),
            calibrated=self.result.calibrated,
        )


def _floats(samples: Any) -> np.ndarray:
    block = as_numbers(samples)
    if block.ndim not in (1, 2):
        raise AudioError(f"A stream takes (samples,) or (samples, channels), not {block.shape}")
    if not np.isfinite(block).all():
        raise AudioError("The stream holds samples that are NaN or infinite")
    # Wider integers only come out louder, and no score depends on the gain.
    return (block if block.dtype.kind == "f" else block / _FULL_SCALE).astype(np.float32)
