"""``lid export``: a model as ONNX, to run without PyTorch."""

import argparse
from importlib.util import find_spec
from pathlib import Path

from lid.engines.chains import load_chain
from lid.support.console import say
from lid.support.errors import LidError

_LIBRARIES = ("onnx", "onnx_ir", "onnxruntime", "onnxscript")


def main(arguments: list[str]) -> None:
    """Write the folder, or raise ``LidError`` and leave it as it was."""
    parser = argparse.ArgumentParser(
        "lid export",
        description="Write a model as ONNX, which lid identify and lid serve run without PyTorch.",
    )
    parser.add_argument("--model", help="a checkpoint, default, fast, large, or any multilingual Whisper")
    parser.add_argument("--encoder", metavar="FOLDER", help="a local copy of the model's encoder")
    parser.add_argument(
        "--output", type=Path, required=True, metavar="FOLDER", help="for the graphs and weights"
    )
    parser.add_argument(
        "--precision", choices=("int8", "float32"), default="int8", help="of the model's Whisper"
    )
    options = parser.parse_args(arguments)
    if not all(map(find_spec, _LIBRARIES)):
        raise LidError("lid export needs lid's 'export' extra, or: pip install onnx onnxruntime onnxscript")
    from lid.export.folder import export

    folder = options.output.expanduser()
    chain = load_chain(options.model, options.encoder)
    has_whisper = any(node.kind == "whisper" for node in chain.nodes.values())
    difference = export(chain, folder, options.precision if has_whisper else "float32")
    say(f"Wrote {folder}. At three lengths, its scores were within {difference:.1g} of lid's in float32.")
    say(f"Try it: lid identify --model {folder} talk.mp3")
