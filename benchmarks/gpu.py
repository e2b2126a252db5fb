"""How busy lid keeps a GPU, beside the targets for an H100 with 16 cores.

    pip install speechbrain
    python benchmarks/gpu.py lid14.tsv --accents accents.tsv           # training
    python benchmarks/gpu.py world.tsv --only identifying              # lid identify and lid serve
    python benchmarks/gpu.py lid14.tsv --only stream                   # ECAPA from the audio in tars
    python benchmarks/gpu.py lid14.tsv --only checks                   # lid doctor, and the tests of the card
    python benchmarks/gpu.py lid14.tsv --only systems --noise FOLDER   # every system, through lid train
    python benchmarks/gpu.py lid14.tsv --only paper                    # the papers' networks, to the end

Each row is printed and saved to --output as it comes, and a part that fails does not stop the others.
--trial shrinks everything, to show on any device that the script runs. Its figures mean nothing.
"""

import argparse
import json
import shutil
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import speed
import torch
from gpu_identify import PARTS as IDENTIFYING
from gpu_identify import Identifying
from packing import SHARD_ROWS, as_wav, logged_step, repeated
from pages import publish, table
from watching import Row, watching

from lid.audio.decode import Source
from lid.audio.waveform import read
from lid.core.chain import Chain
from lid.core.stage import MAIN, Context
from lid.corpora.corpus import Corpus
from lid.corpora.manifest import read_corpus
from lid.data.view import View
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.config.building import build_plan
from lid.pipeline.config.composing import compose, config_folder, system_files
from lid.pipeline.config.settings import TrainerSettings
from lid.pipeline.hardware import Hardware
from lid.stages.ivector.segments import SegmentIvectors
from lid.support.devices import full_precision, pick_device
from lid.support.errors import first_line
from lid.training.assembly import add_front_end

ROOT = Path(__file__).parents[1]
TABLE = ("commands", "features", "steps", "em", "auto")
FEATURE_HOURS = 15
# Each network's size, its crops and their frames, and how many times as fast as SpeechBrain it should be.
STEPS = {
    "x-vector, small": (64, 200, 6.0),
    "x-vector, paper": (128, 300, 2.5),
    "ECAPA, 1024 channels": (128, 300, 2.2),
}
PAPER_NETWORKS = ("x-post", "x-lda-svm", "x-blstm", "x-blstm-e2e", "hgru", "lstm", "dnn-attention", "ecapa")
CARD_TESTS = (
    "training/test_replay.py",
    "training/test_devices.py",
    "stages/ivector",
    "api/test_extending.py",
)
CARD_TESTS += ("stages/encoders/test_frozen.py", "export/test_folder.py", "pipeline/test_extraction.py")
TRIAL = ["data.max_train_clips=6", "data.max_dev_clips=4", "test=false", "scale.recipe.epochs=1"]
TRIAL += [
    "scale.recipe.batch_size=4",
    "scale.ubm={components:16,passes:1}",
    "scale.ivector={rank:10,passes:1}",
]


def per_second(work: Callable[[], object], device: torch.device, trial: bool) -> tuple[float, str]:
    """How often ``work`` runs in a second once it is warm, and the card's busy share meanwhile."""
    (once,) = speed.medians([work], 1 if trial else 3)
    count = 1 if trial else max(3, round(2 / once))
    with watching(device) as watch:
        for _ in range(count):
            work()
    return count / watch.seconds, watch.busy


class Bench:
    """Each part is a method that yields its rows."""

    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options = options
        self.folder = folder
        self.device = pick_device(options.device)
        self.trial: bool = options.trial

    def train(
        self, name: str, *overrides: str, cache: str, target: str = "", corpus: Path | None = None
    ) -> Row:
        """One whole command, in a process of its own."""
        run = self.options.runs / name.replace(" ", "_")
        places = [f"cache_dir={self.folder / cache}", f"output_dir={run}"]
        data = [f"data.manifest={corpus or self.options.manifest}", f"trainer.accelerator={self.device.type}"]
        command = [sys.executable, "-m", "lid", "train", *overrides, *data, *places, *TRIAL * self.trial]
        try:
            with watching(self.device) as watch:
                done = subprocess.run(command, capture_output=True, text=True, timeout=self.options.timeout)
        except subprocess.TimeoutExpired:
            return Row(f"`{name}`", f"not finished in {self.options.timeout} s", target, watch.busy)
        print(done.stderr, file=sys.stderr)
        if done.returncode:
            return Row(f"`{name}`", f"failed: {done.stderr.splitlines()[-1]}", target)
        found = f"{watch.seconds:.0f} s"
        if (run / "metrics.json").exists():
            metrics = json.loads((run / "metrics.json").read_text())
            found += f"; accuracy {metrics['accuracy']:.1%}, `cprimary` {metrics['cprimary']:.3f}"
        if "without CUDA graphs" in done.stderr:
            found += "; fell back from graphs"
        return Row(f"`{name}`", found, target, watch.busy)

    def commands(self) -> Iterator[Row]:
        for name, target in {
            "system=x-post frontend=fbank": "35 s",
            "system=i-gaussian scale=paper": "25 s",
        }.items():
            yield self.train(name, *name.split(), cache=name.split()[0][7:], target=target)

    def auto(self) -> Iterator[Row]:
        if not self.options.accents:
            raise ValueError("--accents names the corpus")
        settings = ["system=auto", "data.folds=5"]
        settings += [
            "frontend.model=openai/whisper-tiny",
            "data.folds=2",
            "system.search.folds=2",
        ] * self.trial
        yield self.train(
            "system=auto data.folds=5", *settings, cache="auto", target="120 s", corpus=self.options.accents
        )

    def features(self) -> Iterator[Row]:
        """Copies of the corpus's files, to the check, the speech and the normalised filter banks."""
        corpus = read_corpus(self.options.manifest)
        originals = corpus["path"][: 40 if self.trial else None]
        overrides = ["system=x-post", "frontend=fbank"]
        plan = build_plan(compose("train", overrides), overrides, is_demo=False)
        chain = Chain(plan.sample_rate, (), device=self.device)
        outputs, _ = add_front_end(chain, plan, 0, ["raw"])
        hours = sum(len(read(Source(path), 8000)) for path in originals[::20]) * 20 / 8000 / 3600
        copies = 1 if self.trial else int(1.1 * FEATURE_HOURS / hours) + 1
        paths = [
            str(shutil.copy(path, self.folder / f"{number}{Path(path).suffix}"))
            for number, path in enumerate(originals * copies)
        ]
        view = View("copies", Corpus("copies", {"id": [Path(path).name for path in paths], "path": paths}))
        extractor = Extractor(Cache(self.folder / "features"), Hardware.of(TrainerSettings(), self.device))
        with closing(extractor), watching(self.device) as watch:
            seconds = extractor.survey(chain, view, sorted(outputs)).seconds.sum()
        work = f"Files to stored features, {seconds / 3600:.1f} hours"
        yield Row(work, f"{seconds / watch.seconds:,.0f} times real time", "3,000", watch.busy)

    def steps(self) -> Iterator[Row]:
        """SpeechBrain's faster precision counts. Compiling is timed apart: only a long run does it."""
        import training_speed as race

        for name, (count, frames, target) in STEPS.items():
            examples = race.random_crops(*((4, 50) if self.trial else (count, frames)), self.device)
            peer = max(
                per_second(step, self.device, self.trial)[0]
                for step in race.their_steps(name, examples).values()
            )
            variants = {"": {}, ", with its distortions and Muon": {"as_default": True}}
            if name != "x-vector, small" and self.device.type == "cuda":
                variants[", compiled"] = {"compiled": True}
            for variant, settings in variants.items():
                step = race.our_step(name, examples, **settings)
                for _ in range(0 if self.trial else 70):  # past the capture and its early checks
                    step()
                rate, busy = per_second(step, self.device, self.trial)
                found = f"{1000 / rate:.2f} ms against {1000 / peer:.1f}: {rate / peer:.1f} times as fast"
                has_target = "Muon" not in variant
                yield Row(
                    f"A step beside SpeechBrain's: {name}{variant}", found, f"{target:g}" * has_target, busy
                )

    def em(self) -> Iterator[Row]:
        """At the papers' size, on frames and statistics that are already on the device."""
        with torch.no_grad(), full_precision(self.device):
            ubm = speed.random_ubm(self.device)
            frames = speed.random_frames(ubm, 4096 if self.trial else 2_000_000)
            if self.device.type == "cuda":
                ubm.try_tensor_cores(frames[:32_768])
            totals = ubm.new_totals()
            rate, busy = per_second(lambda: ubm.add_in_blocks(totals, frames), self.device, self.trial)
            where = " on tensor cores" if ubm.on_tensor_cores else ""
            yield Row(
                f"Diagonal E step{where}",
                f"{rate * len(frames) / 1e6:.3g} million frames a second",
                "45",
                busy,
            )

            model = speed.random_subspace(ubm)
            count = 2 if self.trial else 256
            clips = speed.as_batch(speed.random_frames(ubm, count * 1000).view(count, 1000, -1))
            aligned = ubm(clips)
            rows = [torch.cat([tensor] * 8) for tensor in model.rows(clips, aligned)]
            totals = model.new_totals()
            rate, busy = per_second(lambda: model.add_in_blocks(totals, *rows), self.device, self.trial)
            yield Row("T's E step", f"{rate * len(rows[0]):,.0f} clips a second", "8,000", busy)

            segments = SegmentIvectors(Context((speed.FRAME_SPEC, ubm.specs[MAIN]), parents=(model,)))
            rate, busy = per_second(lambda: segments(clips, aligned), self.device, self.trial)
            yield Row("1 s i-vectors", f"{rate * count * 10:,.0f} times real time", "2,000", busy)

    def stream(self) -> Iterator[Row]:
        """The corpus as WAV, repeated in tars until an epoch is long, with the default fresh distortions."""
        train = read_corpus(self.options.manifest).split("train")
        clips = as_wav(
            train.take(np.linspace(0, len(train) - 1, SHARD_ROWS).astype(int).tolist()), self.folder / "wav"
        )
        corpus = repeated(clips, self.folder / "tars", "tar", 100_000)
        run = self.options.runs / "stream"
        shutil.rmtree(run, ignore_errors=True)
        settings = [
            "system=ecapa",
            "scale=paper",
            "data.stream=true",
            "scale.recipe.crop_seconds=[3,3]",
            "scale.recipe.joined=1",
        ]
        settings += [
            f"data.manifest={corpus}",
            f"trainer.accelerator={self.device.type}",
        ]
        settings += [
            f"output_dir={run}",
            f"cache_dir={self.folder / 'stream'}",
            "scale.recipe.steps=100000",
            "test=false",
        ]
        settings += ["scale.recipe.batch_size=2", "scale=small"] * self.trial
        with subprocess.Popen([sys.executable, "-m", "lid", "train", *settings]) as training:
            try:
                first = logged_step(run, training, 50 if self.trial else 100)
                with watching(self.device) as watch:
                    last = logged_step(run, training, first + (50 if self.trial else 200))
            finally:
                training.terminate()
        rate = (last - first) * (2 if self.trial else 128) / watch.seconds
        yield Row(
            "ECAPA 1024 streamed from WAV, on crops of 3 s",
            f"{rate:,.0f} crops a second",
            "4,000",
            watch.busy,
        )

    def systems(self) -> Iterator[Row]:
        """They share a cache, as a user's runs would, so a stage counts for the first system that has it."""
        for name in self.options.systems or sorted(system_files([str(config_folder())])):
            noise = (
                [f"augment.noise_dir={self.options.noise}"]
                if name.startswith("ready") and self.options.noise
                else []
            )
            yield self.train(f"system={name}", f"system={name}", *noise, cache="systems")

    def paper(self) -> Iterator[Row]:
        """``lid compare`` on their folders in --runs gives the intervals."""
        for name in self.options.systems or PAPER_NETWORKS:
            settings = f"system={name} frontend=fbank scale=paper"
            yield self.train(settings, *settings.split(), cache="paper")

    def checks(self) -> Iterator[Row]:
        tests = [str(ROOT / "tests" / name) for name in CARD_TESTS[: 1 if self.trial else None]]
        commands = {
            "`lid doctor`": ["lid", "doctor", "--device", str(self.device)],
            "The tests of the card": ["pytest", "-q", *tests],
        }
        for name, command in commands.items():
            with watching(self.device) as watch:
                done = subprocess.run(
                    [sys.executable, "-m", *command], cwd=ROOT, timeout=self.options.timeout
                )
            yield Row(
                name, f"{'FAILED' if done.returncode else 'passed'} in {watch.seconds:.0f} s", "", watch.busy
            )


def rows_of(bench: Bench | Identifying, part: str) -> Iterator[Row]:
    try:
        yield from getattr(bench, part)()
    except Exception as error:
        traceback.print_exc()
        yield Row(part, f"failed: {first_line(error)}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = (*TABLE, "stream", "systems", "paper", "checks", "identifying", *IDENTIFYING)
    parser.add_argument("manifest", type=Path, help="lid14; or world, for identifying")
    parser.add_argument("--accents", type=Path, help="the corpus for auto's five folds")
    parser.add_argument("--noise", type=Path, help="recordings with no speech, for system=ready")
    parser.add_argument("--only", nargs="+", choices=parts, default=TABLE)
    parser.add_argument("--systems", nargs="+", help="these alone, in the parts systems and paper")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--timeout", type=int, default=300, help="seconds for each command")
    parser.add_argument("--runs", type=Path, default=Path("runs/gpu"))
    parser.add_argument("--output", type=Path, default=Path("runs/gpu/rows.json"))
    parser.add_argument("--trial", action="store_true")
    parser.add_argument("--publish", action="store_true", help="write the table into docs/performance.md")
    options = parser.parse_args()
    options.output.parent.mkdir(parents=True, exist_ok=True)
    rows: list[Row] = []
    with TemporaryDirectory() as folder:
        bench = Bench(options, Path(folder))
        if options.publish and (bench.trial or bench.device.type != "cuda"):
            parser.error("--publish is for a whole run on a CUDA card")
        name = torch.cuda.get_device_name(bench.device) if bench.device.type == "cuda" else str(bench.device)
        identifying = Identifying(options.manifest, Path(folder), bench.device, options.trial)
        for part in IDENTIFYING if options.only == ["identifying"] else options.only:
            for row in rows_of(identifying if part in IDENTIFYING else bench, part):
                rows.append(row)
                print(row, flush=True)
                options.output.write_text(
                    json.dumps({"device": name, "rows": [*map(asdict, rows)]}, indent=1)
                )
    text = table(
        ["Work", f"Measured on {name}", "Target", "The card is busy"], (asdict(row).values() for row in rows)
    )
    if options.publish:
        publish("performance.md", "gpu identifying" if options.only == ["identifying"] else "gpu", text)
    else:
        print(text)
    return any(word in row.measured for row in rows for word in ("failed", "FAILED", "not finished"))


if __name__ == "__main__":
    sys.exit(main())
