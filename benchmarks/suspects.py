"""How many wrong labels does suspects.tsv find? python benchmarks/suspects.py MANIFEST [OVERRIDE ...]

Gives 3% of the clips another language at random, cross-validates system=auto, and counts those clips among
the top 6% of the list. A manifest's own test stays out of the folds, and so out of the count.
"""

import argparse
import random
from pathlib import Path

from lid.cli.main import main as lid
from lid.corpora.manifest import read_corpus
from lid.corpora.tables import read_table, write_table

SWAPPED = 0.03
TOP = 0.06


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest", type=Path)
    parser.add_argument("overrides", nargs="*", help="for lid train")
    parser.add_argument("--output", type=Path, default=Path("runs/suspects"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    corpus = read_corpus(options.manifest)
    corpus = corpus.where(split != "test" for split in corpus["split"])
    draws = random.Random(options.seed)
    labels = list(corpus["language"])
    languages = sorted(set(labels))
    true_label = {}
    for row in draws.sample(range(len(corpus)), round(SWAPPED * len(corpus))):
        true_label[corpus["id"][row]] = labels[row]
        labels[row] = draws.choice([language for language in languages if language != labels[row]])
    columns = corpus.with_columns(language=labels).columns
    columns.pop("cluster", None)  # it would contradict the new labels
    manifest = options.output / "swapped.tsv"
    write_table(manifest, list(columns), zip(*columns.values()))

    defaults = ["system=auto", "data.folds=5", f"data.manifest={manifest}", f"output_dir={options.output}"]
    if lid(["train", *defaults, *options.overrides]):
        raise SystemExit("Training failed.")
    ranked = read_table(options.output / "suspects.tsv", {}, ["id", "proposed"]).columns
    top = list(zip(ranked["id"], ranked["proposed"]))[: int(TOP * len(ranked["id"]))]
    found = [proposed == true_label[name] for name, proposed in top if name in true_label]
    share = len(found) / len(true_label)
    print(f"The top {len(top)} of {len(ranked['id'])} hold {len(found)} of {len(true_label)} ({share:.1%}).")
    print(f"For {sum(found)} of them the true language is proposed.")


if __name__ == "__main__":
    main()
