"""The audio that a run fits on: a checked corpus, and the cut and augmented views of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from lid.augment.waveforms import Augmentation, NonSpeech, noise_files
from lid.core.registry import stage_class
from lid.core.stage import ClosedForm, EmStage, Network
from lid.corpora.corpus import Corpus
from lid.data.view import View
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.config.plan import IMPORT, FitOn, Step
from lid.pipeline.corpus.durations import centre_cuts, measured, random_cuts
from lid.support.digest import seed_from
from lid.support.errors import LidError
from lid.support.languages import OUT_OF_SET

_NOISE_CUTS = 32  # from each noise recording
_NOISE_CUT_SECONDS = (1.0, 8.0)


@dataclass(frozen=True)
class Streaming:
    """For a corpus that is decoded only as far as it is needed.

    Attributes:
        sample: Some rows of each split, whose features are kept until the job ends.
        checked: Gives the usable rows of a corpus, with their durations.
        unreadable: Takes the rows that training could not read, and the causes.
        most_unreadable: The share of crops at which training stops.
    """

    sample: TrainingData
    checked: Callable[[Corpus], Corpus]
    unreadable: Callable[[Corpus, list[str]], None]
    most_unreadable: float


@dataclass
class TrainingData:
    """``splits`` hold usable rows only, with their durations; with ``streaming``, all that are listed."""

    splits: dict[str, Corpus]
    classes: tuple[str, ...]
    clusters: dict[str, str]
    augmentation: Augmentation
    extractor: Extractor
    streaming: Streaming | None = None
    _checked: dict[str, Corpus] = field(default_factory=dict)
    _views: dict[object, list[View]] = field(default_factory=dict)

    def rows(self, split: str) -> Corpus:
        """The usable ones, with their durations."""
        if self.streaming and split not in self._checked:
            self._checked[split] = self.streaming.checked(self.splits[split])
        return self._checked.get(split, self.splits[split])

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
            corpus = self.rows(fit.split)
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
