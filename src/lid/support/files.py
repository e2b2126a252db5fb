"""Writing files so that a failure never leaves half of one, or destroys an earlier one."""

import errno
import glob
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lid.support.errors import LidError

_DRAFT_LOCK = "in-use.lock"
_TEMPORARY = ".lid-tmp"
_ABANDONED_SECONDS = 3600  # a temporary file this old was left by a killed process


def cache_folder() -> Path:
    """Where the cache lies unless a command names another place."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("LID_CACHE") or home / "lid")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write under ``path`` into a message."""
    try:
        yield
    except OSError as error:
        if error.errno is None:  # not the system's: a library that cannot be loaded raises one too
            raise
        raise LidError(f"Cannot write {path}: {error.strerror}. {remedy_for(error)}") from error


def remedy_for(error: OSError) -> str:
    """What a user can do about the system's refusal."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "Free some space or choose another folder."
    if error.errno in (errno.EMFILE, errno.ENFILE):
        return "Raise the limit on open files."
    if error.errno == errno.ENOMEM:
        return "Free some memory."
    return "Check the path and its permissions."


def system_error(error: OSError) -> LidError:
    """The line for an ``OSError`` that nothing has explained."""
    if error.errno is None:
        return LidError(f"{' '.join(str(error).split())[:300]}. 'lid doctor' checks the installation.")
    place = f"{error.filename}: " if error.filename else ""
    return LidError(f"{place}{error.strerror}. {remedy_for(error)}")


@contextmanager
def draft_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """A temporary folder in ``parent``. Those that killed processes left there are removed first."""
    from filelock import FileLock

    for other in parent.glob(f"{glob.escape(prefix)}*/"):
        # The system releases a lock when its process dies.
        with suppress(OSError), FileLock(other / _DRAFT_LOCK, blocking=False):
            shutil.rmtree(other, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=prefix, dir=parent) as name, FileLock(Path(name, _DRAFT_LOCK)):
        yield Path(name)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` once the block has succeeded.

    Those that killed processes left in the folder are removed, whatever they were to become.
    """
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{_TEMPORARY}")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            with suppress(OSError):
                temporary.unlink()
    with suppress(OSError):
        for other in path.parent.glob(f".*{_TEMPORARY}"):
            if time.time() - other.stat().st_mtime > _ABANDONED_SECONDS:
                other.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def require_writable(folder: Path) -> None:
    """Fail before the long work rather than after it."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"\0")


def refuse_to_replace(folder: Path, names: Iterable[str], inputs: Iterable[str | Path | None]) -> None:
    """Where a command is about to write ``names`` in ``folder``, none may be a file that it reads."""
    written = [folder / name for name in names if (folder / name).exists()]
    for given in (Path(given).expanduser() for given in inputs if given):
        if given.exists() and any(map(given.samefile, written)):
            raise LidError(
                f"output_dir holds {given}, which would be overwritten. Choose another output_dir."
            )
