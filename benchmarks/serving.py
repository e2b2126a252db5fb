"""``lid serve`` under load, on loopback: python benchmarks/serving.py WORLD_MANIFEST

Run it on an idle machine. Each part is bounded in time or in count.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import httpx
import numpy as np
import psutil
from pages import publish, table
from recordings import RATE
from websockets.sync.client import connect

from lid.audio.decode import Source
from lid.audio.waveform import read
from lid.corpora.manifest import read_corpus

CLIENTS = (1, 8, 32)
CLIPS = 32
MAX_LAG_SECONDS = 1.0  # by which a call's last answer may follow its last sample
FRAME_SECONDS = 0.1
MAX_CALLS = 32


@contextmanager
def serving(model: str) -> Iterator[tuple[httpx.Client, psutil.Process]]:
    command = [sys.executable, "-m", "lid", "serve", "--model", model, "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            address = next(line for line in process.stderr if line.startswith("Serving on")).split()[-1]
            with httpx.Client(base_url=address, trust_env=False, timeout=120) as client:
                yield client, psutil.Process(process.pid)
        finally:
            process.terminate()


def ask(client: httpx.Client, audio: bytes, force: bool = False) -> tuple[str | None, float]:
    answer = client.post(f"/identify?top=1&force={force}", content=audio).raise_for_status().json()
    return answer["language"], max(answer["probabilities"].values(), default=0)


def load(
    client: httpx.Client, clips: list[bytes], clients: int, seconds: float
) -> tuple[float, list[float], list[tuple[int, tuple]]]:
    """The requests a second, their latencies, and each one's clip and answer."""
    numbers = count()
    began = time.monotonic()

    def one_client(_: int) -> list[tuple[float, tuple[int, tuple]]]:
        found = []
        while (sent := time.monotonic()) < began + seconds:
            at = next(numbers) % len(clips)
            answer = ask(client, clips[at])
            found.append((time.monotonic() - sent, (at, answer)))
        return found

    with ThreadPoolExecutor(clients) as threads:
        latencies, answers = zip(*(one for found in threads.map(one_client, range(clients)) for one in found))
    return len(answers) / (time.monotonic() - began), list(latencies), list(answers)


def load_row(client: httpx.Client, clips: list[bytes], alone: list, clients: int, seconds: float) -> list:
    rate, latencies, answers = load(client, clips, clients, seconds)
    same = [name == alone[at][0] and abs(share - alone[at][1]) < 1e-4 for at, (name, share) in answers]
    percentiles = [f"{value:.2f} s" for value in np.percentile(latencies, (50, 99))]
    return [clients, f"{rate:.1f}", *percentiles, f"{sum(same)} of {len(same)}"]


def call_lag(port: int, samples: np.ndarray, query: str) -> float:
    """Sends at the pace of speech. Returns how long after its end the last answer comes."""
    frames = np.array_split(
        (samples * 32767).clip(-32768, 32767).astype("<i2"), len(samples) / RATE / FRAME_SECONDS
    )
    address = f"ws://127.0.0.1:{port}/stream?rate={RATE}&top=1{query}"
    # A stream is read only as fast as it is scored, so a ping may wait behind the audio.
    with connect(address, proxy=None, max_queue=None, ping_interval=None) as call:
        began = time.monotonic()
        for number, frame in enumerate(frames, start=1):
            time.sleep(max(0, began + number * FRAME_SECONDS - time.monotonic()))
            call.send(frame.tobytes())
        call.send("end")
        next(message for message in call if json.loads(message).get("final"))
        return time.monotonic() - began - len(samples) / RATE


def worst_lag(port: int, speech: np.ndarray, query: str, seconds: float, calls: int) -> float:
    """Of so many calls at once. Every call speaks all the time."""
    samples = round(seconds * RATE)
    looped = np.concatenate([speech, np.resize(speech, samples)])

    def one(number: int) -> float:
        time.sleep(2 * number / calls)
        return call_lag(port, looped[number * 7 * RATE % len(speech) :][:samples], query)

    with ThreadPoolExecutor(calls) as threads:
        return max(threads.map(one, range(calls)))


def calls_kept_up_with(port: int, speech: np.ndarray, query: str, seconds: float) -> int:
    """By doubling, then bisection, so that no trial falls far behind."""
    most, too_many = 0, MAX_CALLS + 1
    while too_many - most > 1:
        middle = min(max(2, 2 * most), (most + too_many) // 2)
        keeps_up = worst_lag(port, speech, query, seconds, middle) <= MAX_LAG_SECONDS
        most, too_many = (middle, too_many) if keeps_up else (most, middle)
    return most


def loads(paths: list[str], options: argparse.Namespace) -> str:
    clips = [Path(path).read_bytes() for path in paths]
    with serving("default") as (client, _):
        alone = [ask(client, clip) for clip in clips]
        rows = [load_row(client, clips, alone, clients, options.seconds) for clients in CLIENTS]
    return table(
        ["Clients", "Requests a second", "Median latency", "99th percentile", "Answers as when alone"], rows
    )


def calls(paths: list[str], options: argparse.Namespace) -> str:
    speech = np.concatenate([read(Source(path), RATE) for path in paths])
    rows = []
    for model in ("default", "fast"):
        with serving(model) as (client, _):
            queries = ("", "&languages=en,es")
            rows.append(
                [
                    f"`{model}`",
                    *(
                        calls_kept_up_with(client.base_url.port, speech, query, options.seconds)
                        for query in queries
                    ),
                ]
            )
    return table(["Model", "Live calls", "With `languages`"], rows)


def memory(paths: list[str], options: argparse.Namespace) -> str:
    clips = [Path(path).read_bytes() for path in paths]
    sizes = {}
    with serving("fast") as (client, process), ThreadPoolExecutor(8) as threads:
        step = options.requests // 5
        for done in range(step, options.requests + 1, step):
            list(threads.map(lambda number: ask(client, clips[number % len(clips)]), range(step)))
            sizes[f"{done:,}"] = f"{process.memory_info().rss >> 20} MB"
    return table(["After requests", *sizes], [["Resident memory, `fast`", *sizes.values()]])


if __name__ == "__main__":
    parts = {"load": loads, "calls": calls, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seconds", type=float, default=20, help="of each load, and of each call")
    parser.add_argument("--requests", type=int, default=10_000, help="for the memory")
    options = parser.parse_args()
    test = read_corpus(options.manifest).split("test")["path"]
    for part in options.only:
        publish(
            "performance.md", f"serving {part}", parts[part](test[:: len(test) // CLIPS][:CLIPS], options)
        )
