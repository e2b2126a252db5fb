"""The table that ends a multirun."""

import json
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from lid.data.tables import write_table
from lid.support.console import show_table

_DEV_METRICS = ("accuracy", "cprimary")
_TEST_METRICS = ("accuracy", "cprimary", "min_cprimary", "eer")
_HEADER = (
    "job",
    "overrides",
    *(f"dev {name}" for name in _DEV_METRICS),
    *(f"test {name}" for name in _TEST_METRICS),
    "fit seconds",
)


class Summary(Callback):
    """Shows a row for each job that this sweep finished, and saves them as ``summary.tsv``."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self.folder = Path(config.hydra.sweep.dir)
        self.earlier = self._finished()

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        jobs = sorted((path.parent for path, _ in self._finished() - self.earlier), key=_job_number)
        if not jobs:
            return
        facts = [_read(job / "training.json") for job in jobs]
        shared = set.intersection(*(set(found["overrides"]) for found in facts))
        rows = [_row(job, found, shared) for job, found in zip(jobs, facts)]
        write_table(self.folder / "summary.tsv", _HEADER, rows)
        show_table(str(self.folder), _HEADER, rows)

    def _finished(self) -> set[tuple[Path, int]]:
        """With the time of writing, since the folder may hold the jobs of an earlier sweep."""
        return {(path, path.stat().st_mtime_ns) for path in self.folder.glob("*/training.json")}


def _row(job: Path, facts: dict[str, Any], shared: set[str]) -> list[object]:
    test = _read(job / "metrics.json")
    return [
        job.name,
        " ".join(override for override in facts["overrides"] if override not in shared),
        *(facts["dev"][name] for name in _DEV_METRICS),
        *(test.get(name, "") for name in _TEST_METRICS),
        round(facts["fit_seconds"]),
    ]


def _job_number(job: Path) -> str:
    """A job's folder is ``NUMBER-SYSTEM``. Padded, the numbers sort as text."""
    return job.name.partition("-")[0].zfill(9)


def _read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
