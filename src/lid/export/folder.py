"""The folder that ``lid export`` writes. It is put in place only once its graphs agree with the chain."""

import json
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import onnx_ir as ir
import torch

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.core.chain import Chain
from lid.engines.exports import (
    DESCRIPTION,
    FORMAT,
    PROGRAM,
    PROGRAM_VERSION,
    WEIGHTS,
    WHOLE,
    export_files,
    is_export,
)
from lid.engines.pytorch import TorchEngine
from lid.export import example
from lid.export.chain import add_chain, needed_outputs
from lid.export.checking import check
from lid.export.program import Part, Program
from lid.export.review import add_joining, add_word_check
from lid.export.weights import WeightFile
from lid.export.whole import whole_model
from lid.recognise.engine import Description
from lid.stages.frontends.frozen_encoder import FrozenEncoder
from lid.stages.frontends.trial_sound import syllables
from lid.stages.whisper.encoder import Whisper
from lid.support.console import say
from lid.support.digest import digest
from lid.support.errors import LidError
from lid.support.files import draft_folder, require_writable, writing
from lid.support.languages import OUT_OF_SET
from lid.support.version import __version__

_TRACED_SECONDS = 4.3


def export(chain: Chain, folder: Path, precision: str) -> float:
    """Write a chain that is on the CPU. Returns the largest difference that the check found in a score.

    ``precision`` is that of its Whispers: int8 or float32.
    """
    needed_outputs(chain)
    _refuse_foreign_files(folder, [WEIGHTS, WHOLE, "example.py", PROGRAM, DESCRIPTION])
    require_writable(folder)
    engine = TorchEngine(chain)
    with writing(folder), draft_folder(folder, ".lid-export-") as draft:
        say("Tracing the stages.")
        _set_precision(chain, precision)
        _write(engine, draft, precision)
        say("Checking the graphs against the model.")
        _set_precision(chain, "float32")
        difference = check(engine, draft, is_exact=precision == "float32")
        names = export_files(draft)
        _refuse_foreign_files(folder, names)
        # The description goes first and comes last, so that a folder that has one is whole.
        for name in reversed(export_files(folder) if is_export(folder) else []):
            (folder / name).unlink()
        for name in names:
            (draft / name).replace(folder / name)
    return difference


def _set_precision(chain: Chain, precision: str) -> None:
    for node in chain.nodes.values():
        if isinstance(node.stage, FrozenEncoder):
            node.stage.precision = precision if isinstance(node.stage, Whisper) else "float32"


def _write(engine: TorchEngine, folder: Path, precision: str) -> None:
    chain, model = engine.chain, engine.describe()
    before = set(folder.iterdir())
    program = Program(WeightFile(folder / WEIGHTS))
    add_chain(program, engine, torch.from_numpy(syllables(_TRACED_SECONDS, chain.sample_rate)))
    words = add_word_check(program, engine.words, folder) if engine.words and engine.words.can_read else None
    if engine.second:
        add_joining(program, engine.second)
    parts = [_saved(part, folder / f"graph-{number:02}.onnx") for number, part in enumerate(program.parts)]
    ir.save(whole_model(program, chain.sample_rate), folder / WHOLE)
    shutil.copyfile(example.__file__, folder / "example.py")
    listed = {
        "format_version": PROGRAM_VERSION,
        "files": sorted(path.name for path in set(folder.iterdir()) - before),
        "model": {
            "fingerprint": digest(model.fingerprint, precision),
            "has_unknown": OUT_OF_SET in model.columns,
            "words": model.words if words else None,
            **{
                name: getattr(model, name)
                for name in ("listens_until_sure", "takes_speech", "consults_below")
            },
        },
        "detector_rate": chain.spec(engine.detector).rate,
        "words": words,
        "names": {name: [value.name for value in values] for name, values in program.names.items()},
        "parts": parts,
    }
    (folder / PROGRAM).write_text(json.dumps(listed) + "\n", encoding="utf-8")
    (folder / DESCRIPTION).write_text(
        json.dumps(description(model), indent=1, ensure_ascii=False) + "\n", encoding="utf-8"
    )


def _saved(part: Part, path: Path) -> dict[str, Any]:
    ir.save(part.model, path)
    constants = [value.const_value for value in part.model.graph.initializers.values()]
    return {
        "file": path.name,
        "inputs": [value.name for value in part.inputs],
        "outputs": [value.name for value in part.outputs],
        "in_chunks": part.in_chunks,
        "in_int8": any(node.op_type == "MatMulInteger" for node in part.model.graph),
        "weights": sum(constant.nbytes for constant in constants if constant is not None),
    }


def description(model: Description) -> dict[str, Any]:
    """The content of ``model.json``: all that it takes to turn the scores into an answer."""
    log_prior, unknown_prior = model.default_log_prior, model.unknown_prior
    return {
        "format": FORMAT,
        "format_version": example.FORMAT_VERSION,
        "lid_version": __version__,
        "sample_rate": model.sample_rate,
        "calibrated": model.calibrated,
        "min_speech_seconds": MIN_SPEECH_SECONDS,
        "unknown_prior": unknown_prior if OUT_OF_SET in model.columns else None,
        "languages": model.languages,
        "prior": np.exp(log_prior - np.logaddexp.reduce(log_prior)).tolist(),
    }


def _refuse_foreign_files(folder: Path, names: list[str]) -> None:
    """An earlier export is replaced, but nothing else is."""
    own = export_files(folder) if is_export(folder) else []
    if taken := [name for name in names if name not in own and os.path.lexists(folder / name)]:
        raise LidError(f"{folder / taken[0]} exists, and is not from lid export. Choose another --output.")
