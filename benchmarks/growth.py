"""How time and peak private memory grow with ten times the input: python benchmarks/growth.py MANIFEST"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import soundfile

from lid.audio.decode import Source
from lid.audio.waveform import read
from lid.corpora.corpus import Corpus
from lid.corpora.manifest import read_corpus
from lid.corpora.splits import training_languages, with_splits
from lid.corpora.tables import write_table

RATE = 44_100
# Every epoch is run, so that early stopping cannot flatter the larger corpus.
SYSTEMS = {"i-lda-svm": [], "x-blstm": ["scale.recipe.epochs=2"]}


class Cost(NamedTuple):
    """Of one command. Mapped files are not private memory: the system takes them back when it must."""

    seconds: float
    peak_mb: float


def measure(*arguments: str) -> Cost:
    """Runs ``lid ARGUMENTS`` as a process of its own, so that no earlier run's memory counts."""
    began = time.perf_counter()
    peak = 0
    process = psutil.Popen(
        [sys.executable, "-m", "lid", *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    while process.poll() is None:
        with suppress(psutil.Error):
            memory = process.memory_info()
            peak = max(peak, memory.rss - getattr(memory, "shared", 0))
        time.sleep(0.01)
    if process.returncode:
        raise SystemExit(f"failed: lid {' '.join(arguments)}")
    return Cost(time.perf_counter() - began, peak / 1e6)


def compared(small: Cost, large: Cost) -> dict:
    """Both costs, and the ratios of the larger to the smaller."""
    return {
        "seconds": [round(small.seconds, 1), round(large.seconds, 1)],
        "peak_mb": [round(small.peak_mb), round(large.peak_mb)],
        "time_ratio": round(large.seconds / small.seconds, 2),
        "memory_ratio": round(large.peak_mb / small.peak_mb, 2),
    }


def rows_of(corpus: Corpus, split: str) -> list[tuple[str, ...]]:
    """The path, language and split of each of a split's rows."""
    part = corpus.split(split)
    return list(zip(part["path"], part["language"], part["split"]))


def training(corpus: Corpus, system: str, folder: Path) -> dict:
    """A tenth of the training clips against all of them, each from an empty cache."""
    costs = []
    for stride in (10, 1):
        rows = rows_of(corpus, "train")[::stride] + rows_of(corpus, "dev")[::10]
        run = folder / f"{system}-{stride}"
        write_table(run / "corpus.tsv", ["path", "language", "split"], rows)
        paths = [f"data.manifest={run / 'corpus.tsv'}", f"cache_dir={run / 'cache'}", f"output_dir={run}"]
        costs.append(measure("train", f"system={system}", "frontend=mfcc-sdc", *SYSTEMS[system], *paths))
    return compared(*costs)


def long_recording(corpus: Corpus, model: Path, folder: Path) -> dict:
    """Identifying 18 minutes of stereo against three hours."""
    speech = np.concatenate([read(Source(path), RATE) for path in corpus["path"][:30]])
    minute = speech[: 60 * RATE].clip(-1, 1)
    costs = []
    for minutes in (18, 180):
        with soundfile.SoundFile(folder / "long.wav", "w", RATE, 2, "PCM_16") as file:
            for _ in range(minutes):
                file.write(np.stack([minute, minute / 2], axis=1))
        costs.append(measure("identify", "--model", str(model), str(folder / "long.wav")))
    return compared(*costs)


def million_rows(folder: Path) -> float:
    """The seconds that it takes to read, check and split a manifest of a million rows."""
    rows = (f"u{n}\taudio/{n}.wav\tl{n % 100}\ts{n % 20_000}\t0.5\t3.5\n" for n in range(1_000_000))
    (folder / "million.tsv").write_text("id\tpath\tlanguage\tspeaker\tstart\tend\n" + "".join(rows))
    began = time.perf_counter()
    corpus = with_splits(read_corpus(folder / "million.tsv"), 0, 0.15, 0.15)
    training_languages(corpus, open_set=False, full_dev=True)
    return round(time.perf_counter() - began, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest")
    corpus = read_corpus(parser.parse_args().manifest)
    with tempfile.TemporaryDirectory() as name:
        results: dict = {system: training(corpus, system, Path(name)) for system in SYSTEMS}
        results["identify"] = long_recording(corpus, Path(name) / "i-lda-svm-1" / "model.ckpt", Path(name))
        results["million_row_manifest_seconds"] = million_rows(Path(name))
    print(json.dumps(results))
