"""The choice of a device and its precision, on cards that are described to torch and not present."""

import subprocess
import sys
import weakref

import pytest
import torch

from lid.support import devices
from lid.support.devices import CPU, encoder_dtype, in_halves, pick_device, training_precision
from lid.support.errors import LidError

CARDS = {"V100": (7, 0), "T4": (7, 5), "A100": (8, 0), "L4": (8, 9), "B200": (10, 0), "RTX 5090": (12, 0)}
CUDA = torch.device("cuda", 0)


@pytest.fixture(autouse=True)
def _nothing_said_yet():
    devices._warn_once.cache_clear()


@pytest.fixture
def install(monkeypatch):
    def cards(*names, builds="sm_75 sm_80 sm_86 sm_90a"):
        monkeypatch.setattr(torch.version, "hip", None)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(names))
        monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
        monkeypatch.setattr(torch.cuda, "get_arch_list", builds.split)
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda card: names[card.index])
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda card: CARDS[names[card.index]])

    return cards


@pytest.mark.parametrize(
    ("names", "builds", "expected"),
    [
        (["T4"], "sm_75 sm_80", "cuda:0"),
        (["L4"], "sm_80 sm_90a", "cuda:0"),
        (["A100"], "sm_86 sm_90", "cpu"),
        (["V100"], "sm_75 sm_80 compute_120", "cpu"),
        (["V100", "A100"], "sm_75 sm_80", "cuda:1"),
        (["B200"], "sm_90 sm_100", "cuda:0"),
        (["RTX 5090"], "sm_80 sm_90", "cpu"),
        (["RTX 5090"], "sm_80 compute_90", "cuda:0"),
        (["A100"], "gfx90a gfx942", "cuda:0"),
    ],
)
def test_auto_takes_only_a_card_that_torch_has_kernels_for(install, capsys, names, builds, expected):
    install(*names, builds=builds)
    assert str(pick_device("auto")) == expected
    assert (f"no kernels for the {names[0]}" in capsys.readouterr().err) == (expected == "cpu")


def test_a_card_without_kernels_is_refused_when_asked_for(install):
    install("V100")
    with pytest.raises(LidError, match=r"V100 \(compute capability 7\.0\)"):
        pick_device("gpu")


@pytest.mark.parametrize("name", ["abacus", "cuda:99", "hpu", ""])
def test_an_unknown_device_is_a_message(name):
    with pytest.raises(LidError, match="not available"):
        pick_device(name)


@pytest.mark.parametrize(
    ("card", "dtype", "precision"),
    [("T4", torch.float32, "16-mixed"), ("A100", torch.bfloat16, "bf16-mixed")],
)
def test_bfloat16_is_used_only_where_it_is_native(install, card, dtype, precision):
    install(card)
    assert encoder_dtype(CUDA, "auto") == encoder_dtype(CUDA, "bfloat16") == dtype
    assert encoder_dtype(CUDA, "float32") == torch.float32
    assert training_precision(CUDA, "bf16-mixed") == precision
    assert training_precision(CUDA, "16-mixed") == "16-mixed"
    assert training_precision(CUDA, "32-true") == "32-true"


def test_a_cpu_without_bfloat16_uses_float32_and_says_so_once(monkeypatch, capsys):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False, raising=False)
    assert [encoder_dtype(CPU, name) for name in ("auto", "bfloat16", "bfloat16")] == [torch.float32] * 3
    assert capsys.readouterr().err.count("float32") == 1
    assert training_precision(CPU, "bf16-mixed") == training_precision(CPU, "16-mixed") == "32-true"


# In a process of its own, since torch has no way back to its first settings.
CALLERS = """
import warnings, torch
from torch import backends as b
from lid.support.devices import full_precision
warnings.simplefilter("ignore")
leaves = [b.cuda.matmul, b.cudnn.conv, b.cudnn.rnn, b.mkldnn.matmul, b.mkldnn.conv, b.mkldnn.rnn]
def state():
    return [switch.fp32_precision for switch in (b, b.cudnn, *leaves)]
def check():
    before = state()
    with full_precision(torch.device("cuda")):
        assert {leaf.fp32_precision for leaf in leaves} <= {"ieee", "none"}, state()
    assert state() == before, (before, state())
first = state()
check()
assert b.cudnn.allow_tf32
b.fp32_precision = "tf32"
check()
b.fp32_precision = "none"
assert state() == first, "a switch no longer follows its parent"
torch.set_float32_matmul_precision("medium")
check()
assert torch.get_float32_matmul_precision() == "medium"
b.cudnn.conv.fp32_precision = "ieee"
check()
"""


def test_full_precision_holds_and_gives_back_whatever_the_caller_set():
    done = subprocess.run([sys.executable, "-c", CALLERS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "error", [lambda: torch.OutOfMemoryError("CUDA"), lambda: RuntimeError("MPS backend out of memory")]
)
@pytest.mark.parametrize("room", [1, 3, 11])
def test_work_is_halved_until_it_fits_and_a_failed_attempt_is_freed(error, room):
    attempts = []

    def work(items):
        assert not any(attempt() is not None for attempt in attempts)
        held = torch.tensor(items)
        attempts.append(weakref.ref(held))
        if len(items) > room:
            raise error()
        return held.tolist()

    parts = in_halves(work, list(range(11)))
    assert [item for part in parts for item in part] == list(range(11))
    assert len(parts) == {1: 11, 3: 4, 11: 1}[room]


def test_one_item_that_does_not_fit_is_a_message_and_other_errors_pass():
    def failing(error):
        def work(items):
            raise error

        return work

    with pytest.raises(LidError, match="out of memory"):
        in_halves(failing(torch.OutOfMemoryError()), [1, 2])
    with pytest.raises(RuntimeError, match="shapes"):
        in_halves(failing(RuntimeError("shapes differ")), [1, 2])
