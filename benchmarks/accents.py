"""Compare systems on the same five folds: python benchmarks/accents.py MANIFEST [--only NAME ...]

Each system is trained into its own folder under --runs, unless that folder holds a finished run. The table
has every finished run that it finds there.
"""

import argparse
import time
from pathlib import Path

from omegaconf import OmegaConf
from pages import publish, table

from lid.cli.main import main as lid
from lid.evaluation.report import formatted
from lid.evaluation.run import Run
from lid.support.errors import LidError

FOLDS = 5
BASELINE = "encoder-probe"
# Systems on one encoder are given the same settings of it, so that it runs once for them all.
INT8 = "frontend.precision=int8 frontend.features.statistics=true"
SMALL = f"{INT8} frontend.features.frames=false"
BASE = f"frontend=whisper frontend.model=openai/whisper-base {INT8} frontend.features.frames=true"
ONE_LAYER = "system.search={max_layers:1,max_members:1,decoder:false,back_ends:[lda]}"
SYSTEMS = {
    BASELINE: f"system=encoder-probe {SMALL}",
    "auto": f"system=auto {SMALL}",
    "layer-probe": f"system=auto {SMALL} {ONE_LAYER}",
    "encoder-probe-base": f"system=encoder-probe {BASE}",
    "auto-base": f"system=auto {BASE}",
    "layer-probe-base": f"system=auto {BASE} {ONE_LAYER}",
    "finetune": "system=finetune frontend.model=openai/whisper-base",
    "wav2vec2-probe": "system=encoder-probe frontend=hub frontend.model=facebook/wav2vec2-base-960h",
    "ecapa": "system=ecapa",
    "i-gaussian": "system=i-gaussian",
    "i-gaussian-base": f"system=i-gaussian {BASE}",
    "i-lda-dnn": f"system=i-lda-dnn {BASE}",
    "x-post": f"system=x-post {BASE}",
    "x-blstm": f"system=x-blstm {BASE}",
    "hgru": f"system=hgru {BASE}",
}
METRICS = ("accuracy", "balanced_accuracy", "cprimary", "min_cprimary")


def is_finished(folder: Path) -> bool:
    return (folder / "metrics.json").exists()


def train(name: str, manifest: Path, folder: Path) -> None:
    began = time.process_time()
    corpus = [f"data.manifest={manifest}", f"data.folds={FOLDS}"]
    if lid(["train", *SYSTEMS[name].split(), *corpus, f"output_dir={folder}"]):
        raise SystemExit(f"{name} failed.")
    print(f"{name}: {time.process_time() - began:.0f} s of CPU, beyond what the cache held")


def fold_of_clip(run: Run) -> dict[str, str]:
    return dict(zip(run.key["segmentid"], run.key.get("fold", ())))


def features(folder: Path) -> str:
    """The front end that a run really had, which for one made by hand may not be that of ``SYSTEMS``."""
    frontend = OmegaConf.load(folder / "config.yaml").frontend
    if "model" not in frontend:
        return f"`{frontend['name']}`"
    return f"`{Path(frontend['model']).name}`" + (", int8" if frontend.get("precision") == "int8" else "")


def row(name: str, folder: Path, baseline: Run) -> list[str]:
    run = Run.load(folder)
    if fold_of_clip(run) != fold_of_clip(baseline):
        raise SystemExit(f"{folder} has other clips or folds than {baseline.folder}. Remove it.")
    cells = [f"`{name}`", features(folder), *(formatted(run.metrics[metric], metric) for metric in METRICS)]
    if name == BASELINE:
        return [*cells, "", ""]
    differences = run.difference_from(baseline)
    for metric in ("accuracy", "cprimary"):
        found = differences[metric]
        change, low, high = (formatted(v, metric, "+") for v in (found["difference"], *found["interval"]))
        cells.append(f"{change} ({low} to {high})")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest", type=Path)
    parser.add_argument("--runs", type=Path, default=Path("runs/accents"))
    parser.add_argument(
        "--only", nargs="*", choices=SYSTEMS, default=list(SYSTEMS), help="with no name, only make the table"
    )
    options = parser.parse_args()
    for name in dict.fromkeys([BASELINE, *options.only]):
        if not is_finished(options.runs / name):
            train(name, options.manifest, options.runs / name)
    finished = [name for name in SYSTEMS if is_finished(options.runs / name)]
    try:
        baseline = Run.load(options.runs / BASELINE)
        rows = [row(name, options.runs / name, baseline) for name in finished]
    except LidError as error:
        raise SystemExit(str(error)) from None
    header = ["Run", "Features", "Accuracy", "Balanced", "`cprimary`", "Its minimum"]
    header += [f"{metric} minus `{BASELINE}`'s" for metric in ("Accuracy", "`cprimary`")]
    text = table(header, rows)
    if missing := [f"`{name}`" for name in SYSTEMS if name not in finished]:
        text += f"\n\nNot run: {', '.join(missing)}."
    publish("results.md", "accents", text)


if __name__ == "__main__":
    main()
