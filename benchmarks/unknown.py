"""Whether languages that a ready model has never met get no name. It wants a GPU.

    python benchmarks/unknown.py world.tsv 'data.also=[learners.tsv,unknown.tsv]' augment.noise_dir=noise

Each group of the languages that Whisper lacks is left out of the whole recipe in turn, and then identified.
The groups are dealt from a list that has relatives side by side, so a language's relatives stay in.
"""

import argparse
from pathlib import Path

import numpy as np
from pages import table
from systems_table import Records

import lid
from lid.cli.main import main
from lid.corpora.corpus import Corpus
from lid.corpora.manifest import read_corpus
from lid.recognise.recogniser import Recogniser

AFRICAN = ["lg", "rw", "kam", "ny", "umb", "xh", "zu", "nso", "ig", "ff", "wo", "luo", "om", "kab"]
OTHERS = [
    "ckb",
    "ky",
    "sah",
    "cv",
    "ast",
    "kea",
    "rm",
    "ia",
    "eo",
    "fy",
    "hsb",
    "ga",
    "or",
    "dv",
    "cnh",
    "ceb",
    "yue",
]
GROUPS = 3
CLIPS = 30  # of each language
THRESHOLD = 0.45
RECIPES = {"default": "ready", "large": "ready-large"}


def first_clips(corpus: Corpus, languages: list[str]) -> Corpus:
    names = np.array(corpus["language"])
    return corpus.take([row for name in languages for row in np.flatnonzero(names == name)[:CLIPS].tolist()])


def refusals(model: Recogniser, corpus: Corpus) -> dict[str, dict[str, float]]:
    """For each rule and language, the share of clips that get no language."""
    results = list(model.identify_many(corpus.sources()))
    refused = {
        "lid": np.array([result.language is None for result in results]),
        "threshold": np.array(
            [max(result.probabilities.values(), default=0) < THRESHOLD for result in results]
        ),
    }
    names = np.array(corpus["language"])
    return {
        rule: {name: float(said[names == name].mean()) for name in sorted(set(corpus["language"]))}
        for rule, said in refused.items()
    }


def measure(name: str, group: int, options: argparse.Namespace) -> dict[str, dict[str, float]]:
    left_out, run = [*AFRICAN, *OTHERS][group::GROUPS], options.runs / f"{name}-{group}"
    data = [f"data.manifest={options.manifest}", f"data.held_out=[{','.join(left_out)}]"]
    if main(
        ["train", f"system={RECIPES[name]}", *data, "test=false", f"output_dir={run}", *options.overrides]
    ):
        raise SystemExit(f"{run} was not trained")
    corpus = read_corpus(options.manifest)
    unseen = corpus.where(split != "test" for split in corpus["split"])
    return refusals(lid.load(run / "model.ckpt"), first_clips(unseen, left_out))


def summary(records: dict[str, dict]) -> str:
    """Languages count equally."""
    rules = {"lid": "`{}`", "threshold": f"`{{}}`, refusing under {THRESHOLD:.0%} instead"}
    rows = []
    for name in RECIPES:
        groups = [records.get(f"{name}-{group}") for group in range(GROUPS)]
        for rule, title in rules.items() if all(groups) else ():
            shares = {language: share for group in groups for language, share in group[rule].items()}
            means = [np.mean([*map(shares.get, languages)]) for languages in (shares, AFRICAN, OTHERS)]
            rows.append([title.format(name), *(f"{mean:.0%}" for mean in means)])
    counts = f"All {len(AFRICAN + OTHERS)}", f"{len(AFRICAN)} of Africa", f"The other {len(OTHERS)}"
    return table(["Clips given no language", *counts], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("manifest", type=Path)
    parser.add_argument("overrides", nargs="*", help="for lid train")
    parser.add_argument("--models", nargs="*", choices=RECIPES, default=list(RECIPES))
    parser.add_argument("--groups", nargs="*", type=int, choices=range(GROUPS), default=range(GROUPS))
    parser.add_argument("--runs", type=Path, default=Path("runs/unknown"))
    options = parser.parse_intermixed_args()
    kept = Records("unknown")
    for name in options.models:
        for group in options.groups:
            kept.keep(f"{name}-{group}", measure(name, group, options))
    print(summary(kept.records))
