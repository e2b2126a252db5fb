"""How well a fast device is fed: random reads from many shards, and the encoder's wait for decoded audio.

    python benchmarks/feeding.py reads
    python benchmarks/feeding.py waiting --rate 44100 --channels 2

Run it on an idle machine. Its files go in a temporary folder, and are in the page cache when they are read.
"""

import argparse
import json
import os
import resource
import statistics
import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import soundfile
import torch

from lid.audio.feed.batching import BatchPolicy
from lid.core.batch import Batch
from lid.core.chain import AUDIO, Chain, Node
from lid.core.stage import MAIN, Context, Spec, Stage
from lid.corpora.corpus import Corpus
from lid.data.store import ShardWriter, Store
from lid.data.view import View
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.hardware import Hardware
from lid.support.devices import CPU

OPEN_FILES = 256
ITEMS = 8000  # in all, however many shards hold them: only the number of shards differs
FRAMES = 300
FEATURES = 56
BATCH = 32
RATE = 16_000


def write_store(folder: Path, shards: int) -> Store:
    items = ITEMS // shards
    values = torch.randn(FRAMES, FEATURES)
    batch = Batch.of([values] * items, [torch.arange(FRAMES) / 100] * items, torch.full([items], 3.0))
    folders = [folder / f"{shards}-{number}" for number in range(shards)]
    for shard in folders:
        writer = ShardWriter(shard)
        writer.add(batch, [(row, 0) for row in range(items)])
        writer.close()
    return Store(folders, range(0, ITEMS, items))


def read_epoch(store: Store, seed: int) -> float:
    """Microseconds of CPU time an item, for every item once in random batches."""
    batches = np.random.default_rng(seed).permutation(len(store)).reshape(-1, BATCH).tolist()
    began = time.process_time()
    for numbers in batches:
        store.batch(numbers)
    return 1e6 * (time.process_time() - began) / len(store)


def reads(folder: Path) -> dict[str, object]:
    """The first epoch also maps each shard and meets each page for the first time."""
    stores = {shards: write_store(folder, shards) for shards in (20, 2000)}
    first = {shards: read_epoch(store, 0) for shards, store in stores.items()}
    rounds = [{shards: read_epoch(store, seed) for shards, store in stores.items()} for seed in range(1, 6)]
    later = {shards: statistics.median(one[shards] for one in rounds) for shards in stores}
    return {
        "first_epoch_microseconds": first,
        "later_epochs_microseconds": later,
        "first_epoch_ratio": first[2000] / first[20],
        "later_epochs_ratio": later[2000] / later[20],
    }


class SleepingEncoder(Stage):
    """Takes as long as a device at ``speed`` times real time would, and as little of the CPU."""

    def __init__(self, speed: float) -> None:
        super().__init__(Context((Spec(1, RATE),)))
        self.speed = speed
        self.busy = 0.0

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(1)}

    def forward(self, audio: Batch) -> Batch:
        seconds = float(audio.seconds.sum()) / self.speed
        time.sleep(seconds)
        self.busy += seconds  # what it oversleeps counts as waiting
        return audio.with_vectors(audio.seconds[:, None])


def write_corpus(folder: Path, rows: int, rate: int, channels: int) -> Corpus:
    """Rows of 5 to 15 s, which share 50 files so as to keep the folder small."""
    random = np.random.default_rng(0)
    paths = [str(folder / f"{number}.wav") for number in range(50)]
    for path in paths:
        samples = round(random.uniform(5, 15) * rate)
        soundfile.write(path, random.normal(0, 0.1, (samples, channels)), rate, "PCM_16")
    columns = {"id": [f"row{row}" for row in range(rows)], "path": random.choice(paths, rows).tolist()}
    return Corpus("noise", columns)


def waiting(folder: Path, options: argparse.Namespace) -> dict[str, object]:
    view = View("all", write_corpus(folder, options.rows, options.rate, options.channels))
    encoder = SleepingEncoder(options.speed)
    chain = Chain(RATE, ())
    name = chain.add("encoder", Node("sleeping", {}, (AUDIO,), (), encoder, ""))
    # The batches and the decoders that a GPU would get. The chain itself stays on the CPU.
    as_a_gpu = Hardware(CPU, decoders=options.workers, batches=BatchPolicy.for_gpu(24 << 30))
    extractor = Extractor(Cache(folder / "cache"), as_a_gpu)
    began = time.perf_counter()
    cpu_began = sum(os.times()[:4])  # with the workers, once they have ended
    with closing(extractor):
        extractor.store(chain, name, [view])
    seconds = time.perf_counter() - began
    return {
        "audio_hours": encoder.busy * options.speed / 3600,
        "share_waiting": 1 - encoder.busy / seconds,
        "cores_busy": sum(os.times()[:4], -cpu_began) / seconds,
        "cores": os.cpu_count(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=("reads", "waiting"))
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--rate", type=int, default=RATE, help="of the WAV files")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--channels", type=int, default=1)
    parser.add_argument("--speed", type=float, default=1000, help="of the encoder, in times real time")
    options = parser.parse_args()
    torch.set_num_threads(1)
    resource.setrlimit(resource.RLIMIT_NOFILE, (OPEN_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    with TemporaryDirectory() as folder:
        figures = reads(Path(folder)) if options.what == "reads" else waiting(Path(folder), options)
    print(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main()
