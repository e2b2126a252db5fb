"""Attention and relevance weighting against their controls, where a part of the speech is bad.

    python benchmarks/claims.py lid14.tsv noise/ [--size small] [--frontend mfcc-sdc] [--split dev]

The noise folder holds train/, for training and for dev, and test/. Run the command again to resume it.
Each seed's figures are kept as they come. With --publish they are kept in results/, so that processes and
machines can share the work by --seeds or --systems. A system enters the tables there and in docs/results.md
once it has all three seeds.
"""

import argparse
import json
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np
from claims_report import (
    Results,
    Weights,
    against_controls,
    draw,
    figures_by_condition,
    over_seeds,
    sections,
    trial_differences,
)
from pages import RESULTS, publish, write_results
from systems_table import Records

import lid
from lid.augment.effects import stretch
from lid.core import checkpoint
from lid.core.chain import Chain
from lid.corpora.corpus import Corpus
from lid.corpora.manifest import read_corpus
from lid.data.view import View
from lid.evaluation.run import Run
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.config.settings import TrainerSettings
from lid.pipeline.corpus.conditions import Conditions
from lid.pipeline.corpus.durations import durations, measured
from lid.pipeline.hardware import Hardware
from lid.pipeline.jobs.scoring import Scorer
from lid.support.devices import pick_device
from lid.support.digest import digest, seed_from
from lid.support.files import write_text

ATTENTIVE = ("i-blstm", "x-blstm", "hgru")
SYSTEMS = [
    "i-lda-svm",
    "x-lda-svm",
    *(f"{name}{control}" for name in ATTENTIVE for control in ("", " system.pooling=mean")),
    "rwbw",
    "rwbw system.relevance.weighting=even",
]
SEEDS = [0, 1, 2]
PICTURED_SECONDS = 10  # as in the paper's noisy tests
PICTURED_RATE = 8000
GRID = 1000  # places in a clip at which it is noisy or not


@dataclass(frozen=True)
class Size:
    """What a size changes of preset=claims, and which systems and conditions it has."""

    overrides: list[str]
    encoder: list[str]
    systems: list[str]
    snr_db: tuple[float, ...]
    long_seconds: int
    long_count: int


SIZES = {
    "full": Size(
        overrides=[],
        encoder=[],
        systems=[
            *SYSTEMS,
            *(f"{name} system.pooling=stats" for name in ATTENTIVE),
            *("lstm", "dnn-attention", "x-post", "x-blstm-e2e"),
        ],
        snr_db=(20, 15, 10, 5, 0, -5),
        long_seconds=1000,
        long_count=20,
    ),
    "small": Size(
        overrides=[
            "augment.copies=1",
            "data.max_train_seconds=8",
            "scale.neural_ivector={rank:50}",
            "scale.xvector={width:48,pooled:96,dim:48}",
            "scale.blstm={width:32,attention:32,dense:64}",
            "scale.hgru={widths:[32,48,32],attention:32,dense:64}",
            "scale.relevance_hidden=[96,96,96]",
            "scale.dnn_hidden=[128,128]",
            "scale.recipe.steps=300",
            "scale.segment_recipe.steps=200",
            "scale.vector_recipe.epochs=10",
        ],
        encoder=["frontend.model=openai/whisper-tiny", "frontend.precision=int8", "frontend.dim=40"],
        systems=SYSTEMS,
        snr_db=(5, -5),
        long_seconds=150,
        long_count=4,
    ),
}


@dataclass
class Experiment:
    """Trains and scores each system with each seed, once: what is finished is read from ``folder``."""

    manifest: Path
    noise: Path
    split: str
    overrides: list[str]
    conditions: Conditions
    folder: Path
    extractor: Extractor = field(
        default_factory=lambda: Extractor(Cache(None), Hardware.of(TrainerSettings(), pick_device("auto")))
    )

    @cached_property
    def corpus(self) -> Corpus:
        corpus, _ = measured(read_corpus(self.manifest).split(self.split), self.extractor, self.split)
        return corpus

    @cached_property
    def partly_noisy(self) -> list[View]:
        return [view for view in self.conditions.views(self.corpus) if view.name.startswith("partial")]

    def model(self, system: str, seed: int) -> Path:
        """The checkpoint of a system, which is a name and its own overrides."""
        name, *own = system.split()
        noise = f"augment.noise_dir={self.noise / 'train'}"
        overrides = ["preset=claims", "test=false", noise, *self.overrides, *own, f"seed={seed}"]
        key = digest(str(self.manifest), name, overrides)[:8]
        folder = self.folder / f"{'-'.join([name, *(o.rpartition('=')[2] for o in own)])}-{seed}-{key}"
        if not (folder / "training.json").exists():
            lid.train(self.manifest, name, output_dir=folder, overrides=overrides)
        return folder / "model.ckpt"

    def chain(self, system: str, seed: int) -> Chain:
        return checkpoint.load(self.model(system, seed)).to(self.extractor.hardware.device)

    def result(self, system: str, seed: int) -> tuple[Run, dict[str, float]]:
        """The scores in every condition, and the weight on the noisy part in each that has one."""
        conditions = self.conditions
        folder = self.model(system, seed).parent / f"{self.split}-{digest(conditions.model_dump())[:8]}"
        finished = folder / "weights.json"
        if not finished.exists():
            chain = self.chain(system, seed)
            run = Scorer(chain, self.extractor).run(system, self.corpus, conditions, chain.clusters)
            run.measure(resamples=0)
            run.save(folder)
            views = self.partly_noisy if "attention" in chain.roles else []
            ratios = {view.name: self.weight_on_noise(chain, view) for view in views}
            write_text(finished, json.dumps(ratios))
        return Run.load(folder), json.loads(finished.read_text())

    def record(self, system: str, seed: int) -> dict:
        """One seed's figures; for a control, also how its system differs from it on this machine."""
        run, weights = self.result(system, seed)
        name, _, control = system.partition(" ")
        differences = trial_differences(self.result(name, seed)[0], run) if control else {}
        record = {"figures": figures_by_condition(run), "weights": weights, "differences": differences}
        if system in ATTENTIVE:
            record["curves"] = self.curves(self.chain(system, seed))
        return record

    def weights(self, chain: Chain, view: View) -> dict[int, Weights]:
        """By row, for the clips of one piece: the weights, scaled so that even ones are 1."""
        store = self.extractor.store(chain, chain.roles["attention"], [view])
        rows = store.index["row"]
        found = {}
        for item in np.flatnonzero(np.bincount(rows)[rows] == 1):
            values, times = store.item(item)
            relative = values[:, 0] / values.mean() if values.any() else np.ones(len(values))
            found[int(rows[item])] = Weights(np.array(times), relative)
        return found

    def noisy_places(self, view: View, row: int) -> np.ndarray:
        """(GRID,): where in the clip the view's noise lies."""
        noise = view.distortion
        random = np.random.default_rng(seed_from(view.seed, view.corpus["id"][row]))
        return stretch(np.empty(GRID), noise.share, noise.start(random))

    def weight_on_noise(self, chain: Chain, view: View) -> float:
        """The mean weight of the noisy stretches, over that of the same stretches in the clean clips."""
        clean = self.weights(chain, View("test", self.corpus))
        seconds = durations(self.corpus)
        pairs = []
        for row, noisy in self.weights(chain, view).items():
            places = self.noisy_places(view, row)
            means = []
            for times, weights in (noisy, clean[row]):
                inside = places[np.minimum(times / seconds[row] * GRID, GRID - 1).astype(int)]
                if inside.any() and not inside.all():
                    means.append(weights[inside].mean())
            if len(means) == 2:
                pairs.append(means)
        under_noise, when_clean = np.mean(pairs, axis=0)
        return float(under_noise / when_clean)

    @cached_property
    def pictured_row(self) -> int:
        return int(np.abs(durations(self.corpus) - PICTURED_SECONDS).argmin())

    def curves(self, chain: Chain) -> list[list[list[float]]]:
        """The times and weights of the pictured clip: clean, and under the heaviest noise."""
        views = (View("test", self.corpus), self.partly_noisy[-1])
        found = (self.weights(chain, view)[self.pictured_row] for view in views)
        return [[times.tolist(), values.tolist()] for times, values in found]

    def picture(self, path: Path, results: Results) -> None:
        """As REL's Figure 4."""
        view = self.partly_noisy[-1]
        waveform = next(view.waveforms(self.pictured_row, PICTURED_RATE))
        curves = {system: results.records[system]["curves"] for system in ATTENTIVE}
        draw(path, waveform, PICTURED_RATE, self.noisy_places(view, self.pictured_row), curves)


@dataclass
class Ledger:
    """The record of each system that has all its ``seeds``, and until then that of each seed."""

    finished: Records
    begun: Records
    seeds: list[int]

    def fill(self, experiment: Experiment, system: str, seed: int) -> None:
        if system in self.finished.records:
            return
        if f"{system} seed={seed}" not in self.begun.records:
            self.begun.keep(f"{system} seed={seed}", experiment.record(system, seed))
        names = [f"{system} seed={each}" for each in self.seeds]
        begun = self.begun.records
        if begun.keys() >= set(names):
            run, _ = experiment.result(system, seed)
            self.finished.keep(system, over_seeds([begun[name] for name in names], run))
            self.begun.drop(names)


def unmeasured(size: Size, kept: dict[str, dict]) -> str:
    names = [f"`{system}`" for system in size.systems if " " not in system and system not in kept]
    return f"\n\nNot yet measured: {', '.join(names)}." if names else ""


def parsed() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("manifest", type=Path)
    parser.add_argument("noise", type=Path)
    parser.add_argument("--size", choices=SIZES, default="full")
    parser.add_argument("--frontend", help="in place of the preset's, such as mfcc-sdc")
    parser.add_argument("--split", choices=("dev", "test"), default="test")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--systems", nargs="+", metavar="NAME", help="only these, with their controls")
    parser.add_argument("--snr", type=float, nargs="+", help="of the partial noise, in dB")
    parser.add_argument("--share", type=float, default=0.5, help="of each clip, under partial noise")
    parser.add_argument("--long-count", type=int, help="long recordings a language; 0 leaves them out")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="further overrides")
    parser.add_argument("--output", type=Path, default=Path("runs/claims"))
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    for part in ("train", "test"):
        if not (options.noise / part).is_dir():
            parser.error(f"{options.noise} has no folder {part}/")
    changed = options.set or options.snr or options.long_count is not None or options.share != 0.5
    if options.publish and (changed or options.size != "full" or options.split != "test"):
        parser.error("--publish is for the experiment as it stands, at full size and on test")
    if options.publish and not set(options.seeds) <= set(SEEDS):
        parser.error(f"--publish is for the seeds {SEEDS}")
    known = sorted({system.split()[0] for system in SIZES[options.size].systems})
    if set(options.systems or ()) - set(known):
        parser.error(f"--systems takes {', '.join(known)}")
    return options


def main() -> None:
    options = parsed()
    size = SIZES[options.size]
    noise = options.noise.resolve()
    long_count = size.long_count if options.long_count is None else options.long_count
    conditions = Conditions(
        noise_dir=str(noise / ("test" if options.split == "test" else "train")),
        snr_db=(),
        half_snr_db=(),
        partial_snr_db=sorted(options.snr or size.snr_db, reverse=True),
        partial_share=options.share,
        long_seconds=(size.long_seconds,) if long_count else (),
        long_count=long_count or 1,
    )
    frontend = [f"frontend={options.frontend}"] if options.frontend else size.encoder
    overrides = [*frontend, *size.overrides, *options.set]
    experiment = Experiment(
        options.manifest.resolve(), noise, options.split, overrides, conditions, options.output
    )
    systems = [name for name in size.systems if not options.systems or name.split()[0] in options.systems]
    name = f"claims-{options.frontend}" if options.frontend else "claims"
    if options.publish:
        ledger = Ledger(Records(name), Records(f"{name}-unfinished"), SEEDS)
    else:
        stem = f"{name}-{digest(overrides, conditions.model_dump(), options.split, options.seeds)[:8]}"
        finished, begun = (Records(stem + ending, options.output) for ending in ("", "-unfinished"))
        ledger = Ledger(finished, begun, options.seeds)
    # One seed at a time, and a control right after its system: they share the fitted stages.
    for seed, system in product(options.seeds, sorted(systems)):
        ledger.fill(experiment, system, seed)
        kept = ledger.finished.records
        results = Results({name: kept[name] for name in size.systems if name in kept})
        if options.publish and kept:
            publish("results.md", name, against_controls(results, ("mean", "even")) + unmeasured(size, kept))
            write_results(name, "claims.py", sections(results))
    if kept:
        print("\n\n".join(sections(results).values()))
    if set(ATTENTIVE) <= kept.keys():
        experiment.picture((RESULTS if options.publish else options.output) / f"{name}.png", results)


if __name__ == "__main__":
    try:
        main()
    except lid.LidError as error:
        raise SystemExit(f"Error: {error}") from None
