"""The default model where the language changes: python benchmarks/timelines.py WORLD_MANIFEST

Recordings are joined from clips, with no pause at the joins. Choose settings with --split dev.
"""

import argparse
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from pages import publish, table
from recordings import RATE, clips_by_language
from systems_table import Records

import lid
from lid.audio.decode import Source
from lid.audio.waveform import level, read
from lid.corpora.manifest import read_corpus
from lid.engines.pytorch import TorchEngine
from lid.recognise.engine import Clip
from lid.recognise.recogniser import Recogniser

FRAME = RATE // 100
SHORT = (2, 6)
LONG = (10, 30)
TITLES = {
    "given": "Turns of 2 to 6 s, the two languages given",
    "open": "Turns of 2 to 6 s, not given",
    "stream": "Turns of 2 to 6 s as a stream, given",
    "three": "Turns of 2 to 6 s in three languages, not given",
    "long": "Turns of 10 to 30 s in six languages",
    "control": "Control: turns of 2 to 6 s in one language",
    "stream-control": "Control: one language as a stream, with two given",
}


@dataclass(frozen=True)
class Joined:
    """``truth`` has the language of each 10 ms, or an empty string where its clip alone has no speech."""

    waveform: np.ndarray
    truth: np.ndarray

    @property
    def languages(self) -> list[str]:
        return sorted(set(self.truth.tolist()) - {""})


class Joiner:
    def __init__(self, model: Recogniser, clips: dict[str, list[str]]) -> None:
        self.clips = clips
        self.trimmed = cache(self._trimmed)
        self._engine = model.engine

    def recordings(
        self, count: int, languages: int, turns: int, seconds: tuple[float, float]
    ) -> list[Joined]:
        """Each has so many ``languages``, which take ``turns`` in their order."""
        draw = random.Random(f"{languages} {turns} {seconds}")
        found = []
        for number in range(count):
            first = list(self.clips)[number % len(self.clips)]
            chosen = [first, *draw.sample(sorted(self.clips.keys() - {first}), languages - 1)]
            parts = [
                self._turn(chosen[turn % languages], draw.uniform(*seconds), draw) for turn in range(turns)
            ]
            found.append(Joined(*map(np.concatenate, zip(*parts))))
        return found

    def _turn(self, language: str, seconds: float, draw: random.Random) -> tuple[np.ndarray, np.ndarray]:
        frames = round(100 * seconds)
        parts = []
        while sum(len(speech) for _, speech in parts) < frames:
            parts.append(self.trimmed(draw.choice(self.clips[language])))
        waveform, speech = map(np.concatenate, zip(*parts))
        return waveform[: frames * FRAME], np.where(speech[:frames], language, "")

    def _trimmed(self, path: str) -> tuple[np.ndarray, np.ndarray]:
        """From its first speech to its last, with whether each 10 ms is speech."""
        waveform = read(Source(path), RATE)
        (found,) = self._engine.detect([Clip(waveform)])()
        frames = (np.arange(len(waveform) // FRAME) * found.rate / 100).astype(int)
        speech = found.frames[frames.clip(max=len(found.frames) - 1)]
        if not speech.any():
            return waveform[:0], speech[:0]
        first, last = np.flatnonzero(speech)[[0, -1]]
        return level(waveform[first * FRAME : last * FRAME]), speech[first:last]


def timeline_labels(result: lid.Result, frames: int) -> np.ndarray:
    labels = np.full(frames, "", dtype=object)
    for span in result.timeline:
        labels[round(span.start * 100) : round(span.end * 100)] = span.language or ""
    return labels


def stream_labels(model: Recogniser, recording: Joined, also: Sequence[str] = ()) -> np.ndarray:
    """The answer that is showing at each moment. ``also`` are listed, and not spoken."""
    stream = model.stream(RATE, languages=[*recording.languages, *also])
    blocks = np.split(recording.waveform, range(10 * FRAME, len(recording.waveform), 10 * FRAME))
    answers = ["", *(stream.feed(block).language or "" for block in blocks)]
    return np.repeat(answers, 10)[: len(recording.truth)]


def share_right(recordings: list[Joined], labels: list[np.ndarray]) -> float:
    truth = np.concatenate([recording.truth for recording in recordings])
    return float((np.concatenate(labels) == truth)[truth != ""].mean())


def main_language_labels(recording: Joined) -> np.ndarray:
    """The baseline: always the language that is truly spoken longest."""
    longest = max(recording.languages, key=lambda language: (recording.truth == language).sum())
    return np.full(len(recording.truth), longest)


def timeline_row(model: Recogniser, recordings: list[Joined], given: bool) -> list[str]:
    results = [
        model.identify(one.waveform, RATE, timeline=True, languages=one.languages if given else None)
        for one in recordings
    ]
    labels = [timeline_labels(result, len(one.truth)) for result, one in zip(results, recordings)]
    counted = sum(
        len({span.language for span in result.timeline}) == len(one.languages)
        for result, one in zip(results, recordings)
    )
    stated = [
        (span.end - span.start, span.probability or 0) for result in results for span in result.timeline
    ]
    seconds, probabilities = zip(*stated)
    mean_probability = np.average(probabilities, weights=seconds)
    return [*figures(recordings, labels), f"{counted} of {len(recordings)}", f"{mean_probability:.0%}"]


def figures(recordings: list[Joined], labels: list[np.ndarray]) -> list[str]:
    baseline = share_right(recordings, [*map(main_language_labels, recordings)])
    return [f"{share_right(recordings, labels):.1%}", f"{baseline:.1%}"]


def warned(model: Recogniser, recordings: list[Joined]) -> str:
    results = model.identify_many([one.waveform for one in recordings], RATE)
    return f"{sum(bool(result.warnings) for result in results)} of {len(recordings)}"


def encoded_share(model: Recogniser, recording: Joined) -> float:
    """The seconds that a timeline scores, over the recording's. Coarse windows alone would give 1."""
    seconds = []

    class Counting(TorchEngine):
        def score(self, clips):
            seconds.extend(len(clip.waveform) / RATE for clip in clips)
            return super().score(clips)

    Recogniser(Counting(model.engine.chain)).identify(recording.waveform, RATE, timeline=True)
    return sum(seconds) * RATE / len(recording.waveform)


def stream_row(model: Recogniser, recordings: list[Joined], others: list[Joined]) -> list[str]:
    """The languages of ``others`` are listed too."""
    unspoken = [sorted({*other.languages} - {*one.languages}) for one, other in zip(recordings, others)]
    labels = [stream_labels(model, one, also) for one, also in zip(recordings, unspoken)]
    return [*figures(recordings, labels), "", ""]


def experiments(model: Recogniser, joiner: Joiner, count: int) -> dict[str, Callable[[], list[str]]]:
    short = partial(joiner.recordings, count, 2, 8, SHORT)
    plain = partial(joiner.recordings, count, 1, 8, SHORT)
    return {
        "given": lambda: timeline_row(model, short(), True),
        "open": lambda: timeline_row(model, short(), False),
        "stream": lambda: stream_row(model, short(), short()),
        "three": lambda: timeline_row(model, joiner.recordings(count // 2, 3, 12, SHORT), False),
        "long": lambda: timeline_row(model, joiner.recordings(count // 4, 6, 6, LONG), False),
        "control": lambda: timeline_row(model, plain(), False),
        "stream-control": lambda: stream_row(model, plain()[: count // 2], short()),
        "halves": lambda: [
            warned(model, joiner.recordings(2 * count, kinds, 2, (6, 10))) for kinds in (2, 1)
        ],
    }


def tables(records: dict) -> str:
    header = [
        "Recordings",
        "Speech that is right",
        "Always the main language",
        "Right number of languages",
        "Stated probability",
    ]
    parts = [
        table(header, ([title, *records[name]["cells"]] for name, title in TITLES.items() if name in records))
    ]
    if "halves" in records:
        header = ["Warned of, at 12 to 20 s with no timeline", "Two languages", "One"]
        parts.append(table(header, [["Clips", *records["halves"]["cells"]]]))
    if missing := [f"`{name}`" for name in (*TITLES, "halves") if name not in records]:
        parts.append(f"Not yet measured: the benchmark's rows {', '.join(missing)}.")
    return "\n\n".join(parts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest")
    parser.add_argument("--split", choices=("dev", "test"), default="test")
    parser.add_argument("--recordings", type=int, default=28, help="with short turns")
    parser.add_argument(
        "--cost", type=float, metavar="MINUTES", help="only the work for so long a recording in one language"
    )
    parser.add_argument(
        "--only", nargs="*", choices=[*TITLES, "halves"], help="by default, those with no result"
    )
    options = parser.parse_args()
    model, corpus = lid.load(), read_corpus(options.manifest)
    tested = set(corpus.split("test")["language"])
    clips = {
        name: paths
        for name, paths in clips_by_language(corpus.split(options.split)).items()
        if name in tested
    }
    joiner = Joiner(model, clips)
    if options.cost:
        (recording,) = joiner.recordings(1, 1, round(3 * options.cost), LONG)
        print(f"Scored {encoded_share(model, recording):.2f} times the recording's length.")
    else:
        kept = Records("timelines")
        work = experiments(model, joiner, options.recordings)
        is_reported = options.split == "test"
        missing = [name for name in work if name not in kept.records or not is_reported]
        for name in missing if options.only is None else options.only:
            cells = work[name]()
            print(name, *cells, sep="\t", flush=True)
            if is_reported:
                kept.keep(name, {"cells": cells})
        if is_reported:
            publish("results.md", "timelines", tables(kept.records))
