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

from filelock import FileLock, Timeout

from lid.support.console import warn
from lid.support.files import writing

FORMAT_VERSION = 1
KINDS = ("corpora", "stages", "outputs")
_SEAL = "seal.json"


def default_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("LID_CACHE") or home / "lid")


@dataclass(frozen=True)
class Entry:
    path: Path
    label: str
    size: int
    idle_days: float


class Cache:
    def __init__(self, folder: str | Path | None) -> None:
        self.folder = Path(folder or default_folder()).expanduser().absolute()
        self.root = self.folder / f"v{FORMAT_VERSION}"
        self._verified: set[Path] = set()

    def path(self, kind: str, key: str) -> Path:
        return self.root / kind / key

    def holds(self, entry: Path) -> bool:
        """Whether the entry is there and undamaged. Its bytes are checked once in a process."""
        if entry not in self._verified:
            try:
                if json.loads((entry / _SEAL).read_text())["files"] != _checksums(entry):
                    return False
            except (OSError, ValueError, KeyError, TypeError):
                return False
            with suppress(OSError):
                os.utime(entry)  # the last use, for pruning
            self._verified.add(entry)
        return True

    @contextmanager
    def locked(self, entry: Path, wait: bool = True) -> Iterator[bool]:
        """Yield whether the lock was taken. The system releases it if the process dies."""
        lock = FileLock(self.root / "locks" / f"{entry.name.partition('.')[0]}.lock")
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

    def entries(self) -> Iterator[Entry]:
        for path in (path for kind in KINDS for path in sorted((self.root / kind).glob("*"))):
            try:
                label = str(json.loads((path / _SEAL).read_text())["label"])
            except (OSError, ValueError, KeyError, TypeError):
                label = "(unfinished)"
            with suppress(FileNotFoundError):  # a running job may rename it
                size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
                yield Entry(path, label, size, (time.time() - path.stat().st_mtime) / 86_400)

    def remove(self, entry: Path) -> bool:
        """Remove an entry unless a job is building it."""
        with self.locked(entry, wait=False) as free, writing(self.folder):
            if free:
                shutil.rmtree(entry)
                self._verified.discard(entry)
        return free


def _checksums(folder: Path) -> dict[str, int]:
    sums = {}
    for path in sorted(folder.rglob("*")):
        if path.is_file() and path.name != _SEAL:
            with path.open("rb") as file:
                total = 0
                while block := file.read(1 << 22):
                    total = zlib.crc32(block, total)
            sums[path.relative_to(folder).as_posix()] = total
    return sums
