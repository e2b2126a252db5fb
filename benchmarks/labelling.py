"""How labelling grows with ten times the rows, and whether kills change its results.

python benchmarks/labelling.py [--rows 10000] [--kills 3]
"""

import argparse
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import soundfile

from lid.corpora.tables import write_table

FIXTURES = Path(__file__).parents[1] / "tests" / "fixtures"
ROW_SECONDS = 0.25  # short, so that the model hides as little as possible of the cost of a row


def write_manifest(folder: Path, rows: int) -> Path:
    """Segments at random places in one recording."""
    samples, rate = soundfile.read(FIXTURES / "clip.flac")
    soundfile.write(folder / "clip.wav", samples, rate)
    draw = random.Random(0)
    starts = (draw.uniform(0, len(samples) / rate - ROW_SECONDS) for _ in range(rows))
    cells = ([f"u{row}", "clip.wav", start, ROW_SECONDS, f"s{row % 500}"] for row, start in enumerate(starts))
    write_table(folder / f"{rows}.tsv", ["id", "path", "offset", "duration", "speaker"], cells)
    return folder / f"{rows}.tsv"


def start(model: str, manifest: Path, output: Path) -> subprocess.Popen:
    """The command, as a user runs it."""
    flags = ["--model", model, "--device", "cpu", "--manifest", str(manifest), "--output", str(output)]
    return subprocess.Popen([sys.executable, "-m", "lid", "identify", *flags], stdout=subprocess.DEVNULL)


def cost(process: subprocess.Popen) -> dict[str, float]:
    """CPU seconds and peak resident memory, once the process has ended well."""
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(process.args)}")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"cpu_seconds": round(usage.ru_utime + usage.ru_stime, 1), "peak_mb": round(peak_bytes / 1e6)}


def killed(model: str, manifest: Path, unbroken: Path, kills: int) -> dict[str, object]:
    """SIGKILL at random points of the work, then the same command to the end."""
    output = unbroken.with_name("killed")
    shutil.rmtree(output, ignore_errors=True)
    journal = output / "progress" / "0.jsonl"
    full_size = (unbroken / "progress" / "0.jsonl").stat().st_size
    draw = random.Random(0)
    rows_at_kills = []
    for share in sorted(draw.uniform(0.05, 0.85) for _ in range(kills)):
        process = start(model, manifest, output)
        while process.poll() is None and not (
            journal.exists() and journal.stat().st_size > share * full_size
        ):
            time.sleep(0.01)
        process.kill()
        process.wait()
        rows_at_kills.append(journal.read_bytes().count(b"\n"))
    cost(start(model, manifest, output))
    same = (output / "results.tsv").read_bytes() == (unbroken / "results.tsv").read_bytes()
    return {"rows_at_kills": rows_at_kills, "same_bytes_as_unbroken": same}


def main() -> None:
    """Prints one JSON object."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=str(FIXTURES / "ivector.ckpt"))
    parser.add_argument("--rows", type=int, default=10_000, help="of the smaller run")
    parser.add_argument("--kills", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        manifest = write_manifest(folder, options.rows)
        small = cost(start(options.model, manifest, folder / "small"))
        large = cost(start(options.model, write_manifest(folder, 10 * options.rows), folder / "large"))
        results = {
            str(options.rows): small,
            str(10 * options.rows): large,
            "time_ratio": round(large["cpu_seconds"] / small["cpu_seconds"], 2),
            "memory_ratio": round(large["peak_mb"] / small["peak_mb"], 2),
        }
        if options.kills:
            results |= killed(options.model, manifest, folder / "small", options.kills)
    print(json.dumps(results))


if __name__ == "__main__":
    main()
