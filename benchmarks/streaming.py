"""Networks trained from the audio beside stored features, and packs beside loose files.

python benchmarks/streaming.py lid14.tsv

It writes its tables into docs/results.md. Each row has a cache of its own, so that its size can be told.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from packing import pack
from pages import megabytes, publish, table
from systems_table import Bench, Row, change, parser_for

import lid
from lid.corpora.manifest import read_corpus
from lid.evaluation.report import formatted
from lid.evaluation.run import Run

WAYS = {
    "stored": ("stored", "data.stream=false"),
    "streamed": ("streamed", "data.stream=true"),
    "copies": ("stored, two distorted copies", "data.stream=false augment=synthetic"),
    "fresh": ("streamed, fresh distortions", "data.stream=true augment=synthetic"),
}
PACKS = "packs"


def rows_in(runs: Path) -> dict[str, Row]:
    return {
        name: Row(system, "`fbank`", f"{system}-stored", f"frontend=fbank {settings} cache_dir={cache}", note)
        for system in ("x-post", "ecapa")
        for way, (note, settings) in WAYS.items()
        for name in [f"{system}-{way}"]
        for cache in [runs / "caches" / name]
    }


def summary(bench: Bench) -> str:
    lines = [
        [
            row.title,
            *(formatted(record[metric], metric) for metric in ("accuracy", "cprimary")),
            change(record["minus_baseline"], "accuracy") if "minus_baseline" in record else "baseline",
            f"{record['cache_mb']:,.0f} MB",
        ]
        for name, row in bench.rows.items()
        if (record := bench.records.get(name))
    ]
    return table(["System", "Accuracy", "`cprimary`", "Accuracy minus the baseline's", "Cache"], lines)


def packs(manifest: Path) -> str:
    """``i-gaussian`` on the corpus in each form."""
    with TemporaryDirectory() as name:
        forms = {"Loose files": manifest} | {
            kind.title(): pack(read_corpus(manifest), Path(name, kind), kind) for kind in ("tar", "parquet")
        }
        runs = {}
        for title, corpus in forms.items():
            folder = Path(name, "runs", title)
            lid.train(corpus, system="i-gaussian", output_dir=folder, overrides=[f"cache_dir={folder}-cache"])
            runs[title] = Run.load(folder)
        loose = runs["Loose files"].targets.values
        lines = [
            [
                title,
                *(formatted(run.metrics[metric], metric) for metric in ("accuracy", "cprimary")),
                f"{np.abs(run.targets.values - loose).max():g}",
            ]
            for title, run in runs.items()
        ]
    return table(["lid14 as", "Accuracy", "`cprimary`", "Largest change of a score"], lines)


if __name__ == "__main__":
    options = parser_for([*rows_in(Path()), PACKS], __doc__, "runs/streaming").parse_args()
    bench = Bench("streaming", rows_in(options.runs), [f"data.manifest={options.manifest}"], options.runs)
    for name in bench.wanted(options.only, [*bench.rows, PACKS]):
        if name == PACKS:
            publish("results.md", PACKS, packs(options.manifest))
            continue
        bench.measure(name)
        bench.keep(name, bench.records[name] | {"cache_mb": megabytes(options.runs / "caches" / name)})
    publish("results.md", "streaming", summary(bench))
