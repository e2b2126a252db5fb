"""A device that computes on the CPU, and refuses what Apple's MPS refuses.

It is a real torch device called "fake", so code reaches it by ``.to(device)`` like any other. It raises on
float64, on an operation that has no MPS kernel, on mixing its tensors with the CPU's, and on ``.numpy()``.
Within ``like_cuda`` it has float64 and every kernel, so the stages that stay off MPS run on it too.
Torch cannot forget a device, so this needs a process of its own:

    python tests/training/fake_mps.py identify --device fake clip.wav
    python tests/training/fake_mps.py train system=hgru
"""

import re
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import torch
import torchgen
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from lid.support import devices

NAME = "fake"
# Missing from MPS in torch 2.9, the oldest that lid allows, whatever the installed one has.
LATELY_ADDED = {
    "special_ndtri",
    "_ctc_loss",
    "_ctc_loss_backward",
    "_linalg_eigh",
    "_linalg_svd",
    "linalg_qr",
}
# MPS has these under other names, such as _lstm_mps.
WHOLE_ON_THE_CPU = {torch.lstm, torch.gru, torch.nn.functional.scaled_dot_product_attention}
# These take their indices, or their source, from the CPU.
MAY_MIX = {"copy_", "_to_copy", "index", "index_put", "index_put_", "_index_put_impl_"}
FROM_PYTHON_DATA = {torch.tensor, torch.as_tensor, torch.Tensor.new_tensor}


@cache
def without_mps_kernel():
    """The operations that torch's own table gives a CPU kernel, but none for MPS and no general one."""
    table = Path(torchgen.__file__).parent / "packaged" / "ATen" / "native" / "native_functions.yaml"
    on_cpu, on_mps = set(), set()
    for entry in table.read_text().split("\n- func: ")[1:]:
        name = re.match(r"\w+", entry)[0]
        keys = set(re.findall(r"\w+", " ".join(re.findall(r"^    ([\w, ]+):", entry, re.MULTILINE))))
        if "CPU" in keys:
            on_cpu.add(name)
        if "MPS" in keys or any(key.startswith("CompositeExplicit") for key in keys):
            on_mps.add(name)
    return (on_cpu - on_mps) | LATELY_ADDED


class OnFake(torch.Tensor):
    """Says that it is on the fake device; its numbers are in ``held``, on the CPU."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype in (torch.float64, torch.complex128) and is_mps():
            raise TypeError("MPS has no float64")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=f"{NAME}:0", **layout)
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return dispatch(operation, arguments, options or {})

    def tolist(self):
        return self.held.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("A tensor on MPS cannot become an array; it needs .cpu() first")
        return self.held.numpy(force=True)

    def __format__(self, spec):
        return format(self.held, spec)

    def __repr__(self):
        return f"OnFake({self.held})"


def is_mps():
    return NAME in devices._WITHOUT_FLOAT64


@contextmanager
def like_cuda():
    before = devices._WITHOUT_FLOAT64
    devices._WITHOUT_FLOAT64 = ()
    try:
        yield
    finally:
        devices._WITHOUT_FLOAT64 = before


def is_fake(device):
    return device is not None and torch.device(device).type == NAME


def dispatch(operation, arguments, options):
    tensors = [leaf for leaf in tree_leaves((arguments, options)) if isinstance(leaf, torch.Tensor)]
    any_on_fake = any(isinstance(tensor, OnFake) for tensor in tensors)
    target = options.get("device")
    if not any_on_fake and not is_fake(target):
        return operation(*arguments, **options)
    name = operation.overloadpacket.__name__
    if (name in without_mps_kernel() and is_mps()) or operation.namespace not in ("aten", "prim"):
        raise NotImplementedError(f"{operation} has no kernel for MPS")
    any_on_cpu = any(not isinstance(tensor, OnFake) and tensor.dim() for tensor in tensors)
    may_mix = name in MAY_MIX and (name == "copy_" or isinstance(arguments[0], OnFake))
    if any_on_fake and any_on_cpu and not may_mix and target is None:
        raise RuntimeError(f"{operation} was given tensors on two devices")
    held_arguments, held_options = tree_map_only(OnFake, lambda tensor: tensor.held, (arguments, options))
    if target is not None:
        held_options["device"] = torch.device("cpu")
    result = operation(*held_arguments, **held_options)
    if target is not None and not is_fake(target):
        return result
    if operation._schema.is_mutable and not isinstance(options.get("out", arguments[0]), OnFake):
        return result  # a copy to the CPU, or an operation on lists
    return return_and_correct_aliasing(
        operation, arguments, options, tree_map_only(torch.Tensor, OnFake, result)
    )


class Operations(TorchDispatchMode):
    """Also sees those that make a tensor from nothing."""

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        return dispatch(operation, arguments, options or {})


class Functions(TorchFunctionMode):
    """What torch settles before it dispatches."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        if function in FROM_PYTHON_DATA:
            inherited = arguments[0].device if isinstance(arguments[0], torch.Tensor) else None
            device = options.get("device") or inherited
            if is_fake(device):
                return function(*arguments, **options | {"device": "cpu"}).to(device)
        if function in WHOLE_ON_THE_CPU and isinstance(arguments[0], OnFake):
            result = function(*tree_map(to_cpu, arguments), **tree_map(to_cpu, options))
            return tree_map_only(torch.Tensor, lambda tensor: tensor.to(NAME), result)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(
            arguments[0], OnFake
        ):
            tensor, index, *value = arguments
            value = [
                torch.tensor(item, dtype=tensor.dtype).to(NAME) if is_number(item) else item for item in value
            ]
            return function(tensor, lists_as_tensors(index), *value)
        return function(*arguments, **options)


def is_number(value):
    return isinstance(value, int | float)


def lists_as_tensors(index):
    if isinstance(index, tuple):
        return tuple(map(lists_as_tensors, index))
    if isinstance(index, list | range) or type(index).__name__ == "ndarray":
        return torch.as_tensor(index) if len(index) else torch.zeros(0, dtype=torch.long)
    return index


def to_cpu(value):
    if isinstance(value, torch.Tensor) and not isinstance(value, OnFake):
        raise RuntimeError("A layer was given tensors on two devices")
    return value.cpu() if isinstance(value, OnFake) else value


@contextmanager
def fake_mps():
    """Yields the device. Use it once in a process."""
    _setup_privateuseone_for_python_backend(NAME)
    getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    devices._WITHOUT_FLOAT64 += (NAME,)
    with Functions(), Operations():
        yield torch.device(NAME, 0)


def train_on(device):
    """Makes ``auto`` choose the device, and shows Lightning how to use it."""
    from pytorch_lightning.accelerators import CPUAccelerator
    from pytorch_lightning.strategies import SingleDeviceStrategy

    from lid.training import trainer

    class Fake(CPUAccelerator):
        def setup_device(self, device):
            pass

    def make_trainer(original=trainer.Trainer, **settings):
        if settings["accelerator"] == NAME:
            settings |= {"accelerator": Fake(), "strategy": SingleDeviceStrategy(device)}
        return original(**settings)

    trainer.Trainer = make_trainer
    devices._best_device = lambda cpu_will_do: device


if __name__ == "__main__":
    from lid.cli.main import main

    with fake_mps() as fake:
        train_on(fake)
        sys.exit(main())
