"""A key for the code of a stage from outside the package, so that the cache notices when it is edited.

The key is made from the compiled class, not from its file: a notebook has no file, and a comment or another
line of the same script should cost no refit. It follows the names that the code uses into the author's other
functions, classes and constants, and stops at installed libraries.
"""

import sys
import sysconfig
from collections.abc import Iterator
from functools import cache, cached_property, partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType

import numpy as np
import torch
from pydantic import BaseModel

from lid.support.digest import digest
from lid.support.tensor_files import tensor_digest

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, Path, np.generic, torch.dtype)
_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def is_built_in(kind: type) -> bool:
    """Whether the class is part of this package."""
    return _top_package(kind.__module__) == "lid"


@cache
def code_key(kind: type) -> str:
    """The key of a class. It is kept until ``code_key.cache_clear()``, so that it holds for a whole run."""
    return digest(_Describer(_top_package(kind.__module__)).describe(kind))


class _Describer:
    """Turns code and what it refers to into plain data. ``home`` is the top package of the stage."""

    def __init__(self, home: str) -> None:
        self.home = home
        self.seen: dict[int, object] = {}  # holding each object keeps its id from being used again

    def describe(self, value: object) -> object:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, tuple):
            return [self.describe(item) for item in value]
        if isinstance(value, type) and not self._is_authors(value.__module__):
            return f"{value.__module__}.{value.__qualname__}"
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(item)) for item in value)
        if id(value) in self.seen:
            return f"as before, number {list(self.seen).index(id(value))}"
        self.seen[id(value)] = value
        return self._describe_once(value)

    def _describe_once(self, value: object) -> object:
        match value:
            case list():
                return self.describe(tuple(value))
            case dict():
                return self.describe(tuple(value.items()))
            case torch.Tensor():
                return tensor_digest({"": value})
            case np.ndarray():
                return digest(value.tolist())
            case CodeType():
                return [value.co_code.hex(), value.co_names, self.describe(value.co_consts)]
            case FunctionType():
                return self._function(value)
            case type():
                return self._class(value)
            case staticmethod() | classmethod():
                return self.describe(value.__func__)
            case MethodType():
                return self.describe((value.__func__, value.__self__))
            case property():
                return self.describe(value.fget)
            case cached_property():
                return self.describe(value.func)
            case partial():
                return self.describe((value.func, value.args, value.keywords))
            case BaseModel():
                return self.describe((type(value), dict(value)))
            case ModuleType():
                return value.__name__
        attributes = getattr(value, "__dict__", {})
        if "__wrapped__" in attributes:  # a function behind functools.cache or the like
            return self.describe(attributes["__wrapped__"])
        if self._is_authors(type(value).__module__) or type(value).__name__.endswith("Namespace"):
            return self.describe((type(value), attributes))
        return getattr(value, "__name__", None) or type(value).__qualname__

    def _class(self, kind: type) -> object:
        members = {
            name: member
            for name, member in sorted(vars(kind).items())
            if callable(member) or not name.startswith(("__", "_abc_"))
        }
        return self.describe((kind.__bases__, members))

    def _function(self, function: FunctionType) -> object:
        wrapped = getattr(function, "__wrapped__", None)
        if not self._is_authors(function.__globals__.get("__name__", "")):
            return [function.__qualname__, self.describe(wrapped)]
        names = sorted(set(_names_used(function.__code__)))
        used = self._named(function.__globals__, names, set())
        enclosed = tuple(_content(cell) for cell in function.__closure__ or ())
        defaults = (function.__defaults__, function.__kwdefaults__)
        return self.describe((function.__code__, used, enclosed, defaults))

    def _named(
        self, namespace: dict[str, object], names: list[str], visited: set[ModuleType]
    ) -> dict[str, object]:
        """What ``names`` mean in a namespace, and within the author's modules that they name."""
        found = {name: namespace[name] for name in names if name in namespace and not name.startswith("__")}
        for name, value in found.items():
            if isinstance(value, ModuleType) and value not in visited and self._is_authors(value.__name__):
                found[name] = self._named(vars(value), names, visited | {value})
        return found

    def _is_authors(self, module: str) -> bool:
        top = _top_package(module)
        if top in (self.home, "__main__", "__mp_main__"):
            return True
        if top == "lid" or top in sys.stdlib_module_names:
            return False
        file = getattr(sys.modules.get(module) or sys.modules.get(top), "__file__", None) or ""
        return not file.startswith(_LIBRARY_FOLDERS) and "-packages" not in file


def _names_used(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # a nested function or comprehension
            yield from _names_used(constant)


def _content(cell: CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that is not set yet
        return None


def _top_package(module: str | None) -> str:
    return (module or "").partition(".")[0]
