"""Measure a ready model, for docs/model-card.md: python benchmarks/ready.py WORLD_MANIFEST NOISE_FOLDER"""

import argparse
import random
from pathlib import Path

import numpy as np
import torch
from padded_whisper import PaddedWhisper
from pages import publish, table

import lid
from lid import checkpoint
from lid.audio.augment import Telephone, noise_files
from lid.audio.decode import Source
from lid.audio.waveform import read
from lid.data.corpus import Corpus
from lid.data.manifest import read_corpus
from lid.data.view import View
from lid.devices import pick_device
from lid.evaluation.metrics import Trials
from lid.languages import current_code
from lid.recogniser import model_path
from lid.training.cache import Cache
from lid.training.extraction import Extractor
from lid.training.material import centre_cuts, measured
from lid.training.scoring import Scorer

RATE = 16_000
TELEPHONE_STRIDE = 3  # every third clip
TIMELINES, TURNS = 5, 6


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


def accuracy(name: str, test: Corpus, extractor: Extractor, full: bool) -> list[list]:
    chain = checkpoint.load(model_path(name)).to(extractor.device)
    known, prior = list(chain.languages[:-1]), chain.nodes[chain.roles["scores"]].settings["prior"]
    views = [View("whole", test)]
    if full:
        views += [View(f"{seconds} s", centre_cuts(test, float(seconds))) for seconds in (3, 1)]
        views += [View("telephone", test.take(range(0, len(test), TELEPHONE_STRIDE)), Telephone())]
    rows = []
    for view in views:
        values = Scorer(chain, extractor).scores(view).values
        unknown = values[:, -1] + np.log(prior / (1 - prior) * len(known)) > np.logaddexp.reduce(
            values[:, :-1], axis=1
        )
        rows.append(
            figures(
                f"`{name}`, {view.name}",
                values[:, :-1],
                known,
                view.corpus["language"],
                unknown | ~values.any(1),
            )
        )
    if full:
        baseline = PaddedWhisper(chain.nodes["features"].settings["model"], extractor.device)
        logits = np.stack(
            [baseline.cached_logits(path, extractor.cache.folder / "padded-whisper") for path in test["path"]]
        )
        rows.insert(
            1,
            figures(
                f"`{baseline.name}`, padded, whole",
                logits.astype(float),
                [*map(current_code, baseline.tokens)],
                test["language"],
            ),
        )
    return rows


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


def timelines(name: str, test: Corpus) -> list[list]:
    model, draw = lid.load(name), random.Random(0)
    clips = {
        language: test.where(found == language for found in test["language"])["path"]
        for language in sorted(set(test["language"]))
    }
    kinds = {
        "changing language": [draw.sample(list(clips), TURNS) for _ in range(TIMELINES)],
        "one language": [[language] * 3 for language in draw.sample(list(clips), TIMELINES)],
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
    options = parser.parse_args()
    extractor = Extractor(Cache(None), pick_device("auto"))
    test, _ = measured(read_corpus(options.manifest).split("test"), extractor, "test")
    torch.set_grad_enabled(False)
    if "noise" in options.only:
        rows = noise("default", options.noise) + noise("fast", options.noise)
        publish("model-card.md", "noise", table(["Model", "Recording", "5 s cuts given no language"], rows))
    if "accuracy" in options.only:
        rows = accuracy("default", test, extractor, True) + accuracy("fast", test, extractor, False)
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
        publish("model-card.md", "timeline", table(header, timelines("default", test)))
