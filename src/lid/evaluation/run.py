"""One system's scores on one test, with everything that is measured on them, and its folder on disk."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lid.corpora.tables import write_table
from lid.evaluation.bootstrap import intervals, paired_difference
from lid.evaluation.metrics import Trials, cavg_open_set
from lid.evaluation.score_files import Scores, read_key
from lid.support.console import warn
from lid.support.errors import LidError, some, suggest
from lid.support.files import write_text
from lid.support.languages import OUT_OF_SET

FORMAT_VERSION = 1
TRAINING = "training.json"
EVALUATION = "evaluation.json"  # of a job of ``lid evaluate -m``
STALE = "from-an-earlier-sweep"  # a file that marks a job which the latest sweep in its folder did not redo
DURATION = r"([\d.]+)s"  # the names of the conditions that are cuts
_MAX_GROUPS = 20  # a column with more values is broken down only on request
_NOT_GROUPS = {"segmentid", "language", "path", "text", "speaker", "split", "start", "end", "duration"}
_ADDED_FIGURES = {"balanced_accuracy", "matched_durations"}  # which the first release did not store
_GROUP_METRICS = ("accuracy", "cprimary", "min_cprimary", "cavg", "eer")


@dataclass
class Run:
    """``key`` holds the columns of the key, in the order of ``scores``. A condition may have fewer rows."""

    name: str
    scores: Scores
    key: dict[str, list[str]]
    clusters: dict[str, str] = field(default_factory=dict)
    conditions: dict[str, Scores] = field(default_factory=dict)
    pair_ratios: np.ndarray | None = None
    metrics: dict[str, Any] = field(default_factory=dict)
    folder: Path | None = None  # where it was loaded from
    overrides: list[str] | None = None  # of the job that made it, where they were recorded
    stages: list[dict[str, Any]] = field(default_factory=list)  # what was fitted, as in training.json

    @cached_property
    def targets(self) -> Scores:
        """The scores without ``oos``."""
        columns = [at for at, name in enumerate(self.scores.languages) if name != OUT_OF_SET]
        return Scores(
            self.scores.ids, [self.scores.languages[at] for at in columns], self.scores.values[:, columns]
        )

    @cached_property
    def labels(self) -> np.ndarray:
        """(segments,): the column of ``targets`` that is true, or -1 for a language out of set."""
        return self.targets.labels(self.key["language"])

    @cached_property
    def trials(self) -> Trials:
        """The closed-set trials."""
        known = self.labels >= 0
        if not known.any() or len(self.targets.languages) < 2:
            raise LidError(
                f"The key's languages ({some(sorted(set(self.key['language'])))}) are not among those scored "
                f"({some(self.targets.languages)}). Use the same labels in both, and at least two."
            )
        return Trials(self.targets.values[known], self.labels[known])

    def column(self, name: str) -> list[str]:
        """For the closed-set trials."""
        return [
            cell
            for cell, label in zip(self.key.get(name) or [""] * len(self.labels), self.labels)
            if label >= 0
        ]

    @property
    def speakers(self) -> list[str]:
        """The unit that is resampled, by trial: the speaker, or else the segment itself."""
        return [
            f"s{speaker}" if speaker else f"i{name}"
            for speaker, name in zip(self.column("speaker"), self.column("segmentid"))
        ]

    @property
    def language_clusters(self) -> list[str]:
        """For each column of ``targets``, its cluster or an empty string."""
        folded = {language.casefold(): cluster for language, cluster in self.clusters.items()}
        return [folded.get(language.casefold(), "") for language in self.targets.languages]

    def under(self, condition: str | None) -> Run:
        """The run in one of its conditions; None is the plain audio."""
        if condition is None:
            return self
        return self._of(self.conditions[condition])

    def aligned_to(self, base: Run) -> Run:
        """With the rows and columns of ``base``, which must be the same sets."""
        return Run(self.name, self.scores.like(base.scores), base.key)

    def _of(self, scores: Scores) -> Run:
        """Other scores for some of the segments."""
        position = {name: at for at, name in enumerate(self.scores.ids)}
        key = {name: [cells[position[segment]] for segment in scores.ids] for name, cells in self.key.items()}
        return Run(self.name, scores, key, self.clusters)

    def measure(self, resamples: int = 1000, by: Sequence[str] = ()) -> None:
        """Fill ``metrics``. ``by`` are columns of the key to break them down by, besides the obvious ones."""
        check_breakdown(by, self.key)
        trials = self.trials
        languages = self.targets.languages
        metrics = {"format_version": FORMAT_VERSION, "name": self.name} | self._summary(resamples)
        ratios = None if self.pair_ratios is None else self.pair_ratios[self.labels >= 0]
        metrics |= trials.pair_costs(ratios)
        if (within := trials.cavg_within_clusters(self.language_clusters)) is not None:
            metrics["cavg_within_clusters"] = within
        groups = {name: self._by(name) for name in dict.fromkeys([*self._obvious_breakdowns(), *by])}
        if sources := groups.get("data_source") or groups.get("source"):
            costs = [source["cprimary"] for source in sources.values()]
            metrics["cprimary_equalized_by_data_source"] = float(np.mean(costs))
        if durations := groups.get("speech_duration"):
            metrics["cprimary_by_duration"] = {name: group["cprimary"] for name, group in durations.items()}
        conditions = {name: self.under(name) for name in self.conditions}
        metrics["conditions"] = {
            name: run._summary(resamples) for name, run in conditions.items() if (run.labels >= 0).any()
        }
        cuts = [
            name
            for name, run in conditions.items()
            if re.fullmatch(DURATION, name) and (run.labels >= 0).any()
        ]
        metrics["matched_durations"] = {
            name: self._beside_whole(conditions[name], resamples) for name in cuts
        }
        metrics["by"] = groups
        metrics["by_language"] = {languages[column]: found for column, found in trials.by_language().items()}
        metrics["confusion"] = {"languages": languages, "counts": trials.confusion().tolist()}
        metrics["clusters"] = self.clusters
        self.metrics = self.metrics | metrics

    def _beside_whole(self, cut: Run, resamples: int) -> dict[str, Any]:
        """The same clips when they are ``whole``, and what the cut changes."""
        whole = self._of(self.scores.rows(cut.scores.ids, "the cuts"))
        change = paired_difference(whole.trials, cut.trials, whole.speakers, resamples) if resamples else {}
        return {"whole": whole._summary(resamples), "cut_minus_whole": change}

    def _obvious_breakdowns(self) -> list[str]:
        """The key's columns that have few values, and those that NIST reports by."""
        most_values = min(_MAX_GROUPS, len(self.scores.ids) / 2)
        few = [name for name, cells in self.key.items() if 1 < len(set(cells)) <= most_values]
        nist = [name for name in ("data_source", "speech_duration") if name in self.key]
        return [name for name in few if name not in _NOT_GROUPS] + nist

    def _summary(self, resamples: int) -> dict[str, Any]:
        summary: dict[str, Any] = {"trials": len(self.trials.labels), **self.trials.metrics()}
        if (self.labels < 0).any():
            names = self.scores.languages
            out_of_set = self.scores.values[:, names.index(OUT_OF_SET)] if OUT_OF_SET in names else None
            summary["out_of_set_trials"] = int((self.labels < 0).sum())
            summary["cavg_open_set"] = cavg_open_set(self.targets.values, out_of_set, self.labels)
        return summary | {"intervals": intervals(self.trials, self.speakers, resamples)}

    def _by(self, name: str) -> dict[str, dict[str, Any]]:
        cells = np.array(self.column(name))
        groups = {}
        # Numbers come first, in their own order.
        for value in sorted(set(cells.tolist()), key=lambda text: (not text.isdecimal(), text.zfill(20))):
            members = cells == value
            found = self.trials.metrics(members)
            groups[value] = {"trials": int(members.sum())} | {
                metric: found[metric] for metric in _GROUP_METRICS
            }
        return groups

    def difference_from(
        self, base: Run, resamples: int = 1000, condition: str | None = None
    ) -> dict[str, dict]:
        """This run minus ``base``, paired by trial."""
        base = base.under(condition)
        aligned = self.under(condition).aligned_to(base)
        return paired_difference(base.trials, aligned.trials, base.speakers, resamples)

    def save(self, folder: Path) -> None:
        """Write the scores, the key and the metrics."""
        self.scores.write(folder / "scores.tsv")
        header = ["language_code" if name == "language" else name for name in self.key]
        write_table(folder / "key.tsv", header, zip(*self.key.values()))
        for name, scores in self.conditions.items():
            scores.write(folder / "conditions" / f"{name}.tsv")
        write_text(
            folder / "metrics.json",
            json.dumps(self.metrics, indent=1, ensure_ascii=False, allow_nan=False) + "\n",
        )

    @classmethod
    def load(cls, folder: str | Path) -> Run:
        """Read what ``save`` wrote."""
        folder = Path(folder).expanduser()
        try:
            metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
            version = metrics["format_version"]
            if "language_error_rate" in metrics:
                raise LidError(f"{folder} measures timelines, and only runs of scores can be compared.")
            conditions = metrics["conditions"]
            clusters = metrics["clusters"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise LidError(
                f"{folder}: no readable metrics.json. Name a folder that train or evaluate wrote."
            ) from error
        if version != FORMAT_VERSION:
            raise LidError(f"{folder}: results of format {version} need a newer lid. Upgrade it.")
        key = read_key(folder / "key.tsv")
        scores = Scores.read(folder / "scores.tsv").rows(key.columns["segmentid"], str(key.path))
        stored = {name: Scores.read(folder / "conditions" / f"{name}.tsv") for name in conditions}
        run = cls(str(metrics["name"]), scores, key.columns, clusters, stored, metrics=metrics, folder=folder)
        if not metrics.keys() >= _ADDED_FIGURES:
            run.measure(resamples=0)
            run.metrics = _filled(metrics, run.metrics)
        for path in (folder / TRAINING, folder / EVALUATION):
            try:
                facts = json.loads(path.read_text(encoding="utf-8"))
                run.overrides = [*map(str, facts["overrides"])]
                run.stages = facts.get("stages", [])
            except FileNotFoundError:
                pass
            except (OSError, ValueError, KeyError, TypeError):
                warn(f"{path} is damaged, so the run's seed and curves are left out.")
        return run


def _filled(stored: Any, measured: Any) -> Any:
    """The ``stored`` figures, and at every depth those that only ``measured`` has."""
    if not (isinstance(stored, dict) and isinstance(measured, dict)):
        return stored
    return measured | {name: _filled(value, measured.get(name)) for name, value in stored.items()}


def run_folders(folder: Path) -> list[Path]:
    """The folder itself if it is a run's, or else the runs within it, in the order of a sweep's jobs."""
    if (folder / "metrics.json").exists():
        return [folder]
    runs = {path.parent for depth in ("*", "*/*") for path in folder.glob(f"{depth}/metrics.json")}
    stale = {marker.parent for marker in folder.glob(f"*/{STALE}")}
    if stale:
        names = some([path.name for path in in_job_order(stale)])
        warn(f"{folder}: left out {names}, which are from an earlier sweep. Name them to include them.")
    runs = {run for run in runs if not stale & {run, run.parent}}
    if untested := {path.parent for path in folder.glob(f"*/{TRAINING}")} - runs - stale:
        warn(
            f"{folder}: left out {some([path.name for path in in_job_order(untested)])}, which have no test."
        )
    return in_job_order(path for path in runs if path.parent not in runs) or [folder]


def in_job_order(folders: Iterable[Path]) -> list[Path]:
    """With numbers in their own order: 2 before 10."""
    return sorted(folders, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(9), str(path)))


def check_breakdown(by: Sequence[str], columns: dict[str, list[str]]) -> None:
    """Refuse a name in ``by`` that is not among ``columns``."""
    for name in by:
        if name not in columns:
            raise LidError(f"There is no column '{name}' to break results down by. {suggest(name, columns)}")
