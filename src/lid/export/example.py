"""Print the language of WAV files with the model in this folder. It needs only onnxruntime and numpy.

python example.py talk.wav [more.wav ...]
"""

import json
import os
import sys
import wave
from pathlib import Path

import numpy as np
import onnxruntime

FORMAT_VERSION = 1
THREADS = int(os.environ.get("OMP_NUM_THREADS") or 0)  # 0 is every core


class Recogniser:
    """The model and its description, from a folder that ``lid export`` wrote."""

    def __init__(self, folder: Path) -> None:
        self.about = json.loads((folder / "model.json").read_text(encoding="utf-8"))
        if self.about["format_version"] != FORMAT_VERSION:
            raise ValueError("model.json is of another format. Use the example.py that came with it.")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = THREADS
        options.log_severity_level = 3  # errors only: the optimiser warns of each constant it cannot fold
        self.session = onnxruntime.InferenceSession(folder / "model.onnx", options, ["CPUExecutionProvider"])

    def identify(self, samples: np.ndarray) -> tuple[str, float | None]:
        """The language of mono samples in [-1, 1] and its probability; or why there is none, and None."""
        return self.answer(*self.score(samples))

    def score(self, samples: np.ndarray) -> tuple[np.ndarray, float]:
        """Natural-log likelihoods with no prior in them, and the seconds of speech."""
        scores, speech_seconds = self.session.run(["scores", "speech_seconds"], {"samples": samples})
        return scores, float(speech_seconds)

    def answer(self, scores: np.ndarray, speech_seconds: float) -> tuple[str, float | None]:
        """Apply the priors of model.json."""
        if speech_seconds < self.about["min_speech_seconds"]:
            return "no speech", None
        languages = self.about["languages"]
        known = scores[: len(languages)].astype(np.float64)
        # A model that can say "none of these" has one more score, for any other language.
        if (unknown_prior := self.about["unknown_prior"]) is not None:
            any_known = np.logaddexp.reduce(known) - np.log(len(known))
            if scores[-1] + np.log(unknown_prior) > any_known + np.log1p(-unknown_prior):
                return "not a language that the model knows", None
        with np.errstate(divide="ignore"):  # a prior of 0 rules a language out
            joint = known + np.log(self.about["prior"])
        best = int(joint.argmax())
        return languages[best], float(np.exp(joint[best] - np.logaddexp.reduce(joint)))


def read_wav(path: str, sample_rate: int) -> np.ndarray:
    """(samples,) in float32, the mean of the channels, from 8, 16, 24 or 32-bit integers."""
    with wave.open(path) as file:
        if file.getframerate() != sample_rate:
            raise wave.Error(f"its rate is {file.getframerate()} Hz")
        width = file.getsampwidth()
        channels = file.getnchannels()
        data = np.frombuffer(file.readframes(file.getnframes()), np.uint8)
        count = len(data) // (width * channels)
        if count < file.getnframes():
            print(f"{path}: shorter than its header says; using what is there.", file=sys.stderr)
    if width > 4:
        raise wave.Error(f"its samples have {8 * width} bits")
    # Each sample goes into the high bytes of 32 bits. WAV stores 8-bit samples unsigned.
    widened = np.zeros((count * channels, 4), np.uint8)
    widened[:, -width:] = data[: count * channels * width].reshape(-1, width) ^ (0x80 if width == 1 else 0)
    return widened.view("<i4").reshape(-1, channels).mean(1, dtype=np.float32) / np.float32(2**31)


def main(paths: list[str], folder: Path) -> int:
    """Returns 1 if a file could not be read."""
    if not paths:
        print(__doc__, file=sys.stderr)
        return 2
    recogniser = Recogniser(folder)
    rate = recogniser.about["sample_rate"]
    status = 0
    for path in paths:
        try:
            answer, probability = recogniser.identify(read_wav(path, rate))
        except OSError as error:
            print(f"{path}: {error.strerror}.", file=sys.stderr)
            status = 1
        except (wave.Error, EOFError, RuntimeError) as error:
            print(
                f"{path}: not plain PCM WAV at {rate} Hz ({str(error) or 'it ends early'}). "
                f"Convert it: ffmpeg -i FILE -ac 1 -ar {rate} -c:a pcm_s16le out.wav",
                file=sys.stderr,
            )
            status = 1
        else:
            print(f"{path}\t{answer}" if probability is None else f"{path}\t{answer}\t{probability:.3f}")
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:], Path(__file__).parent))
