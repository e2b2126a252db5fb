"""Finds, on a CPU, the operations for which a GPU would be waited for, and stands in for CUDA graphs."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

_BY_MASK = ("index", "index_put", "index_put_", "_index_put_impl_")
_TO_OR_FROM_PYTHON = ("_linalg_check_errors", "_linalg_eigh", "lift_fresh")
_BY_VALUE = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}


def tensors_in(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def would_wait(operation, arguments):
    name = operation.overloadpacket.__name__
    if name in _BY_MASK:
        return any(index.dtype == torch.bool for index in tensors_in(arguments[1]))
    return name in _TO_OR_FROM_PYTHON or bool(_BY_VALUE & set(operation.tags))


class _Operations(TorchDispatchMode):
    def __init__(self, on_wait, run):
        super().__init__()
        self.on_wait = on_wait
        self.run = run

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if would_wait(operation, arguments):
            self.on_wait(str(operation))
        return self.run(operation, arguments, options or {})


class _Conversions(TorchFunctionMode):
    """On a CPU these read a tensor without any operation."""

    def __init__(self, on_wait):
        super().__init__()
        self.on_wait = on_wait

    def __torch_function__(self, function, types, arguments=(), options=None):
        if function in (torch.Tensor.tolist, torch.Tensor.numpy):
            self.on_wait(function.__name__)
        return function(*arguments, **(options or {}))


def _plainly(operation, arguments, options):
    return operation(*arguments, **options)


@contextmanager
def counting_waits():
    """Yields the list of their names."""
    waits = []
    with _Conversions(waits.append), _Operations(waits.append, _plainly):
        yield waits


@contextmanager
def counting_operations():
    """Yields the list of their names."""
    operations = []

    def run(operation, arguments, options):
        operations.append(str(operation))
        return operation(*arguments, **options)

    with _Operations(lambda name: None, run):
        yield operations


class RecordedGraphs:
    """In place of ``CudaGraphs``, with the rules that make those dangerous.

    A capture runs the Python once, refuses to wait, and changes no tensor. A replay runs no Python: it
    repeats the same operations, with the same numbers as arguments, on the same memory.
    """

    replays = 0

    def __init__(self, device):
        pass

    def warm_up(self, work):
        work()

    def capture(self, work):
        recorded = []
        made = set()
        earlier = {}

        def refuse(name):
            raise RuntimeError(f"{name} waits for the device")

        def record(operation, arguments, options):
            for tensor in tensors_in((arguments, options)):
                if _address(tensor) not in made | earlier.keys():
                    earlier[_address(tensor)] = (tensor.untyped_storage(), tensor.untyped_storage().clone())
            result = operation(*arguments, **options)
            given = set(map(_address, tensors_in((arguments, options))))
            is_new = [_address(tensor) not in given for tensor in tensors_in(result)]
            made.update(map(_address, tensors_in(result)))
            if not operation.is_view and operation.namespace == "aten":
                call = tree_map_only(torch.Tensor, torch.Tensor.detach, (arguments, options, result))
                recorded.append((operation, *call, is_new, torch.is_grad_enabled()))
            return result

        try:
            with torch.random.fork_rng([]), _Conversions(refuse), _Operations(refuse, record):
                work()
        finally:
            for storage, content in earlier.values():
                storage.copy_(content)

        def replay():
            RecordedGraphs.replays += 1
            for operation, arguments, options, result, is_new, with_grad in recorded:
                inputs = tree_map_only(torch.Tensor, torch.Tensor.detach, arguments)
                with torch.set_grad_enabled(with_grad):  # by which oneDNN's LSTM keeps its workspace
                    fresh = operation(*inputs, **options)
                for place, tensor, new in zip(tensors_in(result), tensors_in(fresh), is_new):
                    if new:
                        place.copy_(tensor)

        return replay


def _address(tensor):
    return tensor.untyped_storage().data_ptr()
