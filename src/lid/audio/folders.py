"""Finding the recordings in a folder."""

import os
from pathlib import Path

from lid.audio.packs.paths import is_pack, packed

_ASTERISK_RATES = (12_000, 16_000, 24_000, 32_000, 44_100, 48_000, 96_000, 192_000)
# What telephone systems write. Nothing in such a file tells its format.
RAW_SUFFIXES = {
    ".al": "alaw:8000:1",
    ".alaw": "alaw:8000:1",
    ".g722": "g722",
    ".mulaw": "mulaw:8000:1",
    ".pcma": "alaw:8000:1",
    ".pcmu": "mulaw:8000:1",
    ".slin": "s16le:8000:1",
    ".sln": "s16le:8000:1",
    ".ul": "mulaw:8000:1",
    ".ulaw": "mulaw:8000:1",
    # Asterisk's, by their kilohertz.
    **{f".{name}{rate // 1000}": f"s16le:{rate}:1" for name in ("sln", "slin") for rate in _ASTERISK_RATES},
}
AUDIO_SUFFIXES = frozenset(
    ".3g2 .3ga .3gp .3gp2 .3gpp .aac .ac3 .adts .aif .aifc .aiff .amr .ape .asf .au .avi .awb .bwf .caf "  # noqa: SIM905
    ".divx .dss .dts .dv .eac3 .ec3 .f4a .f4v .flac .flv .gsm .ircam .latm .loas .m2a .m2t .m2ts .m4a .m4b "
    ".m4r .m4v .mka .mkv .mlp .mov .mp1 .mp2 .mp3 .mp4 .mpa .mpc .mpeg .mpg .mpga .mts .mxf .nist .nut .oga "
    ".ogg .ogm .ogv .ogx .opus .qcp .qt .ra .rf64 .rm .rmvb .shn .snd .sox .sph .spx .tak .thd .ts .tta "
    ".vob .voc .w64 .wav .wave .weba .webm .wma .wmv .wtv .wv .wv1 .wv2".split()
).union(RAW_SUFFIXES)


def walk(folder: Path) -> tuple[list[Path], int]:
    """The recordings below ``folder``, and how many other files were left out. Hidden ones do not count."""
    files = _visible_files(folder)
    recordings = sorted(path for path in files if path.suffix.lower() in AUDIO_SUFFIXES)
    return recordings, len(files) - len(recordings)


def audio_files(folder: Path) -> list[Path]:
    """Every file with an audio or video suffix below ``folder``; hidden ones aside."""
    return sorted(path for path in _visible_files(folder) if path.suffix.lower() in AUDIO_SUFFIXES)


def packs_in(folder: Path) -> list[Path]:
    """Every tar, zip and Parquet file below ``folder``; hidden ones aside."""
    return sorted(filter(is_pack, _visible_files(folder)))


def file_identity(path: str) -> tuple[str, int, int]:
    """What the cache knows a file by: its real path, size and modification time. A member has its pack's."""
    if member := packed(path):
        pack, size, time = file_identity(member.pack)
        return f"{pack}/{member.member}", size, time
    try:
        status = os.stat(path)
        return os.path.realpath(path), status.st_size, status.st_mtime_ns
    except (OSError, ValueError):
        return path, -1, -1


def _visible_files(folder: Path) -> list[Path]:
    found = []
    visited = set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        if real in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        found += [Path(parent, name) for name in files if not name.startswith(".")]
    return found
