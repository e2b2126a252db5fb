"""The ready models on clips, for docs/model-card.md: python benchmarks/ready.py WORLD_MANIFEST WILD_FOLDER

Features are cached, so a second run, or a model with another head, takes seconds.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import torch
from padded_whisper import PaddedWhisper
from pages import publish, table
from scipy.special import log_softmax

from lid.audio.augment import Telephone
from lid.audio.folders import audio_files
from lid.core.chain import Chain
from lid.data.corpus import Corpus
from lid.data.manifest import read_corpus
from lid.data.view import View
from lid.evaluation.metrics import Trials
from lid.inference.decision import Decider, default_log_prior, known_languages
from lid.inference.early_stopping import Budget, EarlyStopper
from lid.inference.loading import load_chain
from lid.inference.options import EarlyStopping
from lid.inference.scorer import Clip, ClipScorer
from lid.inference.teaching import add_language
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.corpus.material import centre_cuts, measured
from lid.pipeline.jobs.scoring import Scorer
from lid.support.devices import pick_device
from lid.support.languages import current_code

EXTRACTOR = Extractor(Cache(None), pick_device("auto"))


def share(count: int, total: int) -> str:
    return f"{count} of {total} ({count / total:.1%})"


class Model:
    def __init__(self, name: str, precision: str | None = None) -> None:
        self.name = name
        self.chain: Chain = load_chain(name, precision=precision).to(EXTRACTOR.device)
        self.whisper = self.chain.nodes["features"].stage
        self.codes = np.array([*map(current_code, self.whisper.config.language_tokens)])
        self.known = np.array(known_languages(self.chain))

    def scores(self, view: View) -> np.ndarray:
        return Scorer(self.chain, EXTRACTOR).scores(view).values

    def posteriors(self, view: View, prior: bool = True) -> np.ndarray:
        """Log posteriors up to a constant; all equal where there is no speech, which counts as an error."""
        scores = self.scores(view)[:, :-1]
        return scores + prior * default_log_prior(self.chain) * scores.any(1, keepdims=True)

    def forced(self, view: View, prior: bool = True) -> np.ndarray:
        posteriors = self.posteriors(view, prior)
        return np.where(posteriors.any(1), self.known[posteriors.argmax(1)], "")

    def answers(self, view: View) -> np.ndarray:
        """As ``lid identify`` gives them, with an empty string for no language."""
        decider = Decider(self.chain, None, None, force=False)
        return np.array([decider.result(row, float(row.any())).language or "" for row in self.scores(view)])

    def logits(self, view: View) -> np.ndarray:
        store = EXTRACTOR.store(self.chain, "features.logits", [view])
        assert len(store) == len(view.corpus), "one piece a clip"
        return np.stack([store.item(row)[0][0] for row in range(len(store))]).astype(float)

    def hardest(self, view: View, count: int | None) -> np.ndarray:
        """The rows whose own language Whisper finds least likely."""
        own = log_softmax(self.logits(view), axis=1)[self.codes == np.array(view.corpus["language"])[:, None]]
        return np.argsort(own, kind="stable")[:count]


def error_cells(scores: np.ndarray, languages: np.ndarray, truth: list[str]) -> list[str]:
    trials = Trials(scores, np.array([list(languages).index(name) for name in truth]))
    errors = int((trials.decisions != trials.labels).sum())
    return [f"{errors} ({errors / len(truth):.1%})", f"{trials.metrics()['expected_calibration_error']:.3f}"]


def padded_errors(model: Model, view: View, hardest: int | None) -> str:
    """Errors among the ``hardest`` clips are a lower bound on all. Whole clips are read as they are."""
    baseline = PaddedWhisper(model.whisper.model, EXTRACTOR.device)
    rows, errors = model.hardest(view, hardest), 0
    for row in rows:
        if view.name == "whole":
            waveform = soundfile.read(view.corpus["path"][row], dtype="float32")[0]
        else:
            waveform = next(view.waveforms(row, model.chain.sample_rate))
        errors += model.codes[baseline.cached_logits(waveform).argmax()] != view.corpus["language"][row]
    return str(errors) if len(rows) == len(view.corpus) else f"at least {errors} (in {len(rows)})"


def accuracy(test: Corpus, stride: int, hardest: list[int | None]) -> str:
    default, fast = Model("default"), Model("fast")
    some = test.take(range(0, len(test), stride))
    measures = [
        (default, View("whole", test)),
        (default, View("3 s", centre_cuts(some, 3.0))),
        (default, View("telephone", some, Telephone())),
        (default, View("1 s", centre_cuts(some, 1.0))),
        (fast, View("whole", some)),
    ]
    rows = []
    for (model, view), count in zip(measures, hardest):
        truth = view.corpus["language"]
        right = model.forced(view) == truth
        rows.append(
            [
                f"`{model.name}`, {view.name}",
                len(truth),
                *error_cells(model.posteriors(view), model.known, truth),
                int((model.forced(view, prior=False) != truth).sum()),
                f"{(model.answers(view)[right] != '').mean():.1%}",
                ", ".join(error_cells(model.logits(view), model.codes, truth)),
                "not run" if count == 0 else padded_errors(model, view, count),
            ]
        )
    header = ["Model and audio", "Clips", "Errors", "Calibration error", "Errors, `--prior flat`"]
    header += [
        "Right answers kept",
        "Its Whisper, summarised: errors, calibration",
        "Its Whisper, padded: errors",
    ]
    return table(header, rows)


def precision(test: Corpus, hardest: int | None) -> str:
    view = View("whole", test)
    shipped = Model("default")
    rows = np.sort(shipped.hardest(view, hardest))
    hard = View("hardest", test.take(rows))
    truth = hard.corpus["language"]
    errors = [
        (shipped.forced(view)[rows] != truth).sum(),
        (Model("default", "auto").forced(hard) != truth).sum(),
    ]
    return table(["Clips", "Errors in int8, as shipped", "Errors in floats"], [[len(rows), *errors]])


def glances(test: Corpus) -> str:
    """A clip that its samples do not decide is scored whole, and those scores are in the cache."""
    model, view = Model("default"), View("whole", test)
    scorer, decider = ClipScorer(model.chain), Decider(model.chain, None, None, force=True)
    truth, whole = np.array(test["language"]), model.forced(view)
    early = EarlyStopper(scorer, decider, Budget.of("auto", True, EarlyStopping()), EarlyStopping())
    shipped, settled = whole.astype(object), 0
    for row in range(len(test)):
        (answer,) = early.from_samples([Clip(next(view.waveforms(row, scorer.sample_rate)))])
        if answer:
            shipped[row] = answer.language
            settled += 1
    header = ["Clips", "Decided by samples", "Errors, `--listen auto`", "Errors, `--listen all`"]
    return table(header, [[len(test), settled, (shipped != truth).sum(), (whole != truth).sum()]])


def added(dev: Corpus) -> str:
    """Recall on dev of the languages that Whisper lacks."""
    model = Model("default")
    dev = dev.where(name not in model.codes for name in dev["language"])
    view, truth = View("dev", dev), np.array(dev["language"])
    right = [model.forced(view, prior) == truth for prior in (True, False)]
    names = sorted(set(truth))
    groups = {name: truth == name for name in names} | {"all": np.isin(truth, names)}
    cells = [[f"{found[rows].mean():.0%}" for rows in groups.values()] for found in right]
    return table(["Recall", *groups], [["default prior", *cells[0]], ["`--prior flat`", *cells[1]]])


def wild(folder: Path, accents: str | None) -> str:
    sounds = [*map(str, audio_files(folder / "nonspeech" / "test"))]
    tests = {
        "Learners' English, called English": (read_corpus(folder / "learners.tsv").split("test"), "en"),
        "Kichwa, given no language": (read_corpus(folder / "unknown.tsv").split("test"), ""),
        "Sounds and music, given no language": (Corpus("sounds", {"id": sounds, "path": sounds}), ""),
    }
    if accents:
        corpus = read_corpus(accents)
        tests["Accents of English, called English"] = (corpus.take(range(0, len(corpus), 6)), "en")
    models, rows = [Model("default"), Model("fast")], []
    for title, (corpus, wanted) in tests.items():
        view = View(title, corpus)
        cells = [share((model.answers(view) == wanted).sum(), len(corpus)) for model in models]
        own = models[0].codes[models[0].logits(view).argmax(1)]
        rows.append([title, *cells, share((own == wanted).sum(), len(corpus))])
    return table(["Audio and the right answer", "`default`", "`fast`", "`whisper-small`, summarised"], rows)


def teaching(test: Corpus, folder: Path) -> str:
    unknown = read_corpus(folder / "unknown.tsv")
    own, world, rows = View("Kichwa", unknown.split("test")), View("whole", test), []
    before = Model("default")
    for first in (0, 10, 20):
        with tempfile.TemporaryDirectory() as temporary:
            path = Path(temporary, "taught.ckpt")
            lesson = add_language("qu", unknown.split("dev")["path"][first : first + 10], path)
            after = Model(str(path))
        errors = [int((model.forced(world) != test["language"]).sum()) for model in (before, after)]
        found = share((after.answers(own) == "qu").sum(), len(own.corpus))
        rows.append(
            [f"{first + 1} to {first + 10}", f"{lesson.recognised} of {lesson.clips}", found, *errors]
        )
    header = [
        "Dev clips",
        "Recognised when left out",
        "Test clips called Kichwa",
        "World errors before",
        "After",
    ]
    return table(header, rows)


if __name__ == "__main__":
    parts = ["accuracy", "precision", "glances", "added", "wild", "teaching"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest")
    parser.add_argument("wild", type=Path)
    parser.add_argument("--accents", help="a manifest of accented English, as a check")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--stride", type=int, default=1, help="every Nth clip, for all but the first row")
    parser.add_argument("--hardest", type=int, nargs=5, default=[None] * 5, help="padded clips, for each row")
    options = parser.parse_args()
    torch.set_grad_enabled(False)
    world = read_corpus(options.manifest)
    test, _ = measured(world.split("test"), EXTRACTOR, "test")
    work = {
        "accuracy": lambda: accuracy(test, options.stride, options.hardest),
        "precision": lambda: precision(test, options.hardest[0]),
        "glances": lambda: glances(test),
        "added": lambda: added(world.split("dev")),
        "wild": lambda: wild(options.wild, options.accents),
        "teaching": lambda: teaching(test, options.wild),
    }
    for part in options.only:
        publish("model-card.md", part, work[part]())
