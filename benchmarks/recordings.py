"""Long recordings for the benchmarks, joined from test clips."""

import random
from collections import defaultdict
from pathlib import Path

import av
import numpy as np

from lid.audio.decode import Source
from lid.audio.waveform import level, read, resample
from lid.corpora.corpus import Corpus

RATE = 16_000


def clips_by_language(corpus: Corpus) -> dict[str, list[str]]:
    clips = defaultdict(list)
    for language, path in sorted(zip(corpus["language"], corpus["path"])):
        clips[language].append(path)
    return dict(clips)


def joined(paths: list[str], seconds: float, draw: random.Random) -> np.ndarray:
    """Random ones of ``paths``, end to end."""
    parts = []
    while sum(map(len, parts)) < seconds * RATE:
        parts.append(read(Source(draw.choice(paths)), RATE))
    return np.concatenate(parts)[: round(seconds * RATE)]


def ring_tone(seconds: float) -> np.ndarray:
    """The European one: 425 Hz for a second in every five."""
    times = np.arange(round(seconds * RATE)) / RATE
    return level(np.sin(2 * np.pi * 425 * times) * (times % 5 < 1))


def write_mp3(path: Path, waveform: np.ndarray) -> None:
    """As a podcast is: 44.1 kHz stereo at 128 kbit/s."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream("mp3", rate=44_100, layout="stereo")
        stream.bit_rate = 128_000
        for minute in np.split(waveform, range(60 * RATE, len(waveform), 60 * RATE)):
            samples = resample(minute, RATE, 44_100)
            frame = av.AudioFrame.from_ndarray(np.stack([samples, samples]), "fltp", "stereo")
            frame.sample_rate = 44_100
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
