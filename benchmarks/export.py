"""Whether an export answers as lid does, on real clips at three lengths, in a Python that has no torch.

lid export --model fast --output lid-onnx
python -m venv bare && bare/bin/pip install onnxruntime numpy
python benchmarks/export.py world.tsv lid-onnx --model fast --python bare/bin/python
"""

import argparse
import csv
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from pages import table

import lid
from lid.audio.decode import Source
from lid.audio.waveform import read

LENGTHS = {"2 s": 2, "5 s": 5, "whole": None}
# Run by the other Python, with the export's folder and then the files as its arguments.
BARE = """
import importlib.util, json, pathlib, sys
assert not importlib.util.find_spec("torch"), "this Python has torch"
sys.dont_write_bytecode = True
sys.path.insert(0, sys.argv[1])
import example
model = example.Recogniser(pathlib.Path(sys.argv[1]))
for path in sys.argv[2:]:
    samples = example.read_wav(path, model.about["sample_rate"])
    scores, seconds = model.score(samples)
    print(json.dumps([model.answer(scores, seconds)[0], scores.tolist()]))
"""


def chosen_clips(manifest: Path, count: int) -> list[Path]:
    """Spread evenly over the test rows, and so over their languages."""
    with manifest.open(encoding="utf-8") as file:
        rows = csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
        paths = [manifest.parent / row["path"] for row in rows if row["split"] == "test"]
    return [paths[at] for at in np.unique(np.linspace(0, len(paths) - 1, count).round().astype(int))]


def compare(options: argparse.Namespace, clips: list[Path], seconds: int | None) -> list[object]:
    """The clips, the same answers as lid in float32 and as shipped, and the largest difference in a score."""
    exact = lid.load(options.model, device="cpu", precision="float32")
    shipped = lid.load(options.model, device="cpu")
    rate = exact.sample_rate
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{number}.wav" for number in range(len(clips))]
        for clip, file in zip(clips, files):
            soundfile.write(file, read(Source(str(clip)), rate)[: seconds and seconds * rate], rate)
        command = [options.python, "-I", "-c", BARE, options.folder, *files]
        printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        answers, scores = zip(*map(json.loads, printed.splitlines()))
        results = [list(model.identify_many(files, listen="all", words=False)) for model in (exact, shipped)]
    same = [
        sum(answer == (result.language or result.reason) for answer, result in zip(answers, found))
        for found in results
    ]
    differences = [
        np.abs(np.subtract(row, [*result.log_likelihoods.values()] or 0)).max()
        for row, result in zip(scores, results[0])
    ]
    return [len(clips), *same, f"{max(differences):.1e}"]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("manifest", type=Path)
    parser.add_argument("folder", help="that lid export wrote")
    parser.add_argument("--model", help="that was exported")
    parser.add_argument("--python", required=True, help="with onnxruntime and numpy, and no torch")
    parser.add_argument("--clips", type=int, default=200)
    parser.add_argument("--divide", action="store_true", help="give each clip one of the lengths, not all")
    options = parser.parse_args()
    clips = chosen_clips(options.manifest, options.clips)
    rows = [
        [name, *compare(options, clips[number :: len(LENGTHS)] if options.divide else clips, seconds)]
        for number, (name, seconds) in enumerate(LENGTHS.items())
    ]
    header = [
        "Length",
        "Clips",
        "Same answer, float32",
        "Same answer, as shipped",
        "Largest score difference",
    ]
    print(table(header, rows))


if __name__ == "__main__":
    main()
