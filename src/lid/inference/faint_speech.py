"""A last chance for a short recording in which the detector finds only a trace of speech.

The detector cannot tell such a voice from a cry or a sneeze. A model of a hundred languages can: those
sounds fit none of them well.
"""

from contextlib import suppress

import numpy as np

from lid.core.chain import MIN_SPEECH_SECONDS
from lid.inference.decision import default_log_prior
from lid.inference.inputs import Recording
from lid.inference.options import FaintSpeech
from lid.inference.scorer import Clip, ClipScorer, Scored
from lid.support.errors import AudioError

_GUESSED = "the detector found only a trace of speech, so all of it was scored"


def faint_speech(recording: Recording, scorer: ClipScorer, options: FaintSpeech) -> Scored | None:
    """The scores of all of a ``recording`` that has been read, if they show speech. It gains a warning."""
    if not scorer.takes_traces or not 0 < recording.seconds <= options.most_seconds:
        return None
    with suppress(AudioError):  # the file changed since it was first read
        (waveform,) = recording.pieces(scorer.sample_rate)
        (part,) = scorer.score([Clip(waveform, recording.name, trace=options.trace)])
        # All the languages compete, since any sound is sure of one among a user's few.
        prior = default_log_prior(scorer.chain)
        joint = part.vector[: len(prior)] + prior
        probability = np.exp(joint.max() - np.logaddexp.reduce(joint))
        if part.seconds >= MIN_SPEECH_SECONDS and probability >= options.sure:
            recording.warnings.append(_GUESSED)
            return part
    return None
