"""What a tar or zip file holds, and where. Each is gone through once, and its index kept in the cache."""

import hashlib
import io
import json
import os
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from lid.audio.content import Content
from lid.audio.folders import file_identity
from lid.audio.packs.gzipped import SPAN_BYTES, Gzipped
from lid.audio.packs.paths import GZIPPED, UNREAD, is_pack
from lid.audio.packs.tars import Tar
from lid.support.digest import digest
from lid.support.errors import AudioError, LidError
from lid.support.files import atomic, cache_folder

INDEXES = "indexes"  # a folder of the cache
NOTE_SUFFIXES = (".json", ".txt", ".cls", ".label", ".lang", ".language", ".language_id")
MAX_INFLATED_BYTES = 2 << 30  # of a compressed member, which is held in memory
_VERSION = 1
_MOST_NOTE_BYTES = 1 << 16
_HELD_INDEXES = 8192
_PLACES = np.dtype([("key", "u8"), ("offset", "i8"), ("size", "i8"), ("crc", "u4"), ("method", "i2")])
_IN_TAR = -1  # in place of one of zip's methods
_ENCRYPTED = -2
_ZIP_HEADER = struct.Struct("<4s22xHH")  # its signature, and the lengths of the two fields that follow it
_READ_BYTES = 1 << 20


class Place(NamedTuple):
    """In a zip file the ``offset`` is that of the member's header. ``size`` is after inflating."""

    offset: int
    size: int
    crc: int = 0
    method: int = _IN_TAR


class Contents(NamedTuple):
    """The members' ``names`` in their order, apart from the small ``notes``, which have their text."""

    names: list[str]
    notes: dict[str, str]
    damage: str


def contents(pack: str) -> Contents:
    """``damage`` says why members may be missing."""
    with suppress(*_UNSOUND), np.load(_index_path(file_identity(pack))) as index:
        return Contents(*json.loads(index["contents"].tobytes()))
    return _indexed(pack)[1]


def is_indexed(pack: str) -> bool:
    """Whether the cache has its index."""
    return _index_path(file_identity(pack)).is_file()


def place_of(pack: str, member: str) -> Place:
    """Raises ``AudioError`` if the pack has no such member."""
    keys, places = _places(pack, file_identity(pack))
    key = _key(member)
    at = keys.searchsorted(np.uint64(key))
    if at == len(keys) or keys[at] != key:
        raise AudioError(f"no such member in {os.path.basename(pack)}")
    return Place(*places[at].item()[1:])


def blocks_of(pack: str, members: Sequence[str]) -> np.ndarray:
    """(members,): of a gzipped tar. Those of one block are inflated together."""
    keys, places = _places(pack, file_identity(pack))
    at = keys.searchsorted(np.array([*map(_key, members)], np.uint64))
    return np.append(places["offset"], 0)[at] // SPAN_BYTES


@contextmanager
def opened(pack: str, member: str) -> Iterator[Content]:
    """A member's bytes."""
    place = place_of(pack, member)
    with open(pack, "rb", buffering=0) as file:
        yield _content(pack, file, place)


def _content(pack: str, file: IO[bytes], place: Place) -> Content:
    offset = place.offset
    if place.method != _IN_TAR:
        signature, *lengths = _ZIP_HEADER.unpack(
            _read(file, offset, _ZIP_HEADER.size).ljust(_ZIP_HEADER.size)
        )
        if signature != b"PK\3\4":
            raise AudioError("its place in the zip file is damaged")
        offset += _ZIP_HEADER.size + sum(lengths)
    if place.method not in (_IN_TAR, zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise AudioError("is encrypted, or compressed otherwise than by deflate. Unpack the zip file")
    is_inflated = place.method == zipfile.ZIP_DEFLATED or is_pack(pack, GZIPPED)
    if is_inflated and place.size > MAX_INFLATED_BYTES:
        raise AudioError(
            f"is past the limit of {MAX_INFLATED_BYTES >> 30} GiB for a compressed member. Unpack it"
        )
    if place.method == zipfile.ZIP_DEFLATED:
        content = Content(io.BytesIO(_inflated(file, offset, place)))
    elif is_inflated:
        content = Content(io.BytesIO(_gzipped(file_identity(pack)).read(offset, place.size)))
    else:
        content = Content(file, offset, size=place.size)
    if content.size < place.size:
        raise AudioError(f"{os.path.basename(pack)} is cut short or damaged there")
    return content


def _inflated(file: IO[bytes], offset: int, place: Place) -> bytearray:
    file.seek(offset)
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    data = bytearray()
    with suppress(zlib.error):
        while (
            len(data) < place.size
            and not inflater.eof
            and (given := file.read(min(_READ_BYTES, place.size + 64)))
        ):
            data += inflater.decompress(given, place.size - len(data))
    if zlib.crc32(data) != place.crc:
        raise AudioError("is damaged (wrong checksum)")
    return data


def _read(file: IO[bytes], offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)


@lru_cache(maxsize=_HELD_INDEXES)
def _gzipped(identity: tuple[str, int, int]) -> Gzipped:
    return Gzipped(identity[0])


@lru_cache(maxsize=_HELD_INDEXES)
def _places(pack: str, identity: tuple[str, int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The sorted keys of the members' names, and their places: 38 bytes a member."""
    try:
        with np.load(_index_path(identity)) as index:
            places = index["places"]
    except _UNSOUND:
        places = _indexed(pack)[0]
    return places["key"].copy(), places


_UNSOUND = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)  # an index that is absent or damaged


def _index_path(identity: tuple[str, int, int]) -> Path:
    return cache_folder() / INDEXES / f"{digest(_VERSION, identity)}.npz"


def _key(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(errors="surrogatepass"), digest_size=8).digest())


def _indexed(pack: str) -> tuple[np.ndarray, Contents]:
    if is_pack(pack, UNREAD):
        raise AudioError(f"{pack}: only gzip is read of a tar's compressions. Decompress it to a plain .tar.")
    identity = file_identity(pack)
    members: dict[str, Place] = {}
    notes = {}
    with open(pack, "rb", buffering=0) as file:

        def add(stored_name: str, place: Place, read: Callable[[], bytes]) -> None:
            if name := _visible_name(stored_name):
                members[name] = place
                if name.lower().endswith(NOTE_SUFFIXES) and place.size <= _MOST_NOTE_BYTES:
                    with suppress(AudioError):
                        notes[name] = read().decode("utf-8-sig", errors="replace")

        damage = (_through_zip if is_pack(pack, ".zip") else _through_tar)(pack, file, add)
    places = np.sort(
        np.array([(_key(name), *place) for name, place in members.items()], _PLACES), order="key"
    )
    found = Contents([name for name in members if name not in notes], notes, damage)
    # A cache that cannot be written costs only the time to go through the pack again.
    with suppress(LidError), atomic(_index_path(identity)) as temporary, temporary.open("wb") as index:
        np.savez(index, places=places, contents=np.frombuffer(json.dumps(found).encode(), np.uint8))
    return places, found


Add = Callable[[str, Place, Callable[[], bytes]], None]


def _through_tar(pack: str, file: IO[bytes], add: Add) -> str:
    read = _gzipped(file_identity(pack)).read if is_pack(pack, GZIPPED) else partial(_read, file)
    if read(0, 2) == b"\x1f\x8b":
        raise AudioError(f"{pack}: is gzipped. Name it .tar.gz.")
    tar = Tar(read)
    for name, offset, size in tar.members():
        add(name, Place(offset, size), partial(read, offset, size))
    return tar.damage


def _through_zip(pack: str, file: IO[bytes], add: Add) -> str:
    def whole(place: Place) -> bytes:
        return _content(pack, file, place).read(0, place.size)

    try:
        members = zipfile.ZipFile(file).infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return "its list of members is missing, as when a download is cut short"
    for member in members:
        if not member.is_dir():
            method = _ENCRYPTED if member.flag_bits & 1 else member.compress_type & 0x7FFF
            place = Place(member.header_offset, min(member.file_size, 1 << 62), member.CRC, method)
            add(member.filename, place, partial(whole, place))
    return ""


def _visible_name(name: str) -> str:
    """Without the parts that would lead out of the pack. Empty for a hidden file, such as macOS adds."""
    if "/." not in name and "\\" not in name and "//" not in name and not name.startswith((".", "/", "_")):
        return name
    parts = [part for part in name.replace("\\", "/").split("/") if part not in ("", ".", "..")]
    return "" if any(part.startswith((".", "__MACOSX")) for part in parts) else "/".join(parts)
