"""The table that ends a multirun of ``lid train`` or ``lid evaluate``."""

import json
from pathlib import Path
from typing import Any

from hydra.core.utils import JobReturn, JobStatus
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from lid.corpora.tables import write_table
from lid.evaluation.run import EVALUATION, STALE, TRAINING, in_job_order
from lid.support.console import show_table
from lid.support.files import writing

_DEV_METRICS = ("accuracy", "cprimary")
_TEST_METRICS = ("accuracy", "cprimary", "min_cprimary", "eer")
_OUTCOMES = ("right", "wrong", "withheld")


class Summary(Callback):
    """Shows a row for each job that this sweep finished, and saves them as ``summary.tsv``."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self.folder = Path(config.hydra.sweep.dir)
        for job in self._finished():
            with writing(job):
                (job / STALE).touch()

    def on_job_end(self, config: DictConfig, job_return: JobReturn, **kwargs: Any) -> None:
        if job_return.status == JobStatus.COMPLETED and job_return.hydra_cfg:
            Path(job_return.hydra_cfg.hydra.runtime.output_dir, STALE).unlink(missing_ok=True)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        files = {job: path for job, path in self._finished().items() if not (job / STALE).exists()}
        if not files:
            return
        facts = {job: _read(files[job]) for job in in_job_order(files)}
        shared = set.intersection(*(set(found["overrides"]) for found in facts.values()))
        rows = [_row(job, found, shared) for job, found in facts.items()]
        cells = [[*row.values()] for row in rows]
        write_table(self.folder / "summary.tsv", [*rows[0]], cells)
        show_table(str(self.folder), [*rows[0]], cells)

    def _finished(self) -> dict[Path, Path]:
        """Each job's folder, with the file that records it."""
        return {
            path.parent: path for name in (TRAINING, EVALUATION) for path in self.folder.glob(f"*/{name}")
        }


def _row(job: Path, facts: dict[str, Any], shared: set[str]) -> dict[str, object]:
    test = _read(job / "metrics.json")
    own = [override.removeprefix("++") for override in facts["overrides"] if override not in shared]
    row: dict[str, object] = {"job": job.name, "overrides": " ".join(own)}
    tested = {f"test {name}": test.get(name, "") for name in _TEST_METRICS}
    if "dev" not in facts:
        return row | tested | {name: test.get("decision", {}).get(name, "") for name in _OUTCOMES}
    dev = {f"dev {name}": facts["dev"][name] for name in _DEV_METRICS}
    return row | dev | tested | {"fit seconds": round(facts["fit_seconds"])}


def _read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
