"""The rows of the GPU tables, and the card's busy share while one is measured."""

import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch


@dataclass
class Row:
    """``busy`` is the share of the time in which the card ran any kernel."""

    work: str
    measured: str
    target: str = ""
    busy: str = ""


@dataclass
class Watch:
    """What ``watching`` found, once its block has ended."""

    seconds: float = 0.0
    busy: str = ""


@contextmanager
def watching(device: torch.device) -> Iterator[Watch]:
    """Times the block, while nvidia-smi samples the card ten times a second."""
    watch = Watch()
    sampler = None
    if device.type == "cuda" and shutil.which("nvidia-smi"):
        card = f"--id=GPU-{torch.cuda.get_device_properties(device).uuid}"
        query = [card, "--query-gpu=utilization.gpu", "--format=csv,noheader,nounits", "--loop-ms=100"]
        sampler = subprocess.Popen(["nvidia-smi", *query], stdout=subprocess.PIPE, text=True)
    began = time.perf_counter()
    try:
        yield watch
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        watch.seconds = time.perf_counter() - began
    finally:
        if sampler:
            sampler.terminate()
            samples = [int(word) for word in sampler.communicate()[0].split() if word.isdigit()]
            watch.busy = f"{sum(samples) / len(samples):.0f}%" if samples else ""
