"""Whether an export answers as its checkpoint does, and how large the install that runs it is.

lid export --output lid-onnx
python benchmarks/export.py world.tsv lid-onnx

It installs the runtime into a new environment, and runs that one's ``lid identify`` on the test clips.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from pages import megabytes, publish, table
from ready import EXTRACTOR, Model, count, forced, printed, share

from lid.corpora.manifest import read_corpus
from lid.data.view import View
from lid.pipeline.corpus.durations import measured
from lid.recognise.messages import from_json
from lid.recognise.result import Result

RUNTIME = Path(__file__).parents[1] / "runtime"


def in_the_runtime(folder: Path, paths: list[str]) -> tuple[list[Result], float]:
    """Its results, and the MB that installing it adds."""
    with tempfile.TemporaryDirectory() as name:
        subprocess.run([sys.executable, "-m", "venv", name], check=True)
        empty = megabytes(Path(name, "lib"))
        subprocess.run([Path(name, "bin", "pip"), "install", "--quiet", RUNTIME], check=True)
        command = [Path(name, "bin", "lid"), "identify", "--json", "--model", folder, *paths]
        lines = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()
        return [from_json(json.loads(line)) for line in lines], megabytes(Path(name, "lib")) - empty


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("manifest")
    parser.add_argument("folder", type=Path, help="the default model's export")
    options = parser.parse_args()
    test, _ = measured(read_corpus(options.manifest).split("test"), EXTRACTOR, "test")
    truth = np.array(test["language"])
    exported, installed = in_the_runtime(options.folder, test["path"])
    original = Model("default").identified(View("whole", test))
    rows = [
        ["Installed packages; the folder", f"{installed:.0f} MB; {megabytes(options.folder):.0f} MB"],
        ["The checkpoint's answer", share(printed(exported) == printed(original))],
        *(
            [
                f"{title}: export; checkpoint",
                "; ".join(count(said(one) != truth) for one in (exported, original)),
            ]
            for title, said in (("Errors", forced), ("Wrong or withheld", printed))
        ),
    ]
    publish("performance.md", "export", table(["The default model's export", ""], rows))
