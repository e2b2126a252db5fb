"""Measure a ready model, for docs/model-card.md: python benchmarks/ready.py WORLD_MANIFEST NOISE_FOLDER"""

import argparse
import random
from pathlib import Path

import numpy as np
import torch
from padded_whisper import PaddedWhisper
from pages import publish, table
from scipy.special import log_softmax

import lid
from lid.audio.augment import Telephone, noise_files
from lid.audio.decode import Source
from lid.audio.waveform import read
from lid.core import checkpoint
from lid.data.corpus import Corpus
from lid.data.manifest import read_corpus
from lid.data.view import View
from lid.evaluation.metrics import Trials
from lid.inference.recogniser import model_path
from lid.pipeline.cache import Cache
from lid.pipeline.extraction import Extractor
from lid.pipeline.material import centre_cuts, measured
from lid.pipeline.scoring import Scorer
from lid.support.devices import pick_device
from lid.support.languages import current_code

RATE = 16_000
TURNS = 6


def figures(
    label: str, scores: np.ndarray, languages: list[str], truth: list[str], declined: np.ndarray | None = None
) -> list:
    trials = Trials(scores, np.array([languages.index(name) for name in truth]))
    wrong = trials.decisions != trials.labels
    cells = [
        label,
        len(truth),
        f"{wrong.mean():.1%} ({wrong.sum()})",
        f"{trials.metrics()['expected_calibration_error']:.3f}",
    ]
    return [
        *cells,
        *(["–", "–"] if declined is None else [f"{declined.mean():.1%}", f"{(wrong | declined).mean():.1%}"]),
    ]


class Accuracy:
    def __init__(self, name: str, extractor: Extractor) -> None:
        self.name, self.extractor = name, extractor
        self.chain = checkpoint.load(model_path(name)).to(extractor.device)
        self.whisper = self.chain.nodes["features"].stage
        self.codes = [*map(current_code, self.whisper.config.language_tokens)]

    def logits(self, view: View) -> np.ndarray:
        store = self.extractor.store(self.chain, "features.logits", [view])
        assert store.index["row"].tolist() == list(range(len(view.corpus))), "one piece a clip"
        return np.stack([store.item(row)[0][0] for row in range(len(view.corpus))]).astype(float)

    def rows(self, view: View) -> list[list]:
        """The model, the model on Whisper's own task, and Whisper's logits on the same unpadded audio."""
        known, truth = list(self.chain.languages[:-1]), view.corpus["language"]
        prior = self.chain.nodes[self.chain.roles["scores"]].settings["prior"]
        values = Scorer(self.chain, self.extractor).scores(view).values
        odds = values[:, -1] + np.log(prior / (1 - prior) * len(known))
        declined = (odds > np.logaddexp.reduce(values[:, :-1], axis=1)) | ~values.any(1)
        shared = values[:, [*map(known.index, self.codes)]]
        return [
            figures(f"`{self.name}`, {view.name}", values[:, :-1], known, truth, declined),
            figures("the same, among Whisper's languages", shared, self.codes, truth),
            figures("its Whisper alone, unpadded", self.logits(view), self.codes, truth),
        ]

    def padded(self, view: View, hardest: int | None) -> list:
        """Errors among the ``hardest`` clips, by the unpadded logits, are a lower bound on all errors."""
        truth = np.array([*map(self.codes.index, view.corpus["language"])])
        posteriors = log_softmax(self.logits(view), axis=1)[np.arange(len(truth)), truth]
        rows = np.argsort(posteriors, kind="stable")[:hardest]
        baseline = PaddedWhisper(self.whisper.model, self.extractor.device)
        folder = self.extractor.cache.folder / "padded-whisper"
        logits = np.stack([baseline.cached_logits(view.corpus["path"][row], folder) for row in rows])
        label = "its Whisper alone, padded"
        if len(rows) == len(truth):
            return figures(label, logits.astype(float), self.codes, [self.codes[at] for at in truth[rows]])
        errors = (logits.argmax(1) != truth[rows]).sum()
        bound = f"at least {errors / len(truth):.1%} ({errors})"
        return [label, f"the hardest {len(rows)}", bound, "–", "–", "–"]


def accuracy(test: Corpus, extractor: Extractor, stride: int, hardest: int | None) -> list[list]:
    default, whole = Accuracy("default", extractor), View("whole", test)
    some = test.take(range(0, len(test), stride))
    views = [View(f"{seconds} s", centre_cuts(some, float(seconds))) for seconds in (3, 1)]
    rows = [*default.rows(whole), default.padded(whole, hardest)]
    rows += [row for view in [*views, View("telephone", some, Telephone())] for row in default.rows(view)]
    return rows + Accuracy("fast", extractor).rows(View("whole", some))


def noise(name: str, folder: str) -> list[list]:
    model, rows = lid.load(name), []
    for path in noise_files(folder):
        waveform = read(Source(path), RATE)
        cuts = [waveform[at : at + 5 * RATE] for at in range(0, len(waveform) - 5 * RATE + 1, 5 * RATE // 2)]
        silent = sum(result.language is None for result in model.identify_many(cuts, RATE))
        rows.append([f"`{name}`", Path(path).stem, f"{silent} of {len(cuts)}"])
    return rows


def joined(
    clips: dict[str, list[str]], languages: list[str], draw: random.Random
) -> tuple[np.ndarray, np.ndarray]:
    """A recording with a turn of 10 to 30 s in each language, and the language of each 10 ms."""
    turns = []
    for language in languages:
        samples, turn = draw.randint(10, 30) * RATE, np.zeros(0, np.float32)
        while len(turn) < samples:
            turn = np.concatenate([turn, read(Source(draw.choice(clips[language])), RATE)])
        turns.append(turn[:samples])
    return np.concatenate(turns), np.repeat(languages, [len(turn) * 100 // RATE for turn in turns])


def timelines(name: str, test: Corpus, count: int) -> list[list]:
    model, draw = lid.load(name), random.Random(0)
    clips = {
        language: test.where(found == language for found in test["language"])["path"]
        for language in sorted(set(test["language"]))
    }
    kinds = {
        "changing language": [draw.sample(list(clips), TURNS) for _ in range(count)],
        "one language": [[language] * 3 for language in draw.sample(list(clips), count)],
    }
    rows = []
    for kind, recordings in kinds.items():
        truths, guesses, exact = [], [], 0
        for languages in recordings:
            waveform, truth = joined(clips, languages, draw)
            guess = np.full(len(truth), "", dtype=object)
            for span in model.identify(waveform, RATE, timeline=True).timeline:
                guess[round(span.start * 100) : round(span.end * 100)] = span.language or ""
            exact += set(guess) - {""} == set(languages)
            truths.append(truth)
            guesses.append(guess)
        truth, guess = np.concatenate(truths), np.concatenate(guesses)
        labelled = guess != ""
        rows.append(
            [
                kind,
                f"{len(truth) / 6000:.1f}",
                f"{labelled.mean():.1%}",
                f"{(guess == truth)[labelled].mean():.1%}",
                f"{exact} of {len(recordings)}",
            ]
        )
    return rows


if __name__ == "__main__":
    parts = ["accuracy", "noise", "timeline"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest")
    parser.add_argument("noise")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--stride", type=int, default=1, help="every Nth clip, for all but the first rows")
    parser.add_argument("--hardest", type=int, help="run the padded baseline on so many clips only")
    parser.add_argument("--timelines", type=int, default=5, help="recordings of each kind")
    options = parser.parse_args()
    extractor = Extractor(Cache(None), pick_device("auto"))
    test, _ = measured(read_corpus(options.manifest).split("test"), extractor, "test")
    torch.set_grad_enabled(False)
    if "noise" in options.only:
        rows = noise("default", options.noise) + noise("fast", options.noise)
        publish("model-card.md", "noise", table(["Model", "Recording", "5 s cuts given no language"], rows))
    if "accuracy" in options.only:
        rows = accuracy(test, extractor, options.stride, options.hardest)
        header = [
            "Model and audio",
            "Clips",
            "Error",
            "Calibration error",
            "Given no language",
            "Wrong or given none",
        ]
        publish("model-card.md", "accuracy", table(header, rows))
    if "timeline" in options.only:
        header = [
            "Recordings",
            "Minutes",
            "Time labelled",
            "Labelled time that is right",
            "Exactly the right languages",
        ]
        publish("model-card.md", "timeline", table(header, timelines("default", test, options.timelines)))
