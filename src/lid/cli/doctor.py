"""``lid doctor``: what is installed, what devices there are, and whether they compute what the CPU does."""

import argparse
import os
import platform
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata

import torch

from lid import __version__
from lid.support.console import printable, say, show_table
from lid.support.devices import encoder_dtype, has_bfloat16, missing_kernels, pick_device, training_precision

_PACKAGES = (
    "torch",
    "torchaudio",
    "pytorch-lightning",
    "hydra-core",
    "numpy",
    "soundfile",
    "av",
    "transformers",
    "onnxruntime",
    "submitit",
)


def main(arguments: list[str]) -> int:
    """Returns 1 if any stage fails on the device, or differs from the CPU."""
    parser = argparse.ArgumentParser(
        "lid doctor",
        description="Show versions and devices, then fit and run every stage briefly on the device and "
        "compare it with the CPU. Nothing is fetched. Paste the output into a bug report.",
    )
    parser.add_argument("--device", default="auto", help="auto, cpu, gpu, mps, cuda:1 and so on")
    options = parser.parse_args(arguments)
    # Printed before anything is tried, since a broken driver can end the process.
    _show("lid", f"{__version__} on Python {platform.python_version()}, {platform.platform()}")
    _show("packages", ", ".join(_versions()))
    for name, description in _devices():
        _show(name, description)
    device = pick_device(options.device)
    encoders = str(encoder_dtype(device)).removeprefix("torch.")
    _show("chosen", f"{device}; frozen encoders run in {encoders}; networks train {_training(device)}")
    return _check(device, "32-true" if device.type == "cpu" else training_precision(device, "bf16-mixed"))


def _training(device: torch.device) -> str:
    """What ``trainer.precision=auto`` and ``trainer.graphs`` come to."""
    floats = "in bfloat16" if has_bfloat16(device) else "in float32"
    if device.type == "cuda":
        return f"{floats}, from CUDA graphs"
    return f"{floats} on crops of one length, and else in float32" if has_bfloat16(device) else floats


def _check(device: torch.device, precision: str) -> int:
    from lid.doctor import check_device  # imports Lightning, which may be what is broken

    findings = list(check_device(device, precision, graphs=device.type == "cuda"))
    rows = []
    for finding in findings:
        error = "" if finding.relative_error is None else f"{finding.relative_error:.0e}"
        speed = "" if finding.speed is None else f"{finding.speed:,.0f}"
        verdict = "FAILED" if finding.problem else "ok"
        rows.append(
            [f"{finding.family}: {finding.work}", finding.device, finding.precision, error, speed, verdict]
        )
    header = ["stage", "on", "in", "error against the CPU", "times real time", ""]
    show_table("Small stages with random weights, on a few seconds of synthetic sound", header, rows)
    failed = [finding for finding in findings if finding.problem]
    for finding in failed:
        _show("FAILED", f"{finding.work}: {finding.problem}")
    if device.type == "cpu":
        say("The device is the CPU, so this shows only that each stage runs, and how fast.")
    return 1 if failed else 0


def _versions() -> Iterator[str]:
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            # Only torch itself names its build, such as +cu130, which decides the cards that it can use.
            version = torch.__version__ if package == "torch" else metadata.version(package)
            yield f"{package} {version}"


def _devices() -> Iterator[tuple[str, str]]:
    instructions = torch.backends.cpu.get_cpu_capability()
    threads = f"{torch.get_num_threads()} of {os.cpu_count()} threads"
    yield "cpu", f"{platform.machine()}, {instructions}, {threads}, {_bfloat16(torch.device('cpu'))}"
    if torch.backends.mps.is_available():
        yield "mps", "Apple's GPU; stages that need float64 run on the CPU"
    yield "cuda", _cuda_build()
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        card = torch.device("cuda", index)
        facts = torch.cuda.get_device_properties(card)
        memory = f"{facts.total_memory / 2**30:.0f} GiB"
        description = f"{facts.name}, {memory}, compute capability {facts.major}.{facts.minor}"
        yield str(card), missing_kernels(card) or f"{description}, {_bfloat16(card)}"


def _cuda_build() -> str:
    if not (torch.version.cuda or torch.version.hip):
        return "this build of torch has no CUDA"
    build = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    if not torch.cuda.is_available():
        visible = os.environ.get("CUDA_VISIBLE_DEVICES", "not set")
        return f"{build}, but no card is visible. Check the driver, and CUDA_VISIBLE_DEVICES ({visible})"
    return f"{build}, with kernels for {' '.join(torch.cuda.get_arch_list())}"


def _bfloat16(device: torch.device) -> str:
    return "bfloat16" if has_bfloat16(device) else "no bfloat16"


def _show(name: str, text: str) -> None:
    print(f"{name:10}{printable(text)}", flush=True)
