"""``lid export``: a model as ONNX, to run without PyTorch."""

import argparse
from importlib.util import find_spec
from pathlib import Path

from lid.core.chain import SECOND, WORDS
from lid.engines.loading import load_chain
from lid.support.console import say
from lid.support.errors import LidError

_LIBRARIES = ("onnx", "onnx_ir", "onnxruntime", "onnxscript")


def main(arguments: list[str]) -> None:
    """Write the folder, or raise ``LidError`` and leave it as it was."""
    parser = argparse.ArgumentParser(
        "lid export", description="Write a model as ONNX that goes from samples to calibrated scores."
    )
    parser.add_argument("--model", help="a checkpoint, default, fast, large, or any multilingual Whisper")
    parser.add_argument("--encoder", metavar="FOLDER", help="a local copy of the model's encoder")
    parser.add_argument(
        "--output", type=Path, required=True, metavar="FOLDER", help="for model.onnx, model.json, example.py"
    )
    options = parser.parse_args(arguments)
    if not all(map(find_spec, _LIBRARIES)):
        raise LidError("lid export needs lid's 'export' extra, or: pip install onnx onnxruntime onnxscript")
    from lid.export.folder import export

    folder = options.output.expanduser()
    chain = load_chain(options.model, options.encoder)
    difference = export(chain, folder)
    if SECOND in chain.roles:
        say("The export has no second opinion: it holds the smaller Whisper alone.")
    if WORDS in chain.roles:
        say("The export has no word check, so it answers as lid identify --no-words does.")
    say(f"Wrote {folder}. At three lengths, its scores were within {difference:.1g} of lid's in float32.")
    say(f"Try it: python {folder / 'example.py'} talk.wav")
