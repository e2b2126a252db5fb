"""Train two systems on one corpus, choose between them on dev, and report both on test.

    python examples/compare.py corpus.tsv --systems i-gaussian x-post

With no corpus it uses the synthetic demo, whose figures say nothing about real speech.
"""

import argparse
from pathlib import Path

import lid


def main() -> None:
    parser = argparse.ArgumentParser(description="Train and compare two systems.")
    parser.add_argument("corpus", nargs="?", help="a manifest or a corpus folder")
    parser.add_argument("--systems", nargs=2, default=["i-gaussian", "i-lda-svm"], metavar="NAME")
    parser.add_argument("--output", type=Path, default=Path("runs/compare"), metavar="FOLDER")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="overrides for both")
    options = parser.parse_args()

    # Stages that the two share, such as the UBM and the i-vector extractor, are fitted once.
    runs = {
        system: lid.train(options.corpus, system, output_dir=options.output / system, overrides=options.set)
        for system in options.systems
    }

    for system, run in runs.items():
        dev_cost = run.dev_metrics["cprimary"]
        test_cost = run.metrics["cprimary"]
        print(f"{system}: Cprimary {dev_cost:.3f} on dev, {test_cost:.3f} on test")
    print("Chosen on dev:", min(runs, key=lambda system: runs[system].dev_metrics["cprimary"]))
    print("To test whether they differ: lid compare", *(run.folder for run in runs.values()))


if __name__ == "__main__":
    main()
