"""The members of a tar file. ``tarfile`` takes ten times as long over their headers, which is minutes."""

from collections.abc import Callable, Iterator
from contextlib import suppress

_BLOCK = 512
_END = bytes(_BLOCK)
_FILES = (b"0", b"\0", b"7")
_HARD_LINK = b"1"
_GNU_NAMES = {b"L": b"path", b"K": b"linkpath"}  # headers that hold a long name for the next one
_PAX = b"x"
_MOST_HEADER_BYTES = 1 << 20


class Tar:
    """``read`` gives so many bytes from an offset. ``damage`` is set by going through the ``members``."""

    def __init__(self, read: Callable[[int, int], bytes]) -> None:
        self._read = read
        self.damage = ""

    def members(self) -> Iterator[tuple[str, int, int]]:
        """Each file's name, offset and size. After a damaged header the next sound one is looked for."""
        places: dict[bytes, tuple[int, int]] = {}
        extended: dict[bytes, bytes] = {}
        offset = 0
        has_ended = False
        while len(header := self._read(offset, _BLOCK)) == _BLOCK:
            offset += _BLOCK
            if header == _END:  # another archive may be joined on
                has_ended = True
                continue
            if (size := _size(header)) is None:
                self.damage = "some of its headers are damaged"
                extended = {}
                continue
            if has_ended and size:
                has_ended = False
            kind = header[156:157]
            if kind == _PAX or kind in _GNU_NAMES:
                text = self._read(offset, min(size, _MOST_HEADER_BYTES))
                extended |= _pax_fields(text) if kind == _PAX else {_GNU_NAMES[kind]: _ended(text)}
            else:
                if extended.get(b"size", b"").isdigit():
                    size = int(extended[b"size"][:19])
                name = extended.get(b"path") or _name(header)
                target = extended.get(b"linkpath") or _ended(header[157:257])
                if place := (offset, size) if kind in _FILES else kind == _HARD_LINK and places.get(target):
                    places[name] = place
                    yield name.decode(errors="surrogateescape"), *place
                extended = {}
            offset += -(-size // _BLOCK) * _BLOCK
        if not has_ended:
            self.damage = self.damage or "it is cut short"


def _size(header: bytes) -> int | None:
    """None if the checksum is wrong."""
    with suppress(ValueError):
        if int(_ended(header[148:156]), 8) == sum(header) - sum(header[148:156]) + 8 * ord(" "):
            is_binary = header[124] == 0x80  # as GNU writes 8 GiB and more
            size = int.from_bytes(header[129:136]) if is_binary else int(_ended(header[124:136]) or b"0", 8)
            return size if size >= 0 else None
    return None


def _name(header: bytes) -> bytes:
    folder = _ended(header[345:500]) if header[257:263] == b"ustar\0" else b""
    return folder + b"/" + _ended(header[:100]) if folder else _ended(header[:100])


def _pax_fields(text: bytes) -> dict[bytes, bytes]:
    """From lines of ``LENGTH key=value``."""
    pairs = (line.partition(b" ")[2].partition(b"=") for line in text.split(b"\n"))
    return {key: value for key, _, value in pairs}


def _ended(field: bytes) -> bytes:
    return field.partition(b"\0")[0]
