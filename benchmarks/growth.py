"""How time and peak private memory grow with ten times the input: python benchmarks/growth.py MANIFEST"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import soundfile

from lid.audio.decode import Source
from lid.audio.waveform import read
from lid.data.corpus import Corpus
from lid.data.manifest import read_corpus
from lid.data.splits import training_languages, with_splits
from lid.data.tables import write_table

# Every epoch is run, so that early stopping cannot flatter the larger corpus.
SYSTEMS = {"i-lda-svm": [], "x-blstm": ["scale.recipe.epochs=2"]}


def measure(*arguments: str) -> tuple[float, float]:
    """Seconds and peak MB. Mapped files are not private memory: the system takes them back when it must."""
    began, peak = time.perf_counter(), 0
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
    return time.perf_counter() - began, peak / 1e6


def compared(small: tuple[float, float], large: tuple[float, float]) -> dict:
    return {
        "seconds": [round(small[0], 1), round(large[0], 1)],
        "peak_mb": [round(small[1]), round(large[1])],
        "time_ratio": round(large[0] / small[0], 2),
        "memory_ratio": round(large[1] / small[1], 2),
    }


def training(corpus: Corpus, system: str, folder: Path) -> dict:
    """A tenth of the training clips against all of them, each from an empty cache."""
    costs = []
    for stride in (10, 1):
        parts = (corpus.split("train"), stride), (corpus.split("dev"), 10)
        rows = [
            row
            for part, step in parts
            for row in list(zip(part["path"], part["language"], part["split"]))[::step]
        ]
        run = folder / f"{system}-{stride}"
        write_table(run / "corpus.tsv", ["path", "language", "split"], rows)
        paths = [f"data.manifest={run / 'corpus.tsv'}", f"cache_dir={run / 'cache'}", f"output_dir={run}"]
        costs.append(measure("train", f"system={system}", "frontend=mfcc-sdc", *SYSTEMS[system], *paths))
    return compared(*costs)


def long_recording(corpus: Corpus, model: Path, folder: Path) -> dict:
    minute = np.concatenate([read(Source(path), 44_100) for path in corpus["path"][:30]])[: 60 * 44_100].clip(
        -1, 1
    )
    costs = []
    for minutes in (18, 180):
        with soundfile.SoundFile(folder / "long.wav", "w", 44_100, 2, "PCM_16") as file:
            for _ in range(minutes):
                file.write(np.stack([minute, minute / 2], axis=1))
        costs.append(measure("identify", "--model", str(model), str(folder / "long.wav")))
    return compared(*costs)


def million_rows(folder: Path) -> float:
    rows = (f"u{n}\taudio/{n}.wav\tl{n % 100}\ts{n % 20_000}\t0.5\t3.5\n" for n in range(1_000_000))
    (folder / "million.tsv").write_text("id\tpath\tlanguage\tspeaker\tstart\tend\n" + "".join(rows))
    began = time.perf_counter()
    training_languages(with_splits(read_corpus(folder / "million.tsv"), 0, 0.15, 0.15), False, True)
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
