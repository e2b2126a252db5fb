"""The default model on long and live audio: python benchmarks/listening.py WORLD_MANIFEST WILD_FOLDER"""

import argparse
import random
import tempfile
import time
from pathlib import Path

import numpy as np
import peer
import soundfile
import torch
from pages import publish, table
from recordings import RATE, clips_by_language, joined, ring_tone

import lid
from lid.audio.folders import audio_files
from lid.audio.waveform import read
from lid.corpora.corpus import Corpus
from lid.corpora.manifest import read_corpus
from lid.recognise.recogniser import Recogniser
from lid.support.languages import current_code

SURE = 0.9


def spaced(corpus: Corpus, count: int) -> Corpus:
    return corpus.take(np.linspace(0, len(corpus) - 1, count).astype(int).tolist())


def surround(model: Recogniser, test: Corpus, music: list[str], count: int) -> str:
    """Each clip meets every sound once, and the three places in turn."""
    draw, same = random.Random(0), {"silence": 0, "ring tone": 0, "music": 0}
    for number, source in enumerate(spaced(test, count).sources()):
        clip = read(source, RATE)
        own = model.identify(clip, RATE).language
        sounds = [np.zeros(60 * RATE, np.float32), ring_tone(60), joined(music, 60, draw)]
        for place, (name, sound) in enumerate(zip(same, sounds), start=number):
            parts = [[sound, clip], [clip, sound], [sound, clip, sound]][place % 3]
            same[name] += model.identify(np.concatenate(parts), RATE).language == own
    cells = [f"{kept} of {count}" for kept in same.values()]
    return table(["With 60 s of", *same], [["The clip's own answer", *cells]])


def openings(model: Recogniser, test: Corpus, music: list[str]) -> str:
    """Ten minutes of each language, after 40 s of something else."""
    draw, clips, rows = random.Random(0), clips_by_language(test), []
    bodies = {language: joined(paths, 560, draw) for language, paths in clips.items()}
    for kind in ("music", "another language"):
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{language}.wav") for language in clips]
            for language, path in zip(clips, paths):
                other = music if kind == "music" else clips[draw.choice(sorted(clips.keys() - {language}))]
                soundfile.write(path, np.concatenate([joined(other, 40, draw), bodies[language]]), RATE)
            results = list(model.identify_many(paths))
            theirs = [*map(current_code, peer.languages(paths, vad=True))]
        right = [
            sum(map(str.__eq__, clips, map(str, said))) for said in ([r.language for r in results], theirs)
        ]
        stated = np.mean([max(result.probabilities.values()) for result in results])
        heard = np.median([result.heard_seconds for result in results])
        rows.append([kind, *(f"{count} of {len(clips)}" for count in right), f"{stated:.1%}", f"{heard:.0f}"])
    return table(
        ["Opens with", "lid right", "faster-whisper right", "lid's mean probability", "Median seconds heard"],
        rows,
    )


def live(model: Recogniser, test: Corpus, count: int) -> str:
    """Each clip is fed in blocks of 0.1 s, on one thread, until the answer is sure."""
    threads, waits, right, fed = torch.get_num_threads(), [], [], 0.0
    torch.set_num_threads(1)
    clips, began = spaced(test, count), time.process_time()
    for source, language in zip(clips.sources(), clips["language"]):
        stream, waveform = model.stream(RATE), read(source, RATE)
        answers = map(stream.feed, np.split(waveform, range(RATE // 10, len(waveform), RATE // 10)))
        result = next((one for one in answers if (one.probability or 0) >= SURE), None) or stream.finish()
        is_sure = (result.probability or 0) >= SURE
        waits.append(result.speech_seconds if is_sure else np.inf)
        right += [result.language == language] if is_sure else []
        fed += stream.seconds
    load = (time.process_time() - began) / fed
    torch.set_num_threads(threads)
    header = ["Clips", "Reach 90%", "Median seconds of speech until then", "Right then", "Share of one core"]
    return table(
        header,
        [
            [
                count,
                len(right),
                f"{np.median(waits):.1f}",
                f"{sum(right)} ({np.mean(right):.1%})",
                f"{load:.0%}",
            ]
        ],
    )


if __name__ == "__main__":
    parts = ["surround", "openings", "live"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest")
    parser.add_argument("wild", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--clips", type=int, default=40, help="with sounds around them; twice as many live")
    options = parser.parse_args()
    if "openings" in options.only:
        peer.require()
    model, test = lid.load(), read_corpus(options.manifest).split("test")
    music = [*map(str, audio_files(options.wild / "nonspeech" / "test" / "music"))]
    work = {
        "surround": lambda: surround(model, test, music, options.clips),
        "openings": lambda: openings(model, test, music),
        "live": lambda: live(model, test, 2 * options.clips),
    }
    for part in options.only:
        publish("model-card.md", part, work[part]())
