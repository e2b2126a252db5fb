"""A planted model: a loud low tone is one language, a loud high one another, and silence is no speech."""

import io

import numpy as np
import soundfile
import torch

import lid
from lid.core import registry
from lid.core.chain import Chain
from lid.engines.pytorch import TorchEngine
from lid.recognise.recogniser import Recogniser

RATE = 8000
PITCHES = {"de": 400, "fr": 1200, "it": 2400}


class Loudness(lid.Stage):
    @property
    def specs(self):
        return {lid.MAIN: lid.Spec(1, 100)}

    def forward(self, audio):
        frames = audio.values[:, : audio.values.shape[1] // 80 * 80, 0].unflatten(1, (-1, 80))
        loud = frames.std(2) > 0.01
        times = ((torch.arange(loud.shape[1]) + 0.5) / 100).expand_as(loud)
        return lid.Batch(loud[..., None].float(), audio.lengths // 80, times, loud.sum(1) / 100)


class Pitch(lid.Stage):
    encoded_seconds = 0.0

    def forward(self, audio):
        Pitch.encoded_seconds += float(audio.seconds.sum())
        power = torch.fft.rfft(audio.values[..., 0]).abs().square()
        hertz = torch.fft.rfftfreq(audio.values.shape[1], 1 / RATE)
        bands = torch.stack(
            [power[:, (hertz - pitch).abs() < 100].sum(1) for pitch in PITCHES.values()], dim=1
        )
        # Another pitch leaves only rounding in the bands, and that must not name a language.
        floor = 1e-3 * power.sum(1, keepdim=True) + 1e-9
        return audio.with_vectors(10 * bands / bands.sum(1, keepdim=True).maximum(floor))


def planted_model(monkeypatch, scorer, columns):
    monkeypatch.setattr(registry, "_registered", {})
    own = {"loudness": Loudness, "pitch": scorer}
    for kind, stage in own.items():
        lid.register_stage(kind)(stage)
    monkeypatch.setattr(Pitch, "encoded_seconds", 0.0)
    chain = Chain(RATE, columns, roles={"speech": "loudness", "scores": "pitch"})
    for kind in own:
        chain.add(kind, chain.build(kind, kind, {}, ["audio"]))
    return Recogniser(TorchEngine(chain))


def spoken(*turns):
    """From pairs of a language, or None for silence, and its seconds."""
    pitches = np.concatenate(
        [np.full(round(seconds * RATE), PITCHES.get(name, 0)) for name, seconds in turns]
    )
    return (0.1 * np.sin(2 * np.pi * np.cumsum(pitches) / RATE) * (pitches > 0)).astype(np.float32)


def wav(*turns):
    file = io.BytesIO()
    soundfile.write(file, spoken(*turns), RATE, format="WAV")
    return file.getvalue()
