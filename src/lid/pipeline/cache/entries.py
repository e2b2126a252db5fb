"""A cache by content. An entry is a folder that appears whole, by one rename, with its checksums."""

import json
import os
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lid.audio.packs.archives import INDEXES
from lid.support.console import warn
from lid.support.files import cache_folder, write_text, writing

FORMAT_VERSION = 2
KINDS = ("corpora", "stages", "outputs")
_SINGLE_FILES = {"prepared/*.safetensors": "encoder weights", f"{INDEXES}/*.npz": "index of a pack"}
_SEAL = "seal.json"
_SECONDS_A_DAY = 86_400
_BLOCK_BYTES = 1 << 22


@dataclass(frozen=True)
class Entry:
    """What ``lid cache`` shows of an entry. ``label`` is the kind of stage, and ``size`` is in bytes."""

    path: Path
    label: str
    size: int
    idle_days: float


class Cache:
    """Any number of jobs may share one, on a file system whose locks work."""

    def __init__(self, folder: str | Path | None) -> None:
        self.folder = Path(folder or cache_folder()).expanduser().absolute()
        self.root = self.folder / f"v{FORMAT_VERSION}"
        self._verified: set[Path] = set()
        self._is_swept = False

    def path(self, kind: str, key: str) -> Path:
        """Where an entry of one of the ``KINDS`` is, or would be."""
        return self.root / kind / key

    def holds(self, entry: Path) -> bool:
        """Whether the entry is there and undamaged. Its bytes are checked once in a process."""
        if entry in self._verified:
            return True
        sealed = _from_seal(entry, "files")
        try:
            if sealed is None or sealed != _checksums(entry):
                return False
        except OSError:
            return False
        with suppress(OSError):
            os.utime(entry)  # the last use, for pruning
        self._verified.add(entry)
        return True

    @contextmanager
    def locked(self, entry: Path, wait: bool = True) -> Iterator[bool]:
        """Yield whether the lock was taken. The system releases it if the process dies."""
        key = entry.name.partition(".")[0]  # an entry's draft and its resume folder share its lock
        lock = FileLock(self.root / "locks" / f"{key}.lock", thread_local=False)
        # Timeout is an OSError, so it is dropped before it can be taken for a refusal to write.
        with writing(self.folder), suppress(Timeout):
            (self.root / "locks").mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=wait)
        try:
            yield lock.is_locked
        finally:
            lock.release()

    @contextmanager
    def building(self, entry: Path, label: str) -> Iterator[Path]:
        """Yield an empty folder that becomes ``entry``. The caller holds the entry's lock."""
        if not self._is_swept:
            self._remove_abandoned_drafts()
        draft = entry.with_suffix(".draft")
        shutil.rmtree(draft, ignore_errors=True)
        try:
            with writing(self.folder):
                draft.mkdir(parents=True)
                yield draft
                (draft / _SEAL).write_text(json.dumps({"label": label, "files": _checksums(draft)}))
                if entry.exists():
                    warn(f"The cache entry {entry} was damaged and has been rebuilt.")
                    shutil.rmtree(entry)
                draft.rename(entry)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        self._verified.add(entry)

    def _remove_abandoned_drafts(self) -> None:
        """A killed job leaves its own, and no other may ever want the same entry."""
        self._is_swept = True
        for draft in self.root.glob("*/*.draft"):
            with self.locked(draft, wait=False) as is_abandoned:
                if is_abandoned:
                    shutil.rmtree(draft, ignore_errors=True)

    def entries(self) -> Iterator[Entry]:
        """Everything in the cache, finished or not, and of any version."""
        for kind in KINDS:
            for path in sorted(self.folder.glob(f"v[0-9]*/{kind}/*")):
                label = str(_from_seal(path, "label") or "(unfinished)")
                with suppress(FileNotFoundError):  # a running job may rename it
                    size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
                    idle_seconds = time.time() - path.stat().st_mtime
                    yield Entry(path, label, size, idle_seconds / _SECONDS_A_DAY)
        for pattern, label in _SINGLE_FILES.items():
            for path in sorted(self.folder.glob(pattern)):
                with suppress(FileNotFoundError):
                    status = path.stat()
                    idle_seconds = time.time() - max(status.st_atime, status.st_mtime)
                    yield Entry(path, label, status.st_size, idle_seconds / _SECONDS_A_DAY)

    def recalled(self, key: str) -> Any:
        """What ``note`` last kept under a key, or None."""
        with suppress(OSError, ValueError):
            return json.loads((self.root / "notes" / f"{key}.json").read_text())
        return None

    def note(self, key: str, value: object) -> None:
        """Keep plain data for a later run of the same command."""
        write_text(self.root / "notes" / f"{key}.json", json.dumps(value))

    def remove(self, entry: Path) -> bool:
        """Remove an entry unless a job is building it."""
        with self.locked(entry, wait=False) as free, writing(self.folder):
            if free and entry.is_file():
                entry.unlink()
            elif free:
                shutil.rmtree(entry)
                self._verified.discard(entry)
        return free


def _from_seal(entry: Path, field: str) -> object:
    """None if the seal is missing or damaged."""
    try:
        return json.loads((entry / _SEAL).read_text())[field]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _checksums(folder: Path) -> dict[str, int]:
    sums = {}
    for path in sorted(folder.rglob("*")):
        if path.is_file() and path.name != _SEAL:
            with path.open("rb") as file:
                total = 0
                while block := file.read(_BLOCK_BYTES):
                    total = zlib.crc32(block, total)
            sums[path.relative_to(folder).as_posix()] = total
    return sums
