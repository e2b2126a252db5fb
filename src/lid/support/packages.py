"""Importing the packages that only some stages need, with a remedy where one is absent or broken."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from lid.support.errors import LidError

FULL_INSTALL = "install all of lid from its clone: pip uninstall lid-runtime && pip install ."
# A torchaudio that was built for another torch raises all of these.
_BROKEN = (ImportError, OSError, RuntimeError)


@contextmanager
def importing(name: str) -> Iterator[None]:
    """Around a command's import of ``name``.

    Importing torch makes a million lasting objects, which the collector would walk again and again.
    """
    if name in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def require(package: str, problem: str, of_full: bool = True) -> None:
    """Refuse with ``problem`` if it is not installed, as one ``of_full`` lid is not in the runtime."""
    if package not in sys.modules and not find_spec(package):
        raise LidError(f"{problem}, or {FULL_INSTALL}" if of_full else problem)


def torchaudio() -> ModuleType:
    """For the stage that changes a sample rate inside a chain."""
    try:
        return import_module("torchaudio")
    except _BROKEN as error:
        cause = " ".join(str(error).split())[:120]
        raise LidError(
            f"Changing the sample rate inside a model needs torchaudio, which cannot be imported ({cause}). "
            "Install it from the same index as torch, or keep every stage at 16 kHz."
        ) from error


def transformers(purpose: str) -> ModuleType:
    """``purpose`` names the setting that needs it."""
    try:
        torchaudio()
    except LidError:
        # transformers imports any torchaudio that is installed. This entry marks it as absent.
        sys.modules["torchaudio"] = None  # type: ignore[assignment]
    try:
        return import_module("transformers")
    except ImportError as error:
        raise LidError(
            f"{purpose} needs transformers. Install lid's 'hub' extra, or: pip install transformers"
        ) from error
