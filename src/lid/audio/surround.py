"""Folding surround sound to stereo by its channel layout, in favour of the dialogue."""

from collections.abc import Sequence

import numpy as np

# FFmpeg's names for the loudspeakers, in the order of the bits of a WAV file's channel mask.
_MASK_ORDER = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR"
_UNNAMED = "NONE"
_CENTRE = "FC"
# Films put the dialogue in the centre and the score around it. The others stay audible, 12 dB under it,
# for the speech that is off screen and for the tracks whose centre is empty.
_BESIDE_CENTRE = 0.25


def names_of_mask(mask: int, channels: int) -> list[str]:
    """Each channel's loudspeaker, from the mask of a WAV file."""
    names = [name for bit, name in enumerate(_MASK_ORDER.split()) if mask >> bit & 1]
    return names if len(names) == channels else [_UNNAMED] * channels


def stereo_gains(names: Sequence[str]) -> np.ndarray | None:
    """(channels, 2), for the channels of these loudspeakers.

    None for mono and stereo, and for channels that are not loudspeakers, such as an array's microphones.
    """
    if len(names) <= 2 or "FL" not in names:
        return None
    beside = _BESIDE_CENTRE if _CENTRE in names else 1.0
    gains = np.zeros((len(names), 2), np.float32)
    for channel, name in enumerate(names):
        if name == _CENTRE:
            gains[channel] = 0.5
        elif name.startswith("LFE"):
            continue  # it holds nothing in the band of speech
        elif name.removesuffix("C").endswith("L"):
            gains[channel, 0] = beside
        elif name.removesuffix("C").endswith("R"):
            gains[channel, 1] = beside
        else:
            gains[channel] = beside / 2
    return gains
