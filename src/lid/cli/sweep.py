"""The table that ends a multirun."""

import json
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from lid.data.tables import write_table
from lid.support.console import show_table

_METRICS = ("accuracy", "cprimary", "min_cprimary", "eer")


class Summary(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self.folder = Path(config.hydra.sweep.dir)
        self.earlier = self._finished()

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        jobs = [path for path, _ in self._finished() - self.earlier]
        jobs.sort(key=lambda path: path.parent.name.partition("-")[0].zfill(9))
        facts = [json.loads(path.read_text()) for path in jobs]
        if not facts:
            return
        shared = set.intersection(*(set(found["overrides"]) for found in facts))
        rows = []
        for path, found in zip(jobs, facts):
            tested = path.with_name("metrics.json")
            test = json.loads(tested.read_text(encoding="utf-8")) if tested.exists() else {}
            own = " ".join(override for override in found["overrides"] if override not in shared)
            figures = [
                found["dev"]["accuracy"],
                found["dev"]["cprimary"],
                *(test.get(name, "") for name in _METRICS),
            ]
            rows.append([path.parent.name, own, *figures, round(found["fit_seconds"])])
        header = [
            "job",
            "overrides",
            "dev accuracy",
            "dev cprimary",
            *(f"test {name}" for name in _METRICS),
            "fit seconds",
        ]
        write_table(self.folder / "summary.tsv", header, rows)
        show_table(str(self.folder), header, rows)

    def _finished(self) -> set[tuple[Path, int]]:
        return {(path, path.stat().st_mtime_ns) for path in self.folder.glob("*/training.json")}
