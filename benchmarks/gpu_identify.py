"""The parts of gpu.py that time identifying. The clips are the test split's, as FLAC, each many times over.

A command runs in this process, so that torch's import and the reading of weights count only where a row says
so. Loading the checkpoint, starting the decoders and capturing graphs always count.
"""

import io
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from functools import cached_property
from pathlib import Path

import numpy as np
import serving
import soundfile
import torch
from padded_whisper import PaddedWhisper
from recordings import RATE, write_mp3
from watching import Row, watching

from lid.audio.decode import Source
from lid.audio.waveform import read
from lid.cli.main import main
from lid.corpora.manifest import read_corpus

PARTS = ("files", "large", "others", "long", "serve")
COPIES = 8
CALL_SECONDS = 8


class Identifying:
    """Each part is a method that yields its rows."""

    def __init__(self, manifest: Path, folder: Path, device: torch.device, trial: bool) -> None:
        self.manifest = manifest
        self.folder = folder
        self.device = device
        self.trial = trial
        self.model = "fast" if trial else "default"

    @cached_property
    def test(self) -> list[tuple[str, str, np.ndarray]]:
        """Each clip's path, language and waveform."""
        test = read_corpus(self.manifest).split("test")
        rows = list(zip(test["path"], test["language"]))[:: 200 if self.trial else 1]
        with ThreadPoolExecutor() as threads:
            waveforms = threads.map(lambda row: read(Source(row[0]), RATE), rows)
            return [(*row, waveform) for row, waveform in zip(rows, waveforms)]

    def written(self, name: str, seconds: float | None = None) -> list[str]:
        """The clips, or their starts, as FLAC files. Their copies are links."""

        def write(number: int) -> list[str]:
            paths = [
                self.folder / name / f"{copy}-{number}.flac" for copy in range(1 if self.trial else COPIES)
            ]
            soundfile.write(paths[0], self.test[number][2][: seconds and round(seconds * RATE)], RATE)
            for path in paths[1:]:
                os.link(paths[0], path)
            return [*map(str, paths)]

        (self.folder / name).mkdir()
        with ThreadPoolExecutor() as threads:
            return [path for copy in zip(*threads.map(write, range(len(self.test)))) for path in copy]

    @cached_property
    def clips(self) -> list[str]:
        return self.written("clips")

    def answers(self, *arguments: str, model: str | None = None) -> tuple[list[dict], float, str]:
        """The lines of ``lid identify``, its seconds, and the card's busy share."""
        flags = ["--model", model or self.model, "--device", str(self.device), "--force"]
        flags += [] if "--manifest" in arguments else ["--json", "--top", "1"]
        with (
            redirect_stdout(io.StringIO()) as printed,
            redirect_stderr(io.StringIO()),
            watching(self.device) as watch,
        ):
            main(["identify", *flags, *arguments])
        lines = [json.loads(line) for line in printed.getvalue().splitlines() if line.startswith("{")]
        return lines, watch.seconds, watch.busy

    def errors(self, languages: list[str | None]) -> str:
        wrong = sum(said != truth for said, (_, truth, _) in zip(languages, self.test))
        return f"{wrong} errors in {len(self.test)}"

    def rate_row(
        self, work: str, paths: list[str], *flags: str, target: str = "", model: str | None = None
    ) -> Row:
        lines, seconds, busy = self.answers(*flags, *paths, model=model)
        self.last_rate = len(paths) / seconds
        errors = self.errors([line["language"] for line in lines])
        return Row(work, f"{self.last_rate:.0f} clips a second; {errors}", target, busy)

    def peer_row(self, model: str, target: str) -> Row:
        """Beside the row before it."""
        peer = PaddedWhisper("openai/whisper-tiny" if self.trial else model, self.device)
        paths = self.clips[: 2 * len(self.test)]
        peer.logits_of_files(paths[:64])
        with watching(self.device) as watch:
            logits = peer.logits_of_files(paths)
        codes = list(peer.config.language_tokens)
        rate = len(paths) / watch.seconds
        errors = self.errors([codes[at] for at in logits.argmax(1)])
        found = f"{rate:.0f} clips a second; {errors}. lid is {self.last_rate / rate:.1f} times as fast"
        return Row(f"... transformers with `{Path(model).name}`, in batches", found, target, watch.busy)

    def files(self) -> Iterator[Row]:
        self.answers(*self.clips[:3])
        yield self.rate_row("`lid identify`", self.clips, target="600")
        table = self.folder / "clips.tsv"
        table.write_text("".join(f"{line}\n" for line in ["path", *self.clips]))
        _, seconds, busy = self.answers("--manifest", str(table), "--output", str(self.folder / "labels"))
        yield Row("... with `--manifest`", f"{len(self.clips) / seconds:.0f} clips a second", "600", busy)
        yield self.rate_row("... with `--no-words`", self.clips, "--no-words")
        yield self.peer_row("openai/whisper-small", "2 times")

    def large(self) -> Iterator[Row]:
        model = self.model if self.trial else "large"
        self.answers(*self.clips[:40], model=model)
        yield self.rate_row("`lid identify --model large`", self.clips[: 4 * len(self.test)], model=model)
        yield self.peer_row("openai/whisper-large-v3-turbo", "3 times")

    def others(self) -> Iterator[Row]:
        copies = 1 if self.trial else COPIES // 2
        yield self.rate_row("`lid identify` on Opus", [path for path, _, _ in self.test] * copies)
        yield self.rate_row(
            "... on the clips' first 3 s", self.written("short", 3)[: copies * len(self.test)]
        )
        command = [sys.executable, "-m", "lid", "identify", "--model", self.model, self.clips[0]]
        with watching(self.device) as watch:
            subprocess.run(command, check=True, capture_output=True)
        yield Row("... on one clip, in a new process", f"{watch.seconds:.1f} s")

    def long(self) -> Iterator[Row]:
        """The clips end to end, so that the language changes every ten minutes or so."""
        waveform = np.concatenate([waveform for _, _, waveform in self.test])[: 3600 * RATE]
        flac, mp3 = self.folder / "hour.flac", self.folder / "hour.mp3"
        soundfile.write(flac, waveform, RATE)
        write_mp3(mp3, waveform)
        for work, arguments, target in (
            ("`--timeline` on an hour of FLAC", ["--timeline", str(flac)], "1,000"),
            ("... of MP3, 44.1 kHz stereo", ["--timeline", str(mp3)], ""),
            ("`lid identify` on that MP3", [str(mp3)], ""),
        ):
            _, seconds, busy = self.answers(*arguments)
            found = f"{seconds:.1f} s, or {len(waveform) / RATE / seconds:,.0f} times real time"
            yield Row(work, found, target, busy)

    def serve(self) -> Iterator[Row]:
        clips = [Path(path).read_bytes() for path in self.clips[: len(self.test) : 1 if self.trial else 5]]
        with serving.serving(self.model) as (client, _):
            for clients, target in ((1, "25 ms"), (32, "250")):
                with watching(self.device) as watch:
                    rate, latencies, _ = serving.load(client, clips, clients, 3)
                found = f"{rate:.0f} a second; median {1000 * np.median(latencies):.0f} ms"
                yield Row(f"`lid serve`, {clients} at once", found, target, watch.busy)
            yield from self.calls(client.base_url.port)

    def calls(self, port: int) -> Iterator[Row]:
        speech = np.concatenate([waveform for _, _, waveform in self.test[::5]])
        for calls in (2,) if self.trial else (300, 200, 100):
            with watching(self.device) as watch:
                lag = serving.worst_lag(port, speech, "", CALL_SECONDS, calls)
            if lag <= serving.MAX_LAG_SECONDS:
                break
        yield Row(
            f"... {calls} live calls", f"the last answer is at most {lag:.2f} s late", "300", watch.busy
        )
