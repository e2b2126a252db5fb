"""What a recording may be, whatever it is read from."""

from collections.abc import Iterator
from numbers import Real
from typing import NamedTuple

import numpy as np

from lid.support.errors import AudioError

MIN_SAMPLE_RATE = 1_000
MAX_SAMPLE_RATE = 768_000
MAX_CHANNELS = 64
MAX_HOURS = 48
MAX_GAP_HOURS = 3  # of silence that timestamps may ask for, in all

Blocks = Iterator[tuple[int, np.ndarray]]  # the sample rate, and float32 of shape (samples, channels)
Placed = Iterator[tuple[int, int, np.ndarray]]  # the same, with the index of the first sample between them


class Wanted(NamedTuple):
    """Which ``track`` to read, or None for the default, and whether surround is ``folded`` to stereo.

    With ``roughly``, a part may begin some way from the time that is asked for, if that is quicker.
    """

    track: int | None
    folded: bool
    roughly: bool = False


def check_format(sample_rate: float, channels: int, seconds: float = 0.0) -> None:
    """Refuse a rate, a number of channels or a length that is past the limits."""
    if not isinstance(sample_rate, Real):
        raise AudioError(f"sample_rate={sample_rate!r} is not a number. Give it as in sample_rate=16000")
    if not MIN_SAMPLE_RATE <= sample_rate <= MAX_SAMPLE_RATE:
        raise AudioError(f"sample rate {sample_rate} Hz is outside {MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE} Hz")
    if not 1 <= channels <= MAX_CHANNELS:
        raise AudioError(f"{channels} channels; the limit is {MAX_CHANNELS}")
    check_length(seconds)


def check_length(seconds: float) -> None:
    """Refuse a recording that is longer than the limit."""
    if seconds > MAX_HOURS * 3600:
        raise AudioError(f"longer than the limit of {MAX_HOURS} hours; split it")
