"""Rebuild the tables of docs/results.md: python benchmarks/results.py MANIFEST [--only ...]"""

import argparse
import json
import re
from pathlib import Path

from pages import publish, table

from lid.cli.main import main as lid
from lid.evaluation.metrics import cavg_open_set
from lid.evaluation.report import formatted
from lid.evaluation.run import Run

GROUPS = {
    "cepstral": "i-gaussian i-lda-svm i-svm i-cosine i-logreg i-mmi i-joint gsv-svm",
    "neural": "x-post x-lda-svm x-blstm x-blstm-e2e i-blstm hgru i-dnn i-lda-dnn i-transfer-dnn "
    "i-segment-mean i-lstm rwbw rwbw,system.relevance.weighting=hard lstm dnn-attention",
    "phonetic": "pllr prsvm prsvm-parallel sngm senone-acoustic senone-phonotactic senone-joint",
    "frontends": " ".join(
        f"i-gaussian,frontend={name}"
        for name in ("plp-rasta-sdc", "plp2", "2d-ar", "whisper", "bottleneck", "pllr")
    ),
}
HELD_OUT = "[et,it,nl,tr]"  # from four different clusters


class Bench:
    """Each public method after ``evaluate`` rebuilds one table."""

    def __init__(self, manifest: str, folder: Path) -> None:
        self.manifest = manifest
        self.folder = folder
        self.done: dict[str, Path] = {}

    def call(self, *arguments: str) -> None:
        if lid([*arguments, f"data.manifest={self.manifest}"]):
            raise SystemExit(f"failed: {arguments}")

    def train(self, name: str, *extra: str) -> Path:
        """``name`` is a system and its overrides, joined by commas."""
        system, *overrides = name.split(",")
        label = re.sub(r"[\[\], ]", "", "_".join([system, *overrides, *extra]).replace("=", "-"))
        if label not in self.done:
            self.done[label] = self.folder / label
            self.call("train", f"system={system}", *overrides, *extra, f"output_dir={self.done[label]}")
        return self.done[label]

    def evaluate(self, name: str, *conditions: str) -> Run:
        folder = self.train(name)
        self.call(
            "evaluate",
            f"checkpoint={folder / 'model.ckpt'}",
            f"output_dir={folder / 'evaluated'}",
            *conditions,
        )
        return Run.load(folder / "evaluated")

    def systems(self, group: str) -> None:
        rows = []
        for name in GROUPS[group].split():
            metrics = Run.load(self.train(name)).metrics
            facts = json.loads((self.train(name) / "training.json").read_text())
            seconds = sum(stage["seconds"] for stage in facts["stages"] if stage["stage"] != "phones")
            label = name.split("frontend=")[-1].replace(",", " ")
            rows.append(
                [
                    f"`{label}`",
                    with_interval(metrics, "accuracy"),
                    *figures(metrics, "cprimary", "min_cprimary", "eer"),
                    f"{seconds:.0f} s",
                ]
            )
        first = "Front end" if group == "frontends" else "System"
        publish(
            "results.md",
            group,
            table([first, "Accuracy", "`cprimary`", "`min_cprimary`", "EER", "Fitting"], rows),
        )

    def fusion(self) -> None:
        rows = []
        for name in ("whisper-lid", "encoder-probe", "fusion"):
            metrics = self.evaluate(name, "conditions.durations=[1,3]").metrics
            for condition, found in {"whole": metrics, **metrics["conditions"]}.items():
                if name == "fusion" or condition in ("whole", "3s"):
                    cells = [
                        with_interval(found, "accuracy"),
                        with_interval(found, "cprimary"),
                        *figures(found, "min_cprimary", "eer"),
                    ]
                    rows.append([f"`{name}`", condition, found["trials"], *cells])
        publish(
            "results.md",
            "fusion",
            table(["System", "Cut", "Trials", "Accuracy", "`cprimary`", "`min_cprimary`", "EER"], rows),
        )

    def claims(self) -> None:
        runs = {
            name: self.evaluate(name, "conditions.durations=[1,3]") for name in ("fusion", "encoder-probe")
        }
        runs["fusion calibration=scale"] = self.evaluate(
            "fusion,calibration=scale", "conditions.durations=[1,3]"
        )
        pairs = [
            ("Calibration by duration", "fusion", "fusion calibration=scale", [None, "3s", "1s"]),
            ("Fusion", "fusion", "encoder-probe", [None, "3s"]),
        ]
        rows = []
        for claim, name, base, conditions in pairs:
            for condition in conditions:
                found = runs[name].difference_from(runs[base], condition=condition)
                cost = found["cprimary"]
                verdict = (
                    "not shown" if not cost["differs"] else "for" if cost["difference"] < 0 else "against"
                )
                changes = [change(found[metric], metric) for metric in ("accuracy", "cprimary")]
                rows.append(
                    [
                        claim,
                        f"`{name}` − `{base}`",
                        condition or "whole",
                        *changes,
                        verdict,
                    ]
                )
        publish(
            "results.md",
            "claims",
            table(["Claim", "Difference", "Audio", "Accuracy", "`cprimary`", "Verdict"], rows),
        )

    def open_set(self) -> None:
        run = Run.load(self.train("encoder-probe", f"data.held_out={HELD_OUT}", "open_set=threshold"))
        rows = [
            ["No out-of-set class", formatted(cavg_open_set(run.targets.values, None, run.labels))],
            ["`open_set=threshold`", formatted(run.metrics["cavg_open_set"])],
        ]
        publish("results.md", "open_set", table(["`encoder-probe`", "`cavg_open_set`"], rows))


def figures(metrics: dict, *names: str) -> list[str]:
    return [formatted(metrics[name], name) for name in names]


def with_interval(metrics: dict, name: str) -> str:
    return "{} ({} to {})".format(
        *(formatted(value, name) for value in (metrics[name], *metrics["intervals"][name]))
    )


def change(found: dict, name: str) -> str:
    return "{} ({} to {})".format(
        *(formatted(value, name, "+") for value in (found["difference"], *found["interval"]))
    )


if __name__ == "__main__":
    parts = [*GROUPS, "fusion", "claims", "open_set"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest")
    parser.add_argument("noise", nargs="?", help="unused: claims.py has the experiments with noise")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--output", type=Path, default=Path("runs/results"))
    options = parser.parse_args()
    bench = Bench(options.manifest, options.output)
    for part in options.only:
        if part in GROUPS:
            bench.systems(part)
        else:
            getattr(bench, part)()
