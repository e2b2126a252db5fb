"""How fast recordings are decoded, mixed and resampled to 16 kHz, whole and as the rows of a manifest.

    python benchmarks/decoding.py podcast.mp3 call.sph

The times are of the processor, in one thread.
"""

import argparse
import random
import time

from lid.audio.decode import Source, decode
from lid.audio.waveform import pieces

RATE = 16_000
ROW_SECONDS = 5


def timed(sources: list[Source]) -> tuple[float, float]:
    """The seconds of audio, and those that they took."""
    began = time.process_time()
    samples = sum(len(piece) for source in sources for piece in pieces(decode(source), RATE))
    return samples / RATE, time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="+")
    print("| File | Seconds | Times real time | Seconds an hour | As shuffled rows of 5 s, times as long |")
    print("|---|---|---|---|---|")
    for path in parser.parse_args().files:
        timed([Source(path, end=1.0)])  # loads the libraries
        seconds, whole = timed([Source(path)])
        starts = list(range(0, int(seconds), ROW_SECONDS))
        random.Random(0).shuffle(starts)
        _, rows = timed([Source(path, start, start + ROW_SECONDS) for start in starts])
        speed = seconds / whole
        print(f"| {path} | {seconds:.0f} | {speed:.0f} | {3600 / speed:.1f} | {rows / whole:.1f} |")


if __name__ == "__main__":
    main()
