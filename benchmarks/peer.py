"""The peer for speed, faster-whisper: python benchmarks/peer.py MODEL_FOLDER [--vad] [FILE...]

It needs ``pip install faster-whisper``. It is called as its users call it, in int8 on every core. With no
files it stays resident, and answers each path that comes on standard input.
"""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

BASE, SMALL, LARGE = (f"openai/whisper-{size}" for size in ("base", "small", "large-v3-turbo"))
VAD = "--vad"


def require() -> None:
    """Stop before lid's side has been measured in vain."""
    if not find_spec("faster_whisper"):
        raise SystemExit("This benchmark needs its peer: pip install faster-whisper")


def command(model: str = SMALL) -> list[str]:
    """What starts the peer, on the same weights as lid's. They are converted once."""
    from lid.support.files import cache_folder

    folder = cache_folder() / "faster-whisper" / model
    if not (folder / "model.bin").exists():
        from ctranslate2.converters import TransformersConverter

        converter = TransformersConverter(model, copy_files=["tokenizer.json", "preprocessor_config.json"])
        converter.convert(str(folder), quantization="int8", force=True)
    return [sys.executable, __file__, str(folder)]


def languages(paths: list[str | Path], vad: bool = False) -> list[str]:
    """The peer's answers, from a process of its own. ``vad`` turns on its speech detector."""
    arguments = [*command(), *[VAD] * vad, *map(str, paths)]
    return subprocess.run(arguments, check=True, capture_output=True, text=True).stdout.split()


if __name__ == "__main__":
    from faster_whisper import WhisperModel, decode_audio

    model = WhisperModel(sys.argv[1], device="cpu", compute_type="int8", cpu_threads=os.cpu_count())
    for path in [word for word in sys.argv[2:] if word != VAD] or map(str.strip, sys.stdin):
        print(model.detect_language(decode_audio(path), vad_filter=VAD in sys.argv)[0], flush=True)
