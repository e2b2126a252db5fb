"""Choosing a device and its precision, and living within its memory."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, ClassVar, Protocol, TypeVar

import torch

from lid.support.console import warn
from lid.support.errors import LidError

CPU = torch.device("cpu")
_WITHOUT_FLOAT64 = ("mps",)
_CPU_CHUNK_ELEMENTS = 1 << 24
_BYTES_A_CHUNK_ELEMENT = 256  # of a card's memory: eight results in float64 then take a quarter of it
_FIRST_WITH_BFLOAT16 = (8, 0)  # Ampere's compute capability
# Only torch's CUDA allocator has an exception of its own. MPS and NVIDIA's libraries raise RuntimeError.
_OUT_OF_MEMORY = re.compile(r"out of memory|ALLOC_FAILED|Invalid buffer size")

Item = TypeVar("Item")
Result = TypeVar("Result")


class Placed(Protocol):
    """What the choice of a device needs to know of a stage."""

    needs_float64: ClassVar[bool]


def pick_device(name: str) -> torch.device:
    """The device for ``auto``, ``gpu`` or one of torch's names.

    ``auto`` passes over a card that the installed torch cannot drive, and says so.
    """
    if name in ("auto", "gpu"):
        return _best_device(cpu_will_do=name == "auto")
    try:
        device = torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise LidError(f"The device '{name}' is not available here. Use cpu or auto.") from error
    if device.type == "cuda" and (problem := missing_kernels(device)):
        raise LidError(problem)
    return device


def _best_device(cpu_will_do: bool) -> torch.device:
    if torch.cuda.is_available():
        cards = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
        preferred = cards[torch.cuda.current_device()]
        for card in (preferred, *cards):
            if not missing_kernels(card):
                return card
        if not cpu_will_do:
            raise LidError(missing_kernels(preferred))
        _warn_once(f"Running on the CPU. {missing_kernels(preferred)}")
        return CPU
    if torch.backends.mps.is_available():
        return torch.device("mps", 0)
    if not cpu_will_do:
        raise LidError("The device 'gpu' is not available here. Use cpu or auto; 'lid doctor' says more.")
    return CPU


def missing_kernels(card: torch.device) -> str:
    """Why the installed torch cannot run on a CUDA card, or an empty string if it can."""
    builds = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    if not builds:  # ROCm names its targets otherwise
        return ""
    capability = torch.cuda.get_device_capability(card)
    for kind, major, minor in builds:
        built_for = (int(major), int(minor))
        # Machine code runs within its own generation. PTX, "compute", is compiled for any later card.
        if built_for <= capability and (kind == "compute" or built_for[0] == capability[0]):
            return ""
    return (
        f"torch {torch.__version__} has no kernels for the {torch.cuda.get_device_name(card)} "
        f"(compute capability {capability[0]}.{capability[1]}). Install a build of torch that has."
    )


def device_for(stage: Placed, device: torch.device) -> torch.device:
    """Apple's MPS has no float64, so the stages that need it run beside it on the CPU."""
    return CPU if stage.needs_float64 and device.type in _WITHOUT_FLOAT64 else device


def memory_of(device: torch.device) -> int:
    """A GPU's memory in bytes. MPS shares the machine's, and is taken to have that of a small card."""
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else 8 << 30


def room_on(device: torch.device) -> int:
    """The bytes of data that may be kept on a CUDA card: half of what is free, or in torch's reserve."""
    if device.type != "cuda":
        return 0
    in_reserve = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (torch.cuda.mem_get_info(device)[0] + in_reserve) // 2


def chunk_elements(device: torch.device) -> int:
    """How many numbers an intermediate result may hold. A GPU needs large ones to be busy."""
    return _CPU_CHUNK_ELEMENTS if device.type == "cpu" else memory_of(device) // _BYTES_A_CHUNK_ELEMENT


def sent(numbers: Any, device: torch.device) -> torch.Tensor:
    """A list or array as a tensor on ``device``. Unlike ``torch.tensor``, it waits for no CUDA card."""
    tensor = torch.as_tensor(numbers, device=CPU)
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware multiplies bfloat16 itself. Emulated, as on a T4, it is slower than float32."""
    if device.type == "cuda":
        return bool(torch.version.hip) or torch.cuda.get_device_capability(device) >= _FIRST_WITH_BFLOAT16
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def encoder_dtype(device: torch.device, precision: str = "auto") -> torch.dtype:
    """The floats of a frozen encoder: bfloat16 for ``auto`` and ``bfloat16`` where native, else float32."""
    if precision in ("auto", "bfloat16") and has_bfloat16(device):
        return torch.bfloat16
    if precision == "bfloat16":
        _warn_once(f"The device '{device}' has no bfloat16 of its own, so the encoder runs in float32.")
    return torch.float32


def training_precision(device: torch.device, wanted: str) -> str:
    """The nearest of Lightning's precisions to ``wanted`` that the device has hardware for, or ``auto``."""
    if wanted == "auto":
        return wanted if has_bfloat16(device) else "32-true"
    if wanted == "32-true" or (wanted == "16-mixed" and device.type == "cuda"):
        return wanted
    if has_bfloat16(device):
        chosen = "bf16-mixed"
    elif device.type == "cuda":
        chosen = "16-mixed"  # the loss is then scaled
    else:
        chosen = "32-true"
    if chosen != wanted:
        _warn_once(f"The device '{device.type}' is not made for {wanted}, so networks train in {chosen}.")
    return chosen


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast and no TF32, whatever the caller has set. The caller's settings are back afterwards."""
    with ExitStack() as restore:
        for switch in _precision_switches(device):
            if switch.fp32_precision not in ("none", "ieee"):
                restore.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
                switch.fp32_precision = "ieee"
        with torch.autocast(device.type, enabled=False):
            yield


def _precision_switches(device: torch.device) -> list[Any]:
    """Parents first: a switch that merely follows its parent is then never set, and goes on following.

    Torch's older calls, such as ``get_float32_matmul_precision``, raise once a caller has used these.
    """
    backends: Any = torch.backends
    # The CPU's are always included, since a chain may run some stages there.
    switches = [backends, backends.mkldnn.matmul, backends.mkldnn.conv, backends.mkldnn.rnn]
    if device.type == "cuda":
        # In torch 2.9 and 2.10, moving an LSTM to a card hides this switch behind a module of its name.
        rnn = getattr(type(backends.cudnn), "rnn", None) or backends.cudnn.rnn
        switches += [backends.cudnn, backends.cuda.matmul, backends.cudnn.conv, rnn]
    return switches


def is_out_of_memory(error: BaseException) -> bool:
    """Whether ``error`` says that an accelerator's memory is full."""
    if isinstance(error, torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and bool(_OUT_OF_MEMORY.search(str(error)))


def release_memory() -> None:
    """Give back what torch's allocator keeps in reserve, which cuBLAS and cuDNN cannot draw on."""
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()
    elif torch.backends.mps.is_available():
        torch.mps.empty_cache()


def in_halves(work: Callable[[Sequence[Item]], Result], items: Sequence[Item]) -> list[Result]:
    """``[work(items)]``; or, where the device runs out of memory, the results of its halves, in order.

    ``work`` must leave nothing half done when it fails, and should return its result on the CPU.
    """
    try:
        return [work(items)]
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
    # Outside the handler, where the traceback no longer holds the failed attempt's tensors.
    release_memory()
    if len(items) <= 1:
        raise LidError(
            "The GPU is out of memory even for one piece of audio. "
            "Stop other programs on it, choose a smaller model, or run on the CPU."
        )
    _warn_once("The GPU ran out of memory. Going on with smaller batches.")
    middle = len(items) // 2
    return in_halves(work, items[:middle]) + in_halves(work, items[middle:])


@cache
def _warn_once(message: str) -> None:
    warn(message)
