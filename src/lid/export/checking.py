"""Holding an export against its model, on lengths other than the one that was traced."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lid.engines.exports import WHOLE
from lid.engines.graphs import session
from lid.engines.onnx import open_export
from lid.recognise.engine import Clip, Doubt, Engine
from lid.stages.frontends.trial_sound import syllables
from lid.support.errors import LidError

_SECONDS = (0.9, 7.1, 34.0)
_REVIEWED_SECONDS = 7.1
# Of a log-likelihood: so much, and such a share of the largest score. Cached frames have 11 bits.
_FLOAT_TOLERANCE = (1e-2, 1e-3)
_INT8_TOLERANCE = (1.0, 0.1)
_SECONDS_TOLERANCE = 1e-3


def check(model: Engine, folder: Path, is_exact: bool) -> float:
    """Returns the largest difference in a score. ``is_exact`` is for an export in float32."""
    fault = "Nothing was written. " + (
        "Please report this with the model's config." if is_exact else "Try --precision float32."
    )
    absolute, relative = _FLOAT_TOLERANCE if is_exact else _INT8_TOLERANCE
    try:
        pairs = list(_pairs(model, folder, is_exact))
    except Exception as error:  # onnxruntime's errors share no base class
        raise LidError(
            f"onnxruntime cannot run the export ({' '.join(str(error).split())[-150:]}). {fault}"
        ) from error
    largest = 0.0
    for what, expected, found in pairs:
        difference = float(np.abs(found - expected).max())
        is_score = bool(np.ndim(expected))
        if not difference <= (
            absolute + relative * np.abs(expected).max() if is_score else _SECONDS_TOLERANCE
        ):
            raise LidError(f"The export differs from the model by {difference:.3g} in {what}. {fault}")
        largest = max(largest, difference * is_score)
    return largest


def _pairs(
    model: Engine, folder: Path, is_exact: bool
) -> Iterator[tuple[str, np.ndarray | float, np.ndarray | float]]:
    """What is compared, the model's result, and the export's."""
    exported, whole = open_export(folder), session(folder / WHOLE)
    about = exported.describe()
    for seconds in _SECONDS:
        clip = Clip(syllables(seconds, about.sample_rate))
        own, other = (engine.score([clip])()[0] for engine in (model, exported))
        scores, spoken = whole.run(["piece_scores", "piece_speech_seconds"], {"samples": clip.waveform})
        for vector, speech in ((other.vector, other.seconds), (scores[0], spoken[0])):
            yield f"a score at {seconds:g} s", own.vector, vector
            yield f"the speech of {seconds:g} s", own.seconds, speech
        if seconds != _REVIEWED_SECONDS:
            continue
        doubts = [[Doubt(own.vector, about.default_log_prior, part)] for part in (own, other)]
        if about.consults_below is not None:
            yield "its second opinion", model.consult(doubts[0])()[0], exported.consult(doubts[1])()[0]
        # In int8 one other token changes all that follow it, on a sound that holds no words.
        if about.words and (checked := exported.check_words(doubts[1])()[0]) is not None and is_exact:
            yield "its word check", np.asarray(model.check_words(doubts[0])()[0]), checked
