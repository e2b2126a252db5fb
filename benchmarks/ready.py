"""The ready models on clips, for docs/model-card.md: python benchmarks/ready.py WORLD_MANIFEST WILD_FOLDER

lid's figures are those of ``identify``. Its answers and the baselines' logits are kept in the cache.
"""

import argparse
import json
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
from padded_whisper import PaddedWhisper
from pages import publish, table
from scipy.special import softmax
from systems_table import Records

import lid
from lid.audio.feed.pool import Feed
from lid.audio.folders import audio_files
from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.augment.waveforms import Telephone
from lid.corpora.corpus import Corpus
from lid.corpora.manifest import read_corpus
from lid.data.view import View
from lid.evaluation.metrics import Trials
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.config.settings import TrainerSettings
from lid.pipeline.corpus.durations import centre_cuts, durations, measured
from lid.pipeline.hardware import Hardware
from lid.pipeline.jobs.scoring import Scorer
from lid.recognise.decision import Decider
from lid.recognise.result import Result
from lid.support.devices import pick_device
from lid.support.digest import digest
from lid.support.files import cache_folder, write_text
from lid.support.languages import current_code, speakers

EXTRACTOR = Extractor(Cache(None), Hardware.of(TrainerSettings(), pick_device("auto")))
FEED = Feed(EXTRACTOR.hardware.decoders)
RATE = 16_000
MANY_SPEAKERS = 5e6
CANTONESE_SECONDS = 8.0
ACCENT_SECONDS = 6.0
COLUMNS = (
    "Clips",
    "Errors",
    "Wrong or withheld",
    "Words checked",
    "Second opinion",
    "Errors, `--no-words`",
    "Whisper in lid",
    "Whisper, padded",
    "Calibration error",
    "Whisper's",
)
WILD_BASELINE = "`whisper-small`, detector, threshold"
WILD_COLUMNS = ("`default`", "`--no-words`", "`fast`", "`large`", WILD_BASELINE)
ACCURACY_ROWS = ("whole", "3s", "telephone", "1s", "fast", "large", "large-3s", "large-telephone", "large-1s")
WILD_ROWS = ("videos", "learners", "accents", "cantonese", "kichwa", "sounds")


def share(right: np.ndarray) -> str:
    return f"{right.sum()} of {len(right)} ({right.mean():.1%})"


def count(wrong: np.ndarray) -> str:
    return f"{wrong.sum()} ({wrong.mean():.1%})"


def printed(results: list[Result]) -> np.ndarray:
    """With an empty string for no language."""
    return np.array([result.language or "" for result in results])


def forced(results: list[Result]) -> np.ndarray:
    """As with ``--force``. A clip with no speech still has no language."""
    return np.array([next(iter(result.probabilities), "") for result in results])


def waveforms(view: View, rows: range) -> list[np.ndarray]:
    return [np.concatenate([*one.pieces()]) for one in FEED.decoded(map(view.recording, rows), RATE)]


@cache
class Model:
    def __init__(self, name: str) -> None:
        self.name = name
        self.recogniser = lid.load(name)
        self.chain = self.recogniser.engine.chain
        self.whisper_node = "larger" if "larger" in self.chain.nodes else "features"
        self.whisper = self.chain.nodes[self.whisper_node].stage
        self.codes = np.array([*map(current_code, self.whisper.config.language_tokens)])

    def identified(self, view: View, words: bool = True) -> list[Result]:
        """What ``lid identify`` gives for each row."""
        kept = [result for shard in range(len(view.shards)) for result in self._shard(view, shard)]
        return [Result(**(checked if words else plain)) for checked, plain in kept]

    def whole(self, view: View) -> list[Result]:
        """The same with ``--listen all --no-words``, from the cache of features."""
        scorer, decider = (
            Scorer(self.chain, EXTRACTOR),
            Decider(self.recogniser.engine.describe(), None, None, force=False),
        )
        return [*map(decider.result, scorer.vectors("scores", view), scorer.speech_seconds(view).tolist())]

    def whisper_alone(self, view: View) -> np.ndarray:
        """(rows, codes): its largest Whisper's posteriors, with lid's shorter padding; 0 for no speech."""
        store = EXTRACTOR.store(self.chain, f"{self.whisper_node}.logits", [view])
        assert len(store) == len(view.corpus), "one piece a clip"
        logits = np.stack([store.item(row)[0][0] for row in range(len(store))]).astype(float)
        detected = EXTRACTOR.store(self.chain, "speech", [view]).index["seconds"]  # with no gate of ours
        return softmax(logits, axis=1) * (detected >= MIN_SPEECH_SECONDS)[:, None]

    def padded_whisper(self, view: View) -> np.ndarray:
        """(rows, codes): the posteriors of transformers' Whisper on 30 s."""
        baseline = PaddedWhisper(self.whisper.model, EXTRACTOR.hardware.device)
        return softmax(baseline.cached_logits(waveforms(view, range(len(view.corpus)))), axis=1)

    def named(self, posteriors: np.ndarray, threshold: float = 0.0) -> np.ndarray:
        return np.where(posteriors.max(1) > threshold, self.codes[posteriors.argmax(1)], "")

    def _shard(self, view: View, shard: int) -> list[list[dict]]:
        key = digest(self.recogniser.fingerprint, asdict(self.recogniser.options), view.shard_keys[shard])
        entry = cache_folder() / "identified" / f"{key}.json"
        if not entry.exists():
            write_text(entry, json.dumps([*self._with_and_without_words(view, view.shards[shard])]))
        return json.loads(entry.read_text())

    def _with_and_without_words(self, view: View, rows: range) -> Iterator[list[dict]]:
        clips = waveforms(view, rows)
        results = list(self.recogniser.identify_many(clips, RATE))
        doubtful = [clip for clip, result in zip(clips, results) if result.words_checked]
        unchecked = self.recogniser.identify_many(doubtful, RATE, words=False)
        for checked in results:
            plain = next(unchecked) if checked.words_checked else checked
            yield [asdict(replace(result, log_likelihoods={})) for result in (checked, plain)]


def calibration_error(posteriors: np.ndarray, languages: list[str], truth: np.ndarray) -> str:
    trials = Trials(np.log(posteriors + 1e-30), np.array([*map(languages.index, truth)]))
    return f"{trials.metrics()['expected_calibration_error']:.3f}"


def test_views(test: Corpus) -> dict[str, tuple[str, View]]:
    whole = View("whole", test)
    harder = {
        "3s": View("3 s", centre_cuts(test, 3.0)),
        "telephone": View("telephone", test, Telephone()),
        "1s": View("1 s", centre_cuts(test, 1.0)),
    }
    return {
        "whole": ("default", whole),
        **{key: ("default", view) for key, view in harder.items()},
        "fast": ("fast", whole),
        "large": ("large", whole),
        **{f"large-{key}": ("large", view) for key, view in harder.items()},
    }


def own_cells(model: Model, view: View) -> dict[str, object]:
    truth, languages = np.array(view.corpus["language"]), model.recogniser.languages
    results = model.identified(view)
    posteriors = np.array([[result.probabilities.get(code, 0) for code in languages] for result in results])
    return {
        "Clips": len(truth),
        "Errors": count(forced(results) != truth),
        "Wrong or withheld": count(printed(results) != truth),
        "Words checked": f"{np.mean([result.words_checked for result in results]):.0%}",
        "Second opinion": f"{np.mean([result.second_opinion for result in results]):.0%}",
        "Errors, `--no-words`": count(forced(model.identified(view, words=False)) != truth),
        "Calibration error": calibration_error(posteriors, languages, truth),
    }


def summarised_cells(model: Model, view: View) -> dict[str, object]:
    truth, posteriors = np.array(view.corpus["language"]), model.whisper_alone(view)
    return {
        "Whisper in lid": count(model.named(posteriors) != truth),
        "Whisper's": calibration_error(posteriors, [*model.codes], truth),
    }


def padded_cells(model: Model, view: View) -> dict[str, object]:
    truth = np.array(view.corpus["language"])
    return {"Whisper, padded": count(model.named(model.padded_whisper(view)) != truth)}


SIDES = {"lid": own_cells, "summarised": summarised_cells, "padded": padded_cells}


def chosen(rows: Iterable[str], wanted: list[str] | None) -> list[str]:
    return [key for key in rows if wanted is None or key in wanted]


def accuracy(test: Corpus, wanted: list[str] | None, sides: list[str]) -> str:
    """The cells of each row and side are kept as they come."""
    kept, views = Records("ready"), test_views(test)
    for key in chosen(views, wanted):
        name, view = views[key]
        for side in chosen(SIDES, sides):
            cells = SIDES[side](Model(name), view)
            kept.keep(key, kept.records.get(key, {}) | cells)
    rows = [
        [f"`{name}`, {view.name}", *(kept.records[key].get(column, "not run") for column in COLUMNS)]
        for key, (name, view) in views.items()
        if key in kept.records
    ]
    return table(["Model and audio", *COLUMNS], rows)


def early_stopping(test: Corpus) -> str:
    model, view, truth = Model("default"), View("whole", test), np.array(test["language"])
    results = model.identified(view, words=False)
    stopped = sum(result.heard_seconds < result.speech_seconds - 1 for result in results)
    errors = [(forced(found) != truth).sum() for found in (results, model.whole(view))]
    header = ["Clips", "Decided by samples", "Errors, `--listen auto`", "Errors, `--listen all`"]
    return table(header, [[len(test), stopped, *errors]])


def in_cuts(corpus: Corpus, seconds: float) -> Corpus:
    """Each row divided into cuts that do not overlap."""
    counts = (durations(corpus) // seconds).astype(int)
    starts = [number * seconds for cuts in counts for number in range(cuts)]
    cuts = corpus.take(np.repeat(np.arange(len(corpus)), counts).tolist())
    cuts = cuts.with_columns(id=[f"{name} {start}" for name, start in zip(cuts["id"], starts)])
    return cuts.cut(starts, [seconds] * len(cuts))


def folder_corpus(folder: Path) -> Corpus:
    paths = [*map(str, audio_files(folder))]
    return measured(Corpus(folder.name, {"id": paths, "path": paths}), EXTRACTOR, folder.name)[0]


def wild_tests(test: Corpus, folder: Path, accents: str) -> dict[str, tuple[View, np.ndarray | str]]:
    """Each with its right answers, of which an empty string is no language."""
    learners = read_corpus(folder / "learners.tsv").split("test")
    accented = centre_cuts(measured(read_corpus(accents), EXTRACTOR, "accents")[0], ACCENT_SECONDS)
    cantonese = in_cuts(folder_corpus(folder / "cantonese"), CANTONESE_SECONDS)
    kichwa = read_corpus(folder / "unknown.tsv").split("test")
    sounds = folder_corpus(folder / "nonspeech" / "test")
    return {
        "videos": (View("Clips from videos, named rightly", test), np.array(test["language"])),
        "learners": (View("Learners' English, called English", learners), "en"),
        "accents": (View(f"Accents of English, {ACCENT_SECONDS:g} s, called English", accented), "en"),
        "cantonese": (View(f"Cantonese talk, {CANTONESE_SECONDS:g} s, called Cantonese", cantonese), "yue"),
        "kichwa": (View("Kichwa, given no language", kichwa), ""),
        "sounds": (View("Sounds and music, given no language", sounds), ""),
    }


@cache
def whisper_threshold(folder: Path) -> float:
    """The probability below which Whisper alone refuses as many Kichwa dev clips as ``default`` does."""
    model, dev = Model("default"), View("Kichwa", read_corpus(folder / "unknown.tsv").split("dev"))
    refused = np.mean(printed(model.identified(dev)) == "")
    return float(np.quantile(model.whisper_alone(dev).max(1), refused))


def wild(test: Corpus, folder: Path, accents: str, wanted: list[str] | None, sides: list[str]) -> str:
    """The cells of each row and side are kept as they come."""
    kept, tests = Records("ready-wild"), wild_tests(test, folder, accents)
    default, fast = Model("default"), Model("fast")
    for key in chosen(tests, wanted):
        view, right = tests[key]
        answers = {}
        if "lid" in sides:
            answers["`default`"] = printed(default.identified(view))
            answers["`--no-words`"] = printed(default.identified(view, words=False))
            answers["`fast`"] = printed(fast.identified(view))
        if "large" in sides:
            answers["`large`"] = printed(Model("large").identified(view))
        if "summarised" in sides:
            answers[WILD_BASELINE] = default.named(default.whisper_alone(view), whisper_threshold(folder))
        cells = {column: share(said == right) for column, said in answers.items()}
        kept.keep(key, kept.records.get(key, {}) | cells)
    rows = [
        [view.name, *(kept.records[key].get(column, "not run") for column in WILD_COLUMNS)]
        for key, (view, _) in tests.items()
        if key in kept.records
    ]
    return table(["Audio and the right answer", *WILD_COLUMNS], rows)


def added(dev: Corpus) -> str:
    """Recall on dev of the languages that Whisper lacks, by their number of speakers."""
    dev = dev.where(name not in Model("default").codes for name in dev["language"])
    truth = np.array(dev["language"])
    names = sorted(set(truth))
    large = [name for name in names if (speakers(name) or 0) > MANY_SPEAKERS]
    groups = {f"`{name}`": [name] for name in large}
    groups |= {"Those together": large, f"The other {len(names) - len(large)}": [*{*names} - {*large}]}
    rows = [
        [f"`{name}{flag}`", *(f"{right[np.isin(truth, group)].mean():.0%}" for group in groups.values())]
        for name in ("default", "large")
        for flag, answers in (("", printed), (" --force", forced))
        for right in [answers(Model(name).identified(View("dev", dev))) == truth]
    ]
    return table(["Recall", *groups], rows)


def teaching(test: Corpus, folder: Path) -> str:
    unknown = read_corpus(folder / "unknown.tsv")
    cantonese = folder_corpus(folder / "cantonese")
    talks = in_cuts(
        cantonese.where(Path(path).name[0] == "d" for path in cantonese["path"]), CANTONESE_SECONDS
    )
    others = in_cuts(
        cantonese.where(Path(path).name[0] != "d" for path in cantonese["path"]), CANTONESE_SECONDS
    )
    lessons = {
        f"Kichwa, dev clips {first + 1} to {first + 10}": (
            "qu",
            unknown.split("dev").take(range(first, first + 10)),
            unknown.split("test"),
        )
        for first in (0, 10, 20)
    }
    lessons["Cantonese, from two conversations; tested on the other recordings"] = ("yue", talks, others)
    world, truth, rows = View("whole", test), np.array(test["language"]), []
    for title, (code, taught, tested) in lessons.items():
        with tempfile.TemporaryDirectory() as temporary:
            path = Path(temporary, "taught.ckpt")
            lid.add_language(code, taught.sources(), path)
            models = Model("default"), Model(str(path))
        found = [share(printed(model.identified(View(title, tested))) == code) for model in models]
        errors = [(forced(model.whole(world)) != truth).sum() for model in models]
        rows.append([title, *found, f"{errors[0]}, {errors[1]}"])
    return table(
        ["Taught", "Named before", "After", "Errors on the videos, `--no-words`: before, after"], rows
    )


if __name__ == "__main__":
    parts = ["accuracy", "early-stopping", "added", "wild", "teaching"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest")
    parser.add_argument("wild", type=Path)
    parser.add_argument("accents", help="a manifest of accented English")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    sides = [*SIDES, "large"]
    parser.add_argument(
        "--sides", nargs="*", choices=sides, default=sides, help="whose columns of accuracy and wild"
    )
    parser.add_argument("--rows", nargs="*", choices=ACCURACY_ROWS + WILD_ROWS, help="of those two tables")
    options = parser.parse_args()
    torch.set_grad_enabled(False)
    world = read_corpus(options.manifest)
    test, _ = measured(world.split("test"), EXTRACTOR, "test")
    work = {
        "accuracy": lambda: accuracy(test, options.rows, options.sides),
        "early-stopping": lambda: early_stopping(test),
        "added": lambda: added(world.split("dev")),
        "wild": lambda: wild(test, options.wild, options.accents, options.rows, options.sides),
        "teaching": lambda: teaching(test, options.wild),
    }
    for part in options.only:
        publish("model-card.md", part, work[part]())
