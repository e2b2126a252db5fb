"""How soon, and in how much memory, a network starts to train on a large packed corpus.

    python benchmarks/large_corpus.py lid14.tsv --rows 100000 1000000

The corpus is the training clips of the manifest, repeated in shards of a thousand rows. Shards that are
equal but for their names are links to one file, so the disk holds little and the system's cache all of it.
"""

import argparse
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
from packing import SHARD_ROWS, repeated
from pages import publish, table

from lid.corpora.manifest import read_corpus

SETTINGS = ["system=ecapa", "data.stream=true", "test=false"]
# Stops at the first step, after it has said so.
PROGRAM = """
import os, sys
from lid.cli.main import main
from lid.training.step import TrainStep
step = TrainStep.__call__
TrainStep.__call__ = lambda *arguments: (step(*arguments), os._exit(42))
sys.exit(main(sys.argv[1:]))
"""


def first_step(corpus: Path, folder: Path) -> tuple[float, float, int]:
    """Its seconds, the most private memory of all processes together, and the most open files of one."""
    command = [
        sys.executable,
        "-c",
        PROGRAM,
        "train",
        *SETTINGS,
        f"data.manifest={corpus}",
        f"output_dir={folder / 'run'}",
    ]
    began, memory, files = time.monotonic(), 0, 0
    with subprocess.Popen(
        command, env=os.environ | {"LID_CACHE": str(folder / "cache")}, stdout=subprocess.DEVNULL
    ) as training:
        while training.poll() is None:
            with suppress(psutil.Error):
                family = [
                    psutil.Process(training.pid),
                    *psutil.Process(training.pid).children(recursive=True),
                ]
                memory = max(
                    memory, sum(one.rss - one.shared for one in map(psutil.Process.memory_info, family))
                )
                files = max(files, *(process.num_fds() for process in family))
            time.sleep(0.1)
    if training.returncode != 42:
        raise SystemExit("the training did not reach a step")
    return time.monotonic() - began, memory / 1e9, files


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("manifest")
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--kinds", nargs="+", choices=("tar", "parquet"), default=["tar", "parquet"])
    options = parser.parse_args()
    clips = read_corpus(options.manifest).split("train")
    found = []
    for kind in options.kinds:
        for rows in options.rows:
            with TemporaryDirectory() as name:
                seconds, memory, files = first_step(
                    repeated(clips, Path(name, "corpus"), kind, rows), Path(name)
                )
            found.append(
                [
                    f"{rows:,}",
                    f"{rows // SHARD_ROWS:,} of {kind}",
                    f"{seconds:.0f} s",
                    f"{memory:.2f} GB",
                    files,
                ]
            )
            print(*found[-1], flush=True)
    publish(
        "performance.md",
        "large corpus",
        table(["Rows", "Shards", "Until the first step", "Memory", "Open files"], found),
    )
