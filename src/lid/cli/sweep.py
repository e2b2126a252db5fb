"""The table that ends a multirun of ``lid train`` or ``lid evaluate``."""

import json
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from lid.data.tables import write_table
from lid.evaluation.run import EVALUATION, TRAINING, in_job_order
from lid.support.console import show_table

_DEV_METRICS = ("accuracy", "cprimary")
_TEST_METRICS = ("accuracy", "cprimary", "min_cprimary", "eer")
_OUTCOMES = ("right", "wrong", "withheld")


class Summary(Callback):
    """Shows a row for each job that this sweep finished, and saves them as ``summary.tsv``."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self.folder = Path(config.hydra.sweep.dir)
        self.earlier = self._finished()

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        files = {path.parent: path for path, _ in self._finished() - self.earlier}
        if not files:
            return
        facts = {job: _read(files[job]) for job in in_job_order(files)}
        shared = set.intersection(*(set(found["overrides"]) for found in facts.values()))
        rows = [_row(job, found, shared) for job, found in facts.items()]
        cells = [[*row.values()] for row in rows]
        write_table(self.folder / "summary.tsv", [*rows[0]], cells)
        show_table(str(self.folder), [*rows[0]], cells)

    def _finished(self) -> set[tuple[Path, int]]:
        """With the time of writing, since the folder may hold the jobs of an earlier sweep."""
        paths = [path for name in (TRAINING, EVALUATION) for path in self.folder.glob(f"*/{name}")]
        return {(path, path.stat().st_mtime_ns) for path in paths}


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
