"""From a composed config to a finished folder. The commands and the Python functions both end here."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from omegaconf import DictConfig

from lid.api.spawning import launch_with_stages
from lid.evaluation.run import EVALUATION, TRAINING
from lid.pipeline.config.building import build_plan
from lid.pipeline.config.composing import CONFIG_ERRORS, checked, config_error, plain
from lid.pipeline.config.unread_keys import refuse_unread
from lid.pipeline.jobs import evaluate as evaluation
from lid.pipeline.jobs import extract as extraction
from lid.pipeline.jobs.timelines import ANSWERS
from lid.support.errors import LidError
from lid.support.files import refuse_to_replace, require_writable, system_error, write_text

# What the commands write under fixed names, and a user may have called a manifest or a key.
_TABLES = ("scores.tsv", "key.tsv", "decisions.tsv", "suspects.tsv", "unusable.tsv", "warnings.tsv")


@dataclass(frozen=True)
class Request:
    """A composed config, with what it was composed from and where its results go.

    ``config_folders`` were searched for its YAML. ``scratch`` says that ``folder`` is removed
    once the caller has read the result, so that nothing is written or announced for people to read.
    """

    config: DictConfig
    overrides: list[str]
    folder: Path
    config_folders: Sequence[str] = ()
    sweeping: bool = False
    scratch: bool = False


def train(request: Request) -> float:
    """Fit, save and test a system. Returns the dev metric."""
    from lid.training import job  # imports Lightning, which evaluating and extracting can do without

    is_demo = request.config.data.manifest is None
    plan = build_plan(request.config, request.overrides, is_demo, request.config_folders)
    refuse_unread(
        "train", request.config, request.overrides, request.config_folders, sweeping=request.sweeping
    )
    values = plain(request.config)
    settings = checked(job.Settings, values)
    folder = request.folder
    refuse_to_replace(folder, _TABLES, [settings.data.manifest, *settings.data.also])
    label = folder.name if request.sweeping else plan.name
    group = folder.parent.name if request.sweeping else None
    described = values | {"overrides": request.overrides}
    return launch_with_stages(
        job.train, settings.trainer, job.Job(settings, plan, described, folder, label, group)
    )


def evaluate(request: Request) -> None:
    """Measure a checkpoint on a corpus, or a score file against its key."""
    refuse_unread("evaluate", request.config, request.overrides, request.config_folders)
    settings = checked(evaluation.Settings, plain(request.config))
    has_one_source = bool(settings.checkpoint) != bool(settings.scores)
    of_timelines = settings.measures_timelines
    if not has_one_source or (bool(settings.scores) != bool(settings.key) and not of_timelines):
        raise LidError("Give checkpoint=MODEL with data.manifest=CORPUS, or scores=FILE with key=FILE.")
    inputs = [settings.data.manifest, *settings.data.also, settings.scores, settings.key, settings.clusters]
    refuse_to_replace(request.folder, (*_TABLES, ANSWERS), inputs)
    _refuse_trained(request.folder)
    require_writable(request.folder)
    if not of_timelines:
        settings.refuse(("collar", "min_turn"), "is for timelines. Give a reference RTTM as key=.")
    if of_timelines:
        evaluation.from_timelines(settings, request.folder)
    elif settings.scores and settings.key:
        evaluation.from_files(settings.scores, settings.key, settings, request.folder, request.scratch)
    else:
        launch_with_stages(
            evaluation.from_checkpoint, settings.trainer, settings, request.folder, request.scratch
        )
    if request.sweeping:
        facts = {"format_version": 1, "overrides": request.overrides}
        write_text(request.folder / EVALUATION, json.dumps(facts, indent=1) + "\n")


def extract(request: Request) -> None:
    """Export one of a checkpoint's outputs for each row of a corpus."""
    refuse_unread("extract", request.config, request.overrides, request.config_folders)
    settings = checked(extraction.Settings, plain(request.config))
    if not settings.checkpoint:
        raise LidError("Give checkpoint=MODEL and data.manifest=CORPUS.")
    refuse_to_replace(request.folder, _TABLES, [settings.data.manifest, *settings.data.also])
    if settings.what == "scores":
        _refuse_trained(request.folder)
    require_writable(request.folder)
    launch_with_stages(extraction.export, settings.trainer, settings, request.folder, request.scratch)


def _refuse_trained(folder: Path) -> None:
    """Its results cannot be made again without its corpus, and with folds not without training."""
    is_test_of_folds = folder.name == "test" and (folder.parent / TRAINING).exists()
    if (folder / TRAINING).exists() or is_test_of_folds:
        raise LidError(
            f"{folder} holds a training's own results, which would be overwritten. "
            f"Choose another output_dir, such as {folder / 'evaluation'}."
        )


@contextmanager
def short_errors() -> Iterator[None]:
    """Turn the complaints of Hydra and of the file system into a ``LidError``."""
    try:
        yield
    except CONFIG_ERRORS as error:
        raise config_error(error) from error
    except BrokenPipeError:
        raise
    except OSError as error:
        raise system_error(error) from error
