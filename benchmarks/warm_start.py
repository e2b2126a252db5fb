"""Warm starts beside a cold one, for docs/results.md: python benchmarks/warm_start.py WORLD LID14

The large corpora are two choices of the first manifest's languages. Its train must share no speaker with the
second's dev or test.
"""

import argparse
from pathlib import Path

from pages import publish
from systems_table import Bench, Row

from lid.corpora.manifest import read_corpus

CLIPS = 20  # of each language of the small corpus
NETWORK = "frontend=fbank"
UNCALIBRATED = "+system.outputs.scores=xvector"  # half of the large corpus's languages have no dev clips


def train_start(folder: Path, manifest: str, languages: set[str]) -> None:
    """The network on the large corpus, less those ``languages``."""
    name = folder.name
    overrides = f"{NETWORK} {UNCALIBRATED} test=false data.held_out=[{','.join(sorted(languages))}]"
    rows = {name: Row("x-post", "`fbank`", name, overrides)}
    Bench("warm-start", rows, [f"data.manifest={manifest}"], folder.parent).train(name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("large")
    parser.add_argument("small")
    parser.add_argument("--runs", type=Path, default=Path("runs/warm-start"))
    parser.add_argument("--only", nargs="*", metavar="NAME", help="by default, the rows with no result")
    options = parser.parse_args()
    large = read_corpus(options.large)
    without_dev = set(large["language"]) - set(large.split("dev")["language"])
    starts = {
        "related": (without_dev, "from 55 languages, these among them"),
        "unrelated": (set(read_corpus(options.small)["language"]), "from 102 other languages"),
    }
    rows = {"cold": Row("x-post", "`fbank`", "cold", NETWORK, "cold")}
    folders = {name: options.runs / f"start-{name}" for name in starts}
    for name, (_, note) in starts.items():
        init = folders[name] / "model.ckpt"
        rows[name] = Row("x-post", "`fbank`", "cold", f"{NETWORK} init={init}", note)
    data = [f"data.manifest={options.small}", f"data.max_train_clips={CLIPS}"]
    bench = Bench("warm-start", rows, data, options.runs)
    for name in bench.wanted(options.only, list(rows)):
        if name in starts:
            train_start(folders[name], options.large, starts[name][0])
        bench.measure(name)
    publish("results.md", "warm start", bench.summary(list(rows)))
