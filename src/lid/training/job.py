"""One training job: fit a system, save it, and test it."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from omegaconf import OmegaConf
from pydantic import NonNegativeInt

from lid.audio.augment import Augmentation
from lid.core import checkpoint
from lid.core.stage import OUT_OF_SET
from lid.data.corpus import Corpus
from lid.data.splits import clusters_of, training_languages, with_splits
from lid.evaluation.publish import attention_examples, publish, show_metrics
from lid.pipeline import ranks
from lid.pipeline.cache import Cache
from lid.pipeline.corpora import checked_rows, for_training, open_corpus
from lid.pipeline.extraction import Extractor
from lid.pipeline.hardware import Hardware
from lid.pipeline.material import Material, clip_marks, show_summary
from lid.pipeline.plan import Plan
from lid.pipeline.scoring import Conditions, Scorer
from lid.pipeline.settings import Common
from lid.support.console import say
from lid.support.errors import LidError
from lid.support.files import require_writable, write_text
from lid.training.preflight import preflight
from lid.training.runner import Runner
from lid.training.tracking import Tracker

_BABBLE_RECORDINGS = 200
_STALE_RESULTS = ("metrics.json", "scores.tsv", "key.tsv", "report.html", "training.json")
_DESCRIBED = ("system", "frontend", "speech", "phones", "calibration", "open_set", "augment", "seed")


class Settings(Common):
    seed: int
    test: bool
    metric: Literal["cprimary", "min_cprimary", "cavg", "eer", "cross_entropy", "accuracy"]
    resamples: NonNegativeInt
    augment: Augmentation
    conditions: Conditions


@dataclass(frozen=True)
class Job:
    settings: Settings
    plan: Plan
    config: dict[str, Any]
    folder: Path
    label: str
    group: str | None


def train(hardware: Hardware, job: Job) -> float:
    require_writable(job.folder)
    extractor = Extractor(Cache(job.settings.cache_dir), hardware.device)
    corpus = _planned_corpus(job, extractor.cache)
    with ranks.together():
        tracker = Tracker(
            job.config["logger"] if ranks.rank() == 0 else None, job.folder, job.label, job.group, job.config
        )
    succeeded = False
    try:
        result = _fit_and_test(job, corpus, extractor, hardware, tracker)
        succeeded = True
        return result
    finally:
        tracker.close(succeeded)


def _classes(job: Job, corpus: Corpus) -> tuple[str, ...]:
    open_set = "open_set" in job.plan.order()
    classes = training_languages(
        corpus, open_set or OUT_OF_SET in corpus["language"], "calibration" in job.plan.order()
    )
    if open_set and OUT_OF_SET in classes:
        raise LidError(
            "open_set=threshold is for corpora with no 'oos' training clips. Use one or the other."
        )
    return classes


def _planned_corpus(job: Job, cache: Cache) -> Corpus:
    """Every check that needs no audio."""
    settings, data = job.settings, job.settings.data
    corpus = for_training(
        with_splits(open_corpus(data, cache), data.split_seed, data.dev_fraction, data.test_fraction), data
    )
    clusters_of(corpus)
    preflight(job.plan, corpus, _classes(job, corpus), settings.augment.copies > 0)
    settings.augment.model_copy(update={"voices": tuple(corpus["path"][:1])}).check()
    settings.conditions.noises()
    return corpus if settings.test else corpus.where(split != "test" for split in corpus["split"])


def _fit_and_test(
    job: Job, corpus: Corpus, extractor: Extractor, hardware: Hardware, tracker: Tracker
) -> float:
    settings, began = job.settings, time.monotonic()
    fate = "are skipped (in test, they get no answer)"
    corpus, problems = checked_rows(corpus, extractor, job.folder, settings.data.max_unusable, fate)
    usable = corpus.where(not problem or split == "test" for problem, split in zip(problems, corpus["split"]))
    show_summary(usable)
    splits = {name: usable.split(name) for name in ("train", "dev")}
    voices = splits["train"]["path"][:: len(splits["train"]) // _BABBLE_RECORDINGS + 1]
    augmentation = Augmentation.model_validate(settings.augment.model_dump() | {"voices": voices})
    material = Material(splits, _classes(job, usable), clusters_of(usable), augmentation, extractor)
    runner = Runner(material, extractor, hardware, settings.seed, tracker.epoch)
    chain = runner.fit(job.plan)
    chain.about |= {
        "name": job.plan.name,
        "config": {group: job.config[group] for group in _DESCRIBED},
        "fitted_on": " ".join(
            sorted({*clip_marks(splits["train"]), *chain.about.get("fitted_on", "").split()})
        ),
    }

    def save() -> None:
        checkpoint.save(chain, job.folder / "model.ckpt")
        for name in _STALE_RESULTS:  # they describe the model that has just been replaced
            (job.folder / name).unlink(missing_ok=True)
        write_text(job.folder / "config.yaml", OmegaConf.to_yaml(job.config))
        say(f"Saved {job.folder / 'model.ckpt'}")

    ranks.on_first(save)
    scorer = Scorer(chain, extractor)
    dev = scorer.run(job.plan.name, splits["dev"], Conditions(), material.clusters)
    dev.measure(resamples=0)
    facts = {
        "format_version": 1,
        "overrides": job.config["overrides"],
        "fit_seconds": sum(fit["seconds"] for fit in runner.fits.values()),
        "run_seconds": time.monotonic() - began,
        "dev": {name: value for name, value in dev.metrics.items() if isinstance(value, int | float)},
        "stages": list(runner.fits.values()),
    }
    ranks.on_first(lambda: write_text(job.folder / "training.json", json.dumps(facts, indent=1) + "\n"))
    tracker.results("dev", dev)
    show_metrics("On dev, where the calibration was fitted", {"dev": dev.metrics})
    if len(test := corpus.split("test")):
        run = scorer.run(job.plan.name, test, settings.conditions, material.clusters)

        def report() -> None:
            run.measure(settings.resamples)
            tracker.results("test", run)
            unusable = [problem for problem, split in zip(problems, corpus["split"]) if split == "test"]
            publish(run, job.folder, attention=attention_examples(chain, test, unusable))

        ranks.on_first(report)
    return dev.metrics[settings.metric]
