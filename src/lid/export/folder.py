"""The folder that ``lid export`` writes. It is put in place only once its graph agrees with the chain."""

import json
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import onnx_ir as ir
import onnxruntime
import torch

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.core.batch import Batch
from lid.core.chain import AUDIO, UNCALIBRATED, Chain
from lid.engines.pytorch import TorchEngine
from lid.export import example
from lid.export.chain import needed_outputs, to_onnx
from lid.stages.frontends.frozen_encoder import FrozenEncoder
from lid.stages.frontends.trial_sound import syllables
from lid.support.console import say
from lid.support.errors import LidError
from lid.support.files import draft_folder, require_writable, writing
from lid.support.languages import OUT_OF_SET
from lid.support.version import __version__

FORMAT = "lid-export"
TOLERANCE = 1e-2  # of a log-likelihood
# The description comes last, so that a folder that has one is whole.
_FILES = ("model.onnx.data", "model.onnx", "example.py", "model.json")
_MAX_INLINE_BYTES = 1900 << 20  # an ONNX file holds at most 2 GiB
_TRACED_SECONDS = 4.3
_CHECKED_SECONDS = (0.9, 7.1, 34.0)  # the last is encoded in two chunks
_RELATIVE_TOLERANCE = 1e-3  # for scores far from zero: cached frames have 11 bits, and the graph's have more
_ERRORS_ONLY = 3


def export(chain: Chain, folder: Path) -> float:
    """Write a chain that is on the CPU. Returns the largest difference that the check found in a score."""
    needed_outputs(chain)
    _refuse_foreign_files(folder)
    require_writable(folder)
    for node in chain.nodes.values():
        if isinstance(node.stage, FrozenEncoder):
            node.stage.precision = "float32"
    with writing(folder), draft_folder(folder, ".lid-export-") as draft:
        say("Tracing the stages.")
        _save(to_onnx(chain, torch.from_numpy(syllables(_TRACED_SECONDS, chain.sample_rate))), draft)
        say("Checking the graph against the model.")
        difference = _check(chain, draft / "model.onnx")
        shutil.copyfile(example.__file__, draft / "example.py")
        text = json.dumps(description(chain), indent=1, ensure_ascii=False)
        (draft / "model.json").write_text(text + "\n", encoding="utf-8")
        for name in _FILES:
            if (draft / name).exists():
                (draft / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    return difference


def description(chain: Chain) -> dict[str, Any]:
    """The content of ``model.json``: all that it takes to turn the scores into an answer."""
    model = TorchEngine(chain).describe()
    log_prior, unknown_prior = model.default_log_prior, model.unknown_prior
    return {
        "format": FORMAT,
        "format_version": example.FORMAT_VERSION,
        "lid_version": __version__,
        "sample_rate": chain.sample_rate,
        "calibrated": not chain.about.get(UNCALIBRATED),
        "min_speech_seconds": MIN_SPEECH_SECONDS,
        "unknown_prior": unknown_prior if OUT_OF_SET in chain.languages else None,
        "languages": model.languages,
        "prior": np.exp(log_prior - np.logaddexp.reduce(log_prior)).tolist(),
    }


def _refuse_foreign_files(folder: Path) -> None:
    """An earlier export is replaced, but nothing else is."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        if json.loads((folder / "model.json").read_text(encoding="utf-8"))["format"] == FORMAT:
            return
    if taken := [name for name in _FILES if os.path.lexists(folder / name)]:
        raise LidError(f"{folder / taken[0]} exists, and is not from lid export. Choose another --output.")


def _save(model: ir.Model, folder: Path) -> None:
    weights = [weight.const_value for weight in model.graph.initializers.values()]
    too_large = sum(weight.nbytes for weight in weights if weight is not None) > _MAX_INLINE_BYTES
    ir.save(model, folder / "model.onnx", external_data="model.onnx.data" if too_large else None)


def _check(chain: Chain, path: Path) -> float:
    """Score lengths other than the traced one in both ways, and refuse a graph that differs."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = _ERRORS_ONLY
    fault = "Nothing was written. Please report this with the model's config."
    largest = 0.0
    sounds = [syllables(seconds, chain.sample_rate) for seconds in _CHECKED_SECONDS]
    try:
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
        found = [session.run(["piece_scores", "piece_speech_seconds"], {"samples": wave}) for wave in sounds]
    except Exception as error:  # onnxruntime's errors share no base class
        cause = " ".join(str(error).split())[-150:]
        raise LidError(f"onnxruntime cannot run the graph ({cause}). {fault}") from error
    for seconds, sound, (scores, speech_seconds) in zip(_CHECKED_SECONDS, sounds, found):
        audio = Batch.of_waveforms([torch.from_numpy(sound)], chain.sample_rate)
        expected, speech = chain.compute([chain.roles["scores"], chain.spoken], {AUDIO: audio})
        difference = float(np.abs(scores - expected.vectors.numpy()).max())
        allowed = TOLERANCE + _RELATIVE_TOLERANCE * float(expected.vectors.abs().max())
        if not (difference <= allowed and np.allclose(speech_seconds, speech.seconds.numpy(), atol=1e-3)):
            raise LidError(
                f"At {seconds:g} s the graph differs from the model by {difference:.3g} in a score, "
                f"with {speech_seconds[0]:.2f} s of speech for {speech.seconds[0]:.2f} s. {fault}"
            )
        largest = max(largest, difference)
    return largest
