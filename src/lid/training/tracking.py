"""Curves and final figures, through Lightning's CSV, TensorBoard and W&B loggers."""

import os
import warnings
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger

from lid.evaluation.run import Run
from lid.pipeline.cache.entries import Cache
from lid.support.digest import digest
from lid.support.errors import LidError
from lid.training.modules import EARLIER, Record

_OF_ONE_START = ("output_dir", "overrides")  # keys that may differ when a run is started again


class Tracker:
    """One for a whole run, however many stages are fitted. Without ``settings`` it logs nothing.

    The same settings continue a W&B run that has not succeeded.
    """

    def __init__(
        self,
        settings: dict[str, Any] | None,
        folder: Path,
        name: str,
        group: str | None,
        config: dict,
        cache: Cache,
    ) -> None:
        self._cache = cache
        self._key = digest(
            "unfinished", {key: value for key, value in config.items() if key not in _OF_ONE_START}
        )
        unfinished = cache.recalled(self._key)
        self.logger = _logger(settings, folder, name, group, unfinished) if settings else None
        self._continues = bool(unfinished) and isinstance(self.logger, WandbLogger)
        if isinstance(self.logger, WandbLogger):
            cache.note(self._key, self.logger.experiment.id)
        if self.logger:
            with warnings.catch_warnings(action="ignore"):  # about a log folder that is used again
                self.logger.log_hyperparams(config)
                _ = getattr(self.logger, "experiment", None)  # opens the log now, before the long work

    def log(self, stage: str, record: Record) -> None:
        """One epoch of a stage, or a run of its steps."""
        figures = dict(record)
        if not self.logger or (figures.pop(EARLIER, 0) and self._continues):
            return
        prefix, place = (
            (stage, record["epoch"]) if "epoch" in record else (f"{stage}/by_step", figures.pop("step"))
        )
        self.logger.log_metrics({f"{prefix}/{name}": value for name, value in figures.items()}, int(place))
        self.logger.save()

    def kept(self, stage: str, record: Record) -> None:
        """Make the summary of a stage give the epoch that was kept, and not the last."""
        if isinstance(self.logger, WandbLogger):
            self.logger.experiment.summary.update(
                {f"{stage}/{name}": value for name, value in record.items()}
            )
        elif isinstance(self.logger, TensorBoardLogger):
            # TensorBoard sums a curve up by its last point, so the kept figures need names of their own.
            figures = {f"kept/{stage}/{name}": value for name, value in record.items()}
            self.logger.log_metrics(figures, int(record["epoch"]))

    def results(self, split: str, run: Run) -> None:
        """Log a measured run's figures, and for W&B its tables."""
        if self.logger:
            figures = {name: value for name, value in run.metrics.items() if isinstance(value, float)}
            self.logger.log_metrics({f"{split}/{name}": value for name, value in figures.items()}, 0)
        if isinstance(self.logger, WandbLogger):
            import wandb

            answered = run.trials.decisions >= 0
            chart = wandb.plot.confusion_matrix(
                y_true=run.trials.labels[answered].tolist(),
                preds=run.trials.decisions[answered].tolist(),
                class_names=run.targets.languages,
            )
            tables = {f"{split}/{name}": wandb.Table(*table) for name, table in _tables(run.metrics).items()}
            self.logger.experiment.log({f"{split}/confusion": chart, **tables})

    def close(self, succeeded: bool) -> None:
        """Finish the run's logs."""
        if self.logger:
            self.logger.finalize("success" if succeeded else "failed")
        if isinstance(self.logger, WandbLogger):
            if succeeded:
                self._cache.note(self._key, None)
            # Left open, the next job of a multirun would write into this run.
            self.logger.experiment.finish(exit_code=int(not succeeded))


def _tables(metrics: dict[str, Any]) -> dict[str, tuple[list[Any], list[list[Any]]]]:
    """Each table's header and rows."""
    languages = metrics["confusion"]["languages"]
    counts = [[name, *row] for name, row in zip(languages, metrics["confusion"]["counts"])]
    tables = {"confusion_matrix": (["true language", *languages], counts)}
    by_duration = {"whole": metrics} | {
        name: metrics["conditions"][name] for name in metrics["matched_durations"]
    }
    figures = ["trials", "accuracy", "cprimary"]
    for name, groups in {"language": metrics["by_language"], "duration": by_duration}.items():
        rows = [[group, *map(found.get, figures)] for group, found in groups.items()]
        tables[f"by_{name}"] = ([name, *figures], rows)
    return tables


def _logger(
    settings: dict[str, Any], folder: Path, name: str, group: str | None, run_id: str | None
) -> Logger | None:
    if settings["name"] == "csv":
        return CSVLogger(folder, name="logs", version="")
    if settings["name"] == "tensorboard":
        try:
            return TensorBoardLogger(folder, name="logs", version="", default_hp_metric=False)
        except ModuleNotFoundError as error:
            raise LidError("logger=tensorboard needs TensorBoard: pip install tensorboard") from error
    import wandb

    # 'wandb offline' and 'wandb disabled' write a file of settings, which only W&B knows how to find.
    mode = os.environ.get("WANDB_MODE") or wandb.setup().settings.mode
    if mode == "disabled":
        return None
    offline = settings["offline"] or mode in ("offline", "dryrun")
    remedy = "Run 'wandb login' or set WANDB_API_KEY, or pass logger.offline=true."
    if not offline and not _has_wandb_key():
        raise LidError(f"logger=wandb, but you are not logged in. {remedy}")
    logger = WandbLogger(
        name=name,
        id=run_id,
        save_dir=folder,
        mode="offline" if offline else mode,
        project=settings["project"],
        entity=settings["entity"],
        group=settings["group"] or group,
    )
    try:
        _ = logger.experiment
    except wandb.Error as error:
        raise LidError(f"W&B cannot be reached ({str(error).splitlines()[0]}). {remedy}") from error
    return logger


def _has_wandb_key() -> bool:
    """Asked beforehand, since starting a run would wait at a prompt."""
    import wandb

    try:
        return bool(wandb.login(prompt=False, verify=False))
    except wandb.Error:
        return False
