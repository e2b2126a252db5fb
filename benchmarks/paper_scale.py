"""Train every system for one pass at scale=paper on a few demo clips, and report the peak memory."""

import json
import sys
import tempfile

from growth import measure

from lid.pipeline.config.composing import config_folder, system_files

# These need a download, or are made of the others.
LEFT_OUT = (
    "whisper-lid",
    "encoder-probe",
    "ready",
    "ready-large",
    "auto",
    "finetune",
    "fusion",
    "prsvm-parallel",
)
ONE_PASS = [
    "scale.ubm.passes=1",
    "scale.ivector.passes=1",
    "scale.recipe.epochs=1",
    "scale.vector_recipe.epochs=1",
    "phones.recipe.epochs=1",
]
OWN_PASSES = {
    "i-joint": "system.joint.passes=1",
    "senone-joint": "system.joint.passes=1",
    "sngm": "system.subspace.passes=1",
    "senone-phonotactic": "system.subspace.passes=1",
    "x-blstm-e2e": "system.joint.recipe.epochs=1",
}

if __name__ == "__main__":
    systems = sys.argv[1:] or sorted(system_files([str(config_folder())]))
    peaks = {}
    with tempfile.TemporaryDirectory() as folder:
        shared = [
            "scale=paper",
            "frontend=mfcc",
            "data.demo_clips=1",
            "test=false",
            f"cache_dir={folder}/cache",
            f"output_dir={folder}/run",
        ]
        for system in (name for name in systems if name not in LEFT_OUT):
            own = [OWN_PASSES[system]] if system in OWN_PASSES else []
            peaks[system] = round(measure("train", f"system={system}", *shared, *ONE_PASS, *own).peak_mb)
            print(system, peaks[system], "MB", file=sys.stderr, flush=True)
    print(json.dumps({"peak_mb": peaks}))
