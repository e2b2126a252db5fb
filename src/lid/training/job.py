"""One training job: fit a system, save it, and test it, with or without cross-validation."""

import json
import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import repeat
from pathlib import Path
from typing import Any, Literal

import numpy as np
from omegaconf import OmegaConf
from pydantic import NonNegativeInt

from lid.augment.waveforms import Augmentation
from lid.core import checkpoint
from lid.core.chain import Chain
from lid.core.registry import stage_class
from lid.corpora.corpus import Corpus
from lid.corpora.splits import GROUP, clusters_of, training_languages
from lid.evaluation.pooling import pooled
from lid.evaluation.publish import attention_examples, publish, show_metrics
from lid.evaluation.run import Run
from lid.evaluation.score_files import Scores
from lid.pipeline import ranks
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.config.plan import IMPORT, Plan
from lid.pipeline.config.settings import Common
from lid.pipeline.corpus.divisions import Divisions
from lid.pipeline.corpus.durations import durations
from lid.pipeline.corpus.heard import CHOSEN, FITTED, heard_rows, inherit, remember, without
from lid.pipeline.corpus.opening import UNCAPPED, open_corpus
from lid.pipeline.corpus.reports import RowLists, show_summary
from lid.pipeline.corpus.training_data import Streaming, TrainingData
from lid.pipeline.hardware import Hardware
from lid.pipeline.jobs.scoring import Conditions, Scorer
from lid.support.console import say, warn
from lid.support.errors import LidError, some
from lid.support.files import require_writable, write_text
from lid.support.languages import OUT_OF_SET
from lid.training.assembly import add_front_end
from lid.training.checking import Checks
from lid.training.modules import kept_record
from lid.training.preflight import check_unheard, preflight
from lid.training.runner import Runner
from lid.training.speech_check import add_speech_check
from lid.training.streaming import bytes_a_second, chooses_streaming, mean_seconds
from lid.training.tracking import Tracker
from lid.training.warm_start import WarmStart

_BABBLE_RECORDINGS = 200
_DEFAULT_SYSTEM = "i-gaussian"
_TEST_FOLDER = "test"  # for the manifest's own test, where the folds' results take the run's folder
_RESULTS = ("metrics.json", "scores.tsv", "key.tsv", "report.html", "suspects.tsv")
_DESCRIBED = ("system", "frontend", "speech", "phones", "calibration", "open_set", "augment", "seed")


class Settings(Common):
    """The keys of ``conf/train.yaml`` that are not stages."""

    seed: int
    init: str | None = None
    test: bool
    speech_only: bool
    metric: Literal[
        "cprimary", "min_cprimary", "cavg", "eer", "cross_entropy", "accuracy", "balanced_accuracy"
    ]
    resamples: NonNegativeInt
    augment: Augmentation
    conditions: Conditions


@dataclass(frozen=True)
class Job:
    """``config`` is the whole config as plain data. ``label`` and ``group`` name the run to a logger."""

    settings: Settings
    plan: Plan
    config: dict[str, Any]
    folder: Path
    label: str
    group: str | None


def train(hardware: Hardware, job: Job) -> float:
    """Fill the job's folder, and return the model's ``metric`` on dev. Every rank calls this."""
    require_writable(job.folder)
    extractor = Extractor(Cache(job.settings.cache_dir), hardware)
    divisions = _planned(job, extractor.cache)
    warm_start = _warm_start(job)
    logger = job.config["logger"] if ranks.rank() == 0 else None
    with ranks.together():
        tracker = Tracker(logger, job.folder, job.label, job.group, job.config, extractor.cache)
    succeeded = False
    try:
        checks = _checks(job, divisions, extractor)
        seconds = ranks.on_first(lambda: mean_seconds(divisions.listed))
        training = _Training(job, hardware, checks, tracker, warm_start)
        with ExitStack() as stack:
            if ranks.on_first(lambda: _streams(job, divisions.listed, seconds, checks)):
                training.scratch = stack.enter_context(checks.scratch())
                show_summary(
                    divisions.model, repeat(seconds), f"{divisions.model.name} (the hours are estimated)"
                )
            else:
                divisions = checks.everything(divisions)
                show_summary(divisions.model, durations(divisions.model).tolist(), divisions.model.name)
            result = training.run(divisions)
        succeeded = True
        return result
    finally:
        extractor.close()
        tracker.close(succeeded)


def _checks(job: Job, divisions: Divisions, extractor: Extractor) -> Checks:
    plan = job.plan
    chain = Chain(plan.sample_rate, _classes(plan, divisions.model), device=extractor.hardware.device)
    for_training, for_scoring = add_front_end(chain, plan, job.settings.seed, list(plan.roles))
    return Checks(chain, for_training, for_scoring, extractor, job.settings.data, RowLists(job.folder))


def _streams(job: Job, corpus: Corpus, row_seconds: float, checks: Checks) -> bool:
    settings = job.settings
    copies = settings.augment.copies * any(step.fit.augment for step in job.plan.all_steps())
    rows = len(corpus) + copies * corpus["split"].count("train")
    needed = rows * row_seconds * bytes_a_second(checks.front_end, checks.for_training | checks.for_scoring)
    hours = len(corpus) * row_seconds / 3600
    return chooses_streaming(settings.data.stream, job.plan, corpus, hours, needed, checks.extractor.cache)


def _warm_start(job: Job) -> WarmStart | None:
    if not job.settings.init:
        return None
    warm_start = WarmStart(job.settings.init)
    warm_start.check(job.plan)
    return warm_start


def _needs_no_dev(plan: Plan) -> bool:
    """Whether the scores come from a stage that calibrates itself on folds, and no other stage reads dev."""
    steps = [(step, stage_class(step.kind)) for step in plan.all_steps() if step.kind != IMPORT]
    if any(step.fit.split == "dev" or stage.reads_dev for step, stage in steps):
        return False
    scoring = plan.steps.get(plan.roles["scores"])
    return any(step is scoring and getattr(stage, "calibrates_itself", False) for step, stage in steps)


def _classes(plan: Plan, corpus: Corpus) -> tuple[str, ...]:
    has_threshold = "open_set" in plan.order()
    open_set = has_threshold or OUT_OF_SET in corpus["language"]
    # Inner folds need a second speaker of each language, just as a dev set does.
    full_dev = "calibration" in plan.order() or _needs_no_dev(plan)
    classes = training_languages(corpus, open_set, full_dev)
    if has_threshold and OUT_OF_SET in classes:
        raise LidError(
            "open_set=threshold is for corpora with no 'oos' training clips. Use one or the other."
        )
    return classes


def _planned(job: Job, cache: Cache) -> Divisions:
    """The divided corpus, after every check that needs no audio."""
    settings = job.settings
    divisions = Divisions.of(open_corpus(settings.data, cache), settings.data)
    if not settings.test:
        divisions = divisions.without_test()
    corpus = divisions.model
    clusters_of(corpus)
    if divisions.folds:
        check_unheard(job.plan, divisions.folds[0])
    preflight(job.plan, corpus, _classes(job.plan, corpus), settings.augment.copies > 0)
    for fold in divisions.folds:
        _classes(job.plan, fold)
    settings.augment.model_copy(update={"voices": tuple(corpus["path"][:1])}).check()
    settings.conditions.noises()
    chose_a_system = any(override.lstrip("+").startswith("system") for override in job.config["overrides"])
    if settings.data.manifest and job.plan.name == _DEFAULT_SYSTEM and not chose_a_system:
        say("The default system needs no download. On real speech, system=auto is far more accurate.")
    return divisions


@dataclass
class _Training:
    """A job under way. ``fits`` collects what was fitted, by cache key.

    With a ``scratch`` its networks train from the audio, and its rows are checked only as they are needed.
    """

    job: Job
    hardware: Hardware
    checks: Checks
    tracker: Tracker
    warm_start: WarmStart | None
    scratch: Extractor | None = None
    began: float = field(default_factory=time.monotonic)
    fits: dict[str, dict[str, Any]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def run(self, divisions: Divisions) -> float:
        settings = self.job.settings
        training_data = self._training_data(divisions.model)
        fold_data = [*map(self._training_data, divisions.folds)]
        if (divisions.folds or _needs_no_dev(self.job.plan)) and not self.scratch:
            self._share([training_data, *fold_data])
        # The folds come first, so that a folder never holds a model beside another model's results.
        fold_runs = []
        for number, (fold, own_data) in enumerate(zip(divisions.folds, fold_data), start=1):
            say(f"Fold {number} of {len(divisions.folds)}")
            fold_chain = self._fit(own_data, f"fold-{number}/")
            met = heard_rows(fold_chain, fold.split("test"))
            self._warn_if_heard(met, f"fold {number}", "Results will be too good.")
            fold_runs.append(self._score(fold_chain, self._usable(fold.split("test")), settings.conditions))
        if fold_runs:
            say("The model, on the speakers of all folds")
        chain = self._fit(training_data)
        if settings.speech_only:
            add_speech_check(
                chain,
                (training_data.streaming.sample if training_data.streaming else training_data).rows("train"),
            )
        ranks.on_first(lambda: self._save(chain))
        dev = self._dev_run(chain, training_data)
        ranks.on_first(lambda: self._report_dev(dev))
        if fold_runs:
            ranks.on_first(lambda: self._report_folds(pooled(fold_runs, _tested_ids(divisions))))
        met = heard_rows(chain, divisions.model.split("test"))
        self._warn_if_heard(met, "test", "They are left out of it.")
        if len(test := without(divisions.model.split("test"), met)):
            run = self._score(chain, self._usable(test), settings.conditions)
            ranks.on_first(lambda: self._report_test(run, chain, test, divisions))
        return dev.metrics[settings.metric]

    def _training_data(self, corpus: Corpus) -> TrainingData:
        splits = {name: corpus.split(name) for name in ("train", "dev")}
        if _needs_no_dev(self.job.plan):
            splits = {"train": corpus.where(split != "test" for split in corpus["split"])}
        sample = (
            {name: self.checks.sample(rows, name, self.scratch) for name, rows in splits.items()}
            if self.scratch
            else {}
        )
        paths = (sample or splits)["train"]["path"]
        voices = paths[:: len(paths) // _BABBLE_RECORDINGS + 1]
        augmentation = Augmentation.model_validate(
            self.job.settings.augment.model_dump() | {"voices": voices}
        )
        classes = _classes(self.job.plan, corpus)
        data = TrainingData(splits, classes, clusters_of(corpus), augmentation, self.checks.extractor)
        if self.scratch:
            few = TrainingData(sample, classes, data.clusters, augmentation, self.scratch)
            limit = self.job.settings.data.max_unusable
            data.streaming = Streaming(few, self.checks.rows, self.checks.unreadable, limit)
        return data

    def _usable(self, test: Corpus) -> Corpus:
        return self.checks.rows(test) if self.scratch else test

    def _share(self, every_data: list[TrainingData]) -> None:
        """Settle before any fitting which cuts are stored together, so that a rerun finds the same shards."""
        for training_data in every_data:
            for step in self.job.plan.all_steps():
                for views in training_data.views_for(step).values():
                    for view in views:
                        self.checks.extractor.homes.settle(view)

    def _fit(self, training_data: TrainingData, prefix: str = "") -> Chain:
        job = self.job
        runner = Runner(
            training_data,
            self.checks.extractor,
            self.hardware,
            job.settings.seed,
            self.tracker.log,
            self.fits,
            prefix,
            self.warm_start,
            job.folder,
        )
        earlier = set(self.fits)
        chain = runner.fit(job.plan)
        own_fits = [fit for key, fit in self.fits.items() if key not in earlier]
        for fit in own_fits:
            if fit["history"]:
                self.tracker.kept(fit["stage"], kept_record(fit["history"]))
        if warnings := [fit["warning"] for fit in own_fits if "warning" in fit]:
            chain.about["warnings"] = warnings
        if self.warm_start:
            inherit(chain, self.warm_start.chain)
        remember(chain, FITTED, training_data.splits["train"])
        if dev := training_data.splits.get("dev"):
            self._warn_if_heard(heard_rows(chain, dev, [FITTED]), "dev", "Its figures will be too good.")
            remember(chain, CHOSEN, dev)
        chain.about |= {"name": job.plan.name, "config": {group: job.config[group] for group in _DESCRIBED}}
        return chain

    def _warn_if_heard(self, ids: list[str], part: str, outcome: str) -> None:
        if ids:
            self.warnings.append(
                f"The model, or a checkpoint that it builds on, was fitted on {len(ids)} clips of {part} "
                f"({some(ids, 3)}). {outcome}"
            )
            warn(self.warnings[-1])

    def _score(self, chain: Chain, corpus: Corpus, conditions: Conditions) -> Run:
        run = Scorer(chain, self.checks.extractor).run(self.job.plan.name, corpus, conditions, chain.clusters)
        run.key = {name: cells for name, cells in run.key.items() if name not in (GROUP, UNCAPPED)}
        return run

    def _dev_run(self, chain: Chain, training_data: TrainingData) -> Run:
        """Measured on the scores that the calibration was fitted on: dev's, or those of the inner folds."""
        if "dev" in training_data.splits:
            run = self._score(chain, training_data.rows("dev"), Conditions())
        else:
            held_out = [fit["held_out"] for fit in self.fits.values() if "held_out" in fit][-1]
            ids = [str(number) for number in range(len(held_out["labels"]))]
            key = {"segmentid": ids, "language": [chain.classes[label] for label in held_out["labels"]]}
            run = Run(self.job.plan.name, Scores(ids, list(chain.classes), np.array(held_out["scores"])), key)
        run.measure(resamples=0)
        return run

    def _note(self, name: str) -> Any:
        """What the latest stage to leave such a note wrote in it, or None. The model is fitted last."""
        notes = [fit["notes"][name] for fit in self.fits.values() if name in fit["notes"]]
        return notes[-1] if notes else None

    def _measure(self, run: Run, label: str) -> None:
        run.measure(self.job.settings.resamples)
        if selection := self._note("selection"):
            run.metrics["selection"] = selection
        if warnings := [fit["warning"] for fit in self.fits.values() if "warning" in fit] + self.warnings:
            run.metrics["warnings"] = warnings
        run.stages = [*self.fits.values()]
        self.tracker.results(label, run)

    def _save(self, chain: Chain) -> None:
        folder = self.job.folder
        checkpoint.save(chain, folder / "model.ckpt")
        # These describe the model that has just been replaced.
        (folder / "training.json").unlink(missing_ok=True)
        had_folds = (folder / "suspects.tsv").exists()
        for place in [folder, folder / _TEST_FOLDER] if had_folds else [folder]:
            for name in _RESULTS:
                (place / name).unlink(missing_ok=True)
        write_text(folder / "config.yaml", OmegaConf.to_yaml(self.job.config))
        say(f"Saved {folder / 'model.ckpt'}")

    def _report_dev(self, dev: Run) -> None:
        facts = {
            "format_version": 1,
            "overrides": self.job.config["overrides"],
            "fit_seconds": sum(fit["seconds"] for fit in self.fits.values()),
            "run_seconds": time.monotonic() - self.began,
            "dev": {name: value for name, value in dev.metrics.items() if isinstance(value, int | float)},
            "stages": [_without_scores(fit) for fit in self.fits.values()],
        }
        write_text(self.job.folder / "training.json", json.dumps(facts, indent=1) + "\n")
        self.tracker.results("dev", dev)
        where = "inner folds of train and dev" if _needs_no_dev(self.job.plan) else "dev"
        show_metrics(f"On {where}, where the calibration was fitted", {"dev": dev.metrics})

    def _report_folds(self, run: Run) -> None:
        self._measure(run, "folds")
        publish(run, self.job.folder)

    def _report_test(self, run: Run, chain: Chain, test: Corpus, divisions: Divisions) -> None:
        self._measure(run, "test")
        problems = [self.checks.problems.get(row_id, "") for row_id in test["id"]]
        folder = self.job.folder / _TEST_FOLDER if divisions.folds else self.job.folder
        publish(run, folder, attention=attention_examples(chain, test, problems))


def _without_scores(fit: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fit.items() if name != "held_out"}


def _tested_ids(divisions: Divisions) -> list[str]:
    """The rows that the folds test, in the corpus's order."""
    tested = {row_id for fold in divisions.folds for row_id in fold.split("test")["id"]}
    return [row_id for row_id in divisions.listed["id"] if row_id in tested]
