"""A warm start beside a cold one, for docs/results.md: python benchmarks/warm_start.py WORLD LID14

The large corpus is the first manifest without the second's languages, so the two share no clip and no class.
"""

import argparse
from pathlib import Path

from pages import publish
from systems_table import Bench, Row

from lid.data.manifest import read_corpus

CLIPS = 20  # of each language of the small corpus
NETWORK = "frontend=fbank"
UNCALIBRATED = "+system.outputs.scores=xvector"  # half of the large corpus's languages have no dev clips

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("large")
    parser.add_argument("small")
    parser.add_argument("--runs", type=Path, default=Path("runs/warm-start"))
    options = parser.parse_args()
    held_out = ",".join(sorted(set(read_corpus(options.small)["language"])))
    overrides = f"{NETWORK} {UNCALIBRATED} test=false data.held_out=[{held_out}]"
    large = {"large": Row("x-post", "`fbank`", "large", overrides)}
    start = Bench("warm-start", large, [f"data.manifest={options.large}"], options.runs).train("large")
    rows = {
        "cold": Row("x-post", "`fbank`", "cold", NETWORK, "cold start"),
        "warm": Row("x-post", "`fbank`", "cold", f"{NETWORK} init={start / 'model.ckpt'}", "warm start"),
    }
    data = [f"data.manifest={options.small}", f"data.max_train_clips={CLIPS}"]
    bench = Bench("warm-start", rows, data, options.runs)
    for name in rows:
        bench.measure(name)
    publish("results.md", "warm start", bench.summary(list(rows)))
