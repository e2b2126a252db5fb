"""A sound on which a faster form of a model can be compared with the exact one."""

import math

import numpy as np

from lid.audio.waveform import level


def syllables(seconds: float, sample_rate: int) -> np.ndarray:
    """(samples,): a fixed sound that the detectors take for speech, so that every stage has work to do."""
    random = np.random.default_rng(0)
    parts: list[np.ndarray] = []
    while sum(map(len, parts)) < seconds * sample_rate:
        count = round(random.uniform(0.12, 0.3) * sample_rate)
        pitch = np.linspace(random.uniform(110, 170), random.uniform(110, 170), count)
        harmonics = np.arange(1, 22)[:, None]
        # Three formants, each gliding from one vowel to another.
        first, last = random.uniform([300, 900, 2300], [750, 2000, 3000], (2, 3))
        formants = np.linspace(first, last, count).T
        gains = sum(1 / (1 + ((harmonics * pitch - formant) / 90) ** 2) for formant in formants)
        phase = math.tau * np.cumsum(pitch) / sample_rate
        parts.append((gains * np.sin(harmonics * phase) / harmonics).sum(0) * np.hanning(count) ** 0.5)
        if len(parts) % 5 == 4:
            parts.append(np.zeros(round(0.5 * sample_rate)))  # Silero takes an unbroken voice for music
    sound = np.concatenate(parts)[: round(seconds * sample_rate)]
    return level(sound + 1e-3 * random.standard_normal(len(sound)))
