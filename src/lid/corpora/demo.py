"""A small synthetic corpus, spoken by eSpeak NG. It shows that a system runs, not how good it is."""

import random
from pathlib import Path

import numpy as np
import soundfile

from lid.audio.waveform import resample
from lid.corpora.tables import write_table
from lid.support import espeak
from lid.support.console import progress

VERSION = 1
SAMPLE_RATE = 16_000
# Sentences are strings of everyday words, drawn anew for each clip, so no two clips say the same.
WORDS = {
    "de": "und nicht heute morgen wasser brücke schnell fenster mädchen zwischen kuchen straße vielleicht "
    "schreiben freund abend wichtig gehen zeitung frühling kirche sprechen wohnung schlüssel richtig "
    "leute glück nacht",
    "en": "the weather would through morning little bridge quickly window thought without nothing street "
    "perhaps writing friend evening rather walking paper spring church speaking house yellow people "
    "world night",
    "es": "que nunca mañana agua puente rápido ventana niña entre pastel calle quizás escribir amigo tarde "
    "trabajo caminar periódico primavera iglesia hablar casa llave perro gente corazón noche ciudad",
    "fi": "ja tänään huomenna vesi silta nopeasti ikkuna tyttö välissä kakku katu ehkä kirjoittaa ystävä "
    "ilta tärkeä kävellä lehti kevät kirkko puhua asunto avain oikein ihmiset sydän yö kaupunki",
    "fr": "toujours demain bonjour pont vite fenêtre fille entre gâteau rue peut-être écrire ami soir "
    "important marcher journal printemps église parler maison clé chien gens cœur nuit ville beaucoup",
}
CLUSTERS = {"de": "germanic", "en": "germanic", "es": "romance", "fr": "romance", "fi": "finnic"}
VOICES = {"train": ("m1", "m2", "m3", "m6", "f1", "f2", "f5"), "dev": ("m4", "f3"), "test": ("m7", "f4")}


def generate(folder: Path, clips_per_voice: int) -> None:
    """Write ``manifest.tsv`` and its audio."""
    speakers = [
        (language, split, voice) for language in WORDS for split, voices in VOICES.items() for voice in voices
    ]
    rows = []
    with progress("speaking the demo corpus", len(speakers)) as advance:
        for language, split, voice in speakers:
            for number in range(clips_per_voice):
                name = f"{language}-{voice}-{number}"
                samples, text = _clip(name, language, voice)
                soundfile.write(folder / f"{name}.flac", samples, SAMPLE_RATE)
                rows.append(
                    [name, f"{name}.flac", language, CLUSTERS[language], voice, split, "synthetic", text]
                )
            advance(1)
    write_table(
        folder / "manifest.tsv",
        ["id", "path", "language", "cluster", "speaker", "split", "source", "text"],
        rows,
    )


def _clip(name: str, language: str, voice: str) -> tuple[np.ndarray, str]:
    """A sentence (samples,) between short pauses, over a little hiss, and its text. ``name`` seeds it."""
    draw = random.Random(name)
    text = " ".join(draw.choices(WORDS[language].split(), k=draw.randint(6, 16)))
    words_a_minute = draw.randint(150, 200)
    pitch = draw.randint(30, 70)
    samples, rate = espeak.speak(text, language, voice, words_a_minute, pitch)
    samples = np.pad(resample(samples, rate, SAMPLE_RATE), SAMPLE_RATE // 4)
    hiss = np.random.default_rng(draw.getrandbits(32)).normal(0, 0.002, len(samples))
    return 0.8 * samples + hiss, text
