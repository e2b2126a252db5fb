"""Encoded recordings for the tests of decoding. Each second is a tone of its own, so a time can be told."""

import io
from dataclasses import replace
from fractions import Fraction
from functools import cache

import av
import numpy as np
import soundfile

from lid.audio.decode import as_source, decode

# The container, the codec, its sample rate, and the muxer's options.
FORMATS = {
    "mp3": ("mp3", "mp3", 16_000, {}),
    "bare mp3": ("mp3", "mp3", 16_000, {"write_xing": "0"}),
    "adts": ("adts", "aac", 16_000, {}),
    "m4a": ("mp4", "aac", 16_000, {}),
    "fragmented m4a": ("mp4", "aac", 16_000, {"movflags": "empty_moov", "frag_duration": "1000000"}),
    "opus": ("ogg", "libopus", 16_000, {}),
    "webm": ("webm", "libopus", 16_000, {"cluster_time_limit": "1000"}),
    "live webm": ("webm", "libopus", 16_000, {"live": "1", "cluster_time_limit": "1000"}),
    "mka": ("matroska", "flac", 8000, {"cluster_time_limit": "1000"}),
    "ts": ("mpegts", "mp2", 16_000, {}),
    "ac3": ("ac3", "ac3", 32_000, {}),
    "eac3": ("eac3", "eac3", 32_000, {}),
    "wma": ("asf", "wmav2", 16_000, {}),
    "flv": ("flv", "aac", 16_000, {}),
}
PLAIN = ("WAV", "FLAC", "OGG", "AIFF", "AU", "W64", "RF64", "CAF", "NIST")


def tones(seconds, rate, first=0):
    """Second n is a tone of 300 + 100 n Hz."""
    times = np.arange(round(seconds * rate)) / rate
    hiss = np.random.default_rng(first).normal(0, 0.01, len(times))
    return (0.3 * np.sin(2 * np.pi * (300 + 100 * (first + times // 1)) * times) + hiss).astype(np.float32)


def heard(samples, rate):
    """For each second: the number of the tone in its middle, or None for silence."""
    found = []
    for second in range(round(len(samples) / rate)):
        middle = samples[round((second + 0.4) * rate) : round((second + 0.6) * rate)].mean(1)
        hertz = np.abs(np.fft.rfft(middle, rate)).argmax()
        found.append(round((hertz - 300) / 100) if middle.std() > 0.02 else None)
    return found


def played(audio, **part):
    """The samples (samples, channels), their rate and the warnings."""
    warnings = []
    blocks = list(decode(replace(as_source(audio), **part), warnings))
    (rate,) = {rate for rate, _ in blocks}
    return np.concatenate([block for _, block in blocks]), rate, warnings


def packets(stream, wave):
    """``wave`` is (samples,) or (channels, samples)."""
    planes = np.ascontiguousarray(np.atleast_2d(wave))
    codec = stream.codec_context
    frame = av.AudioFrame.from_ndarray(planes, format="fltp", layout=codec.layout.name)
    frame.sample_rate = codec.sample_rate
    frame.pts = 0
    frame.time_base = Fraction(1, codec.sample_rate)
    return [*stream.encode(frame), *stream.encode(None)]


def add_sound(container, codec, rate, layout="mono"):
    quick = {"aac": {"aac_coder": "fast"}, "libopus": {"compression_level": "0"}}.get(codec, {})
    return container.add_stream(codec, rate=rate, layout=layout, bit_rate=48_000, options=quick)


@cache
def encoded(name, seconds=12, first=0, rate=None, layout="mono", delay=None, video=0):
    """``delay`` is (from when, by how much) in seconds. ``video`` is the length of the pictures."""
    file = io.BytesIO()
    channels = av.AudioLayout(layout).nb_channels
    if name in PLAIN:
        wave = np.tile(tones(seconds, rate or 8000, first), (channels, 1))
        soundfile.write(file, wave.T, rate or 8000, format=name)
        return file.getvalue()
    muxer, codec, usual_rate, options = FORMATS[name]
    with av.open(file, "w", format=muxer, container_options=options) as container:
        sound = add_sound(container, codec, rate or usual_rate, layout)
        pictures = []
        if video:
            stream = container.add_stream("flv" if muxer == "flv" else "mpeg4", rate=2, width=32, height=32)
            for number in range(2 * video):
                picture = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))
                picture.pts = number
                pictures += stream.encode(picture)
            pictures += stream.encode(None)
        sounds = packets(sound, np.tile(tones(seconds, rate or usual_rate, first), (channels, 1)))
        for packet in sounds:
            if delay and packet.pts * packet.time_base >= delay[0]:
                packet.pts = packet.dts = packet.pts + round(delay[1] / packet.time_base)
        container.mux(sorted(pictures + sounds, key=lambda packet: packet.pts * packet.time_base))
    return file.getvalue()
