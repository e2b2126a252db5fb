"""The audio that a run fits on: a checked corpus, and the cut and augmented views of it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lid.audio.augment import Augmentation, NonSpeech, noise_files
from lid.audio.effects import TELEPHONE_RATE
from lid.core.chain import Chain
from lid.core.registry import stage_class
from lid.core.stage import OUT_OF_SET, ClosedForm, EmStage, Network
from lid.data.corpus import SPLITS, Corpus
from lid.data.tables import write_table
from lid.data.view import View
from lid.pipeline import ranks
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.config.plan import IMPORT, FitOn, Step
from lid.support.console import show_table, warn
from lid.support.digest import seed_from
from lid.support.errors import LidError

SECONDS = "\0seconds"  # a column for each row's measured duration, under a name that no table can have
_NOISE_CUTS = 32  # from each noise recording
_NOISE_CUT_SECONDS = (1.0, 8.0)


def measured(corpus: Corpus, extractor: Extractor, name: str) -> tuple[Corpus, list[str]]:
    """The corpus with its durations, and for each row why it is unusable, or an empty string."""
    survey = extractor.survey(Chain(TELEPHONE_RATE, ()), View(name, corpus))
    return with_durations(corpus, survey.seconds), survey.problems


def with_durations(corpus: Corpus, seconds: np.ndarray) -> Corpus:
    """The corpus with each row's ``seconds`` (rows,), for ``durations`` to read."""
    return corpus.with_columns(**{SECONDS: [*map(repr, seconds.tolist())]})


def durations(corpus: Corpus) -> np.ndarray:
    """(rows,), in seconds, of a corpus ``with_durations``."""
    return np.array(corpus[SECONDS], dtype=float)


def centre_cuts(corpus: Corpus, seconds: float) -> Corpus:
    """The middle ``seconds`` of the rows that are long enough."""
    corpus = corpus.where(durations(corpus) >= seconds)
    cuts = corpus.cut(((durations(corpus) - seconds) / 2).tolist(), [seconds] * len(corpus))
    return with_durations(cuts, np.full(len(cuts), seconds))


def random_cuts(corpus: Corpus, limits: tuple[float, float], seed: int) -> Corpus:
    """A cut of each row, of a length within ``limits``. It depends on the row's id and ``seed`` alone."""
    draws = np.array([np.random.default_rng(seed_from("cut", seed, name)).random(2) for name in corpus["id"]])
    whole = durations(corpus)
    shortest = np.minimum(limits[0], whole)
    longest = np.minimum(limits[1], whole)
    seconds = shortest + draws[:, 0] * (longest - shortest)
    return corpus.cut((draws[:, 1] * (whole - seconds)).tolist(), seconds.tolist())


def report_unusable(corpus: Corpus, problems: list[str], path: Path, limit: float, fate: str) -> None:
    """List the rows that have a problem, and stop if they are more than ``limit`` of all."""
    rows = _listed(corpus, problems, path)
    if len(rows) > limit * len(corpus):
        raise LidError(
            f"{len(rows)} of {len(corpus)} rows of {corpus.name} are unusable, such as '{rows[0][0]}' "
            f"({rows[0][2]}). "
            f"They are listed in {path}. Fix them, or raise data.max_unusable."
        )
    if rows:
        warn(f"{len(rows)} of {len(corpus)} rows are unusable and {fate}; see {path}.")


def report_warnings(corpus: Corpus, warnings: list[str], path: Path) -> None:
    """List the rows that were read, though something in them was lost or guessed."""
    if rows := _listed(corpus, warnings, path):
        warn(f"{len(rows)} of {len(corpus)} rows were read with a warning, such as {rows[0][2]}; see {path}.")


def _listed(corpus: Corpus, reasons: list[str], path: Path) -> list[tuple[str, str, str]]:
    """The id, path and reason of each row that has one. They are written to ``path``, if there are any."""
    rows = [(name, audio, why) for name, audio, why in zip(corpus["id"], corpus["path"], reasons) if why]

    def write() -> None:
        if rows:
            write_table(path, ["id", "path", "reason"], rows)
        else:
            path.unlink(missing_ok=True)

    ranks.on_first(write)
    return rows


def show_summary(corpus: Corpus) -> None:
    """The clips, hours and speakers of each language and split."""
    clips: dict[tuple[str, str], list[tuple[float, str]]] = defaultdict(list)
    for language, split, seconds, speaker in zip(
        corpus["language"], corpus["split"], durations(corpus), corpus["speaker"]
    ):
        clips[language, split].append((seconds, speaker))
        clips["", split].append((seconds, speaker))

    def cells(language: str, split: str) -> list[object]:
        found = clips[language, split]
        speakers = len({speaker for _, speaker in found if speaker})
        return [len(found), f"{sum(seconds for seconds, _ in found) / 3600:.2f}", speakers or "-"]

    header = ["language", *(name for split in SPLITS for name in (f"{split} clips", "hours", "speakers"))]
    languages = [*sorted(set(corpus["language"])), ""]
    rows = ([name or "all", *(cell for split in SPLITS for cell in cells(name, split))] for name in languages)
    show_table(corpus.name, header, rows)


@dataclass
class Material:
    """``splits`` hold usable rows only, with their durations."""

    splits: dict[str, Corpus]
    classes: tuple[str, ...]
    clusters: dict[str, str]
    augmentation: Augmentation
    extractor: Extractor
    _views: dict[object, list[View]] = field(default_factory=dict)

    def views_for(self, step: Step) -> dict[str, list[View]]:
        """What a step is fitted on (``fit``) and chooses on (``dev``); nothing, if it is not fitted."""
        stage = None if step.kind == IMPORT else stage_class(step.kind)
        if stage is None or not issubclass(stage, ClosedForm | EmStage | Network):
            return {}
        views = {"fit": self.views(step.fit, stage.reads_unknown)}
        if stage.reads_dev:
            cuts = (*step.fit.durations, *step.fit.dev_durations)
            dev = FitOn(split="dev", durations=cuts, augment=step.fit.augment_dev)
            views["dev"] = self.views(dev, stage.reads_unknown)
        return views

    def views(self, fit: FitOn, unknown: bool = False) -> list[View]:
        """A split with its cuts and its copies. ``unknown`` keeps the languages that are not classes."""
        key = (fit.split, fit.augment, fit.durations, unknown)
        if key not in self._views:
            corpus = self.splits[fit.split]
            corpus = corpus.where(unknown or language in self.classes for language in corpus["language"])
            views = [View(fit.split, corpus)]
            for seconds in fit.durations:
                views.append(View(f"{fit.split} at {seconds:g} s", centre_cuts(corpus, seconds)))
            for copy in range(self.augmentation.copies if fit.augment else 0):
                views.append(self._copy(f"{fit.split}, copy {copy + 1}", corpus, copy))
            self._views[key] = views
        return self._views[key]

    def _copy(self, name: str, corpus: Corpus, number: int) -> View:
        augmentation = self.augmentation
        seed = seed_from(augmentation.seed, number)
        if augmentation.cut_seconds:
            corpus = random_cuts(corpus, augmentation.cut_seconds, seed)
        return View(name, corpus, augmentation if augmentation.kinds else None, seed)

    def noise_views(self, folder: str) -> list[View]:
        """Seeded cuts of recordings with no speech, varied so that a few of them go a long way."""
        paths = noise_files(folder, "noise") + noise_files(folder, "music")
        if not paths:
            raise LidError(f"{folder}: no noise recordings found.")
        recordings = Corpus(folder, {"id": [Path(path).name for path in paths], "path": paths})
        whole, problems = measured(recordings, self.extractor, "noise")
        if unreadable := [problem for problem in problems if problem not in ("", "no speech")]:
            raise LidError(f"A noise recording cannot be read: {unreadable[0]}. Remove it.")
        rows = whole.take(row for row in range(len(whole)) for _ in range(_NOISE_CUTS))
        rows = rows.with_columns(
            id=[f"{name} {at}" for at, name in enumerate(rows["id"])], language=[OUT_OF_SET] * len(rows)
        )
        voices = tuple(self.augmentation.recordings.get("babble", ()))
        return [View("noise", random_cuts(rows, _NOISE_CUT_SECONDS, 0), NonSpeech(voices))]
