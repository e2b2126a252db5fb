"""Finding the recordings in a folder."""

import os
from pathlib import Path

AUDIO_SUFFIXES = frozenset(
    ".3gp .aac .ac3 .aif .aifc .aiff .amr .au .avi .caf .flac .flv .m4a .m4b .m4v .mka .mkv .mov .mp2 .mp3 "  # noqa: SIM905
    ".mp4 .mpeg .mpg .nist .oga .ogg .ogv .opus .sph .ts .w64 .wav .wave .webm .wma .wmv .wv".split()
)


def audio_files(folder: Path) -> list[Path]:
    """Every file with an audio or video suffix below ``folder``; hidden ones aside."""
    found, seen = [], set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        found += [Path(parent, name) for name in files if not name.startswith(".")]
    return sorted(path for path in found if path.suffix.lower() in AUDIO_SUFFIXES)


def file_identity(path: str) -> tuple[str, int, int]:
    """What the cache knows a file by: its real path, size and modification time."""
    try:
        status = os.stat(path)
        return os.path.realpath(path), status.st_size, status.st_mtime_ns
    except (OSError, ValueError):
        return path, -1, -1
