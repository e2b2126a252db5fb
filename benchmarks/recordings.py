"""Long recordings for the benchmarks, joined from test clips."""

import io
import random
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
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
    """As a podcast is: 44.1 kHz stereo at 128 kbit/s. Threads encode a minute each."""

    def encoded(minute: np.ndarray) -> bytes:
        samples = resample(minute, RATE, 44_100)
        frame = av.AudioFrame.from_ndarray(np.stack([samples, samples]), "fltp", "stereo")
        frame.sample_rate = 44_100
        codec = av.CodecContext.create("libmp3lame", "w")
        codec.sample_rate, codec.layout, codec.format, codec.bit_rate = 44_100, "stereo", "fltp", 128_000
        return b"".join(map(bytes, [*codec.encode(frame), *codec.encode(None)]))

    with ThreadPoolExecutor() as threads:
        frames = b"".join(
            threads.map(encoded, np.split(waveform, range(60 * RATE, len(waveform), 60 * RATE)))
        )
    with av.open(io.BytesIO(frames), format="mp3") as bare, av.open(str(path), "w") as with_header:
        stream = with_header.add_stream_from_template(bare.streams.audio[0])
        for packet in bare.demux():
            if packet.size:
                packet.stream = stream
                with_header.mux(packet)
