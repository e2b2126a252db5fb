"""The recordings that are joined end to end in a file, and how much of each is there.

Decoders stop at the end of the first one, and return what is left of a cut one, without a word.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise

from lid.audio import ogg, tails
from lid.audio.content import Content
from lid.audio.landmarks import Landmarks
from lid.support.errors import AudioError

MAX_LINKS = 20_000

_HEAD_BYTES = 1 << 12
_SLACK_BYTES = 16
_MAX_CHUNKS = 100_000
_MAX_PATCHES = 100
# Programs that write to a pipe cannot go back to fill in the size, and leave about 2 or 4 GiB there.
_STREAMED_SIZES = (range(0x7F000000, 0x80000100), range(0xFFFFF000, 1 << 32), range((1 << 63) - 64, 1 << 64))
_EBML = b"\x1a\x45\xdf\xa3"
_ASF = b"\x30\x26\xb2\x75"
_ASF_PROPERTIES = b"\xa1\xdc\xab\x8c\x47\xa9\xcf\x11"
_WAV_START = rb"R(?:IFF|F64)....WAVE[ -~]{4}"
# A block that holds samples, from the first one on, of the first channels.
_WAVPACK_START = rb"wvpk.{5}\x04.{6}\0{4}(?!\0{4}).{5}[%s]" % re.escape(
    bytes(byte for byte in range(256) if byte & 8)
)
_FLAC_START = rb"fLaC[\x00\x80]\x00\x00\x22"
_WEBM_START = _EBML + rb".{1,40}\x42\x82.(?:webm|matroska)"
_MAX_STRAY_BYTES = 1 << 20
_ID3_START = rb"ID3[\x02-\x04]\x00.[\x00-\x7f]{4}(?:[A-Z][A-Z0-9]{2}|\0\0\0)"
_MPEG_AUDIO_TAGS = (b"\x50\0", b"\x55\0")


@dataclass
class Link:
    """One recording: the bytes of its file from ``first`` up to ``last``."""

    first: int
    last: int
    share: float = 1.0  # of the bytes of audio that its header promises
    seconds: float = 0.0  # that its header promises, where the decoders do not know of it
    counted: bool = False  # MP3 whose header counts all its frames
    unfinished: bool = False  # it is cut short, and nothing says by how much
    overlong: bool = False  # its audio goes on past the size that its header states
    irregular: bool = False  # Ogg that needs its timestamps heeded: pages lost, gaps, several streams
    damaged: bool = False  # Ogg that has lost pages
    stray_bytes: int = 0  # before its header, where no decoder can read them
    patches: list[tuple[int, bytes]] = field(default_factory=list)  # that lead a decoder over damage
    landmarks: dict[int | None, Landmarks] = field(default_factory=dict)  # by track


def find_links(content: Content) -> list[Link]:
    """The links of a file, in order. Most files are one link."""
    links = list(islice(_links(content), MAX_LINKS + 1))
    if len(links) > MAX_LINKS:
        raise AudioError(f"more than {MAX_LINKS} recordings are joined in it; split it")
    return links


def tag_bytes(content: Content, first: int) -> int:
    """The size of the ID3 tags that start at ``first``."""
    position = first
    while len(header := content.read(position, 10)) == 10 and header.startswith(b"ID3"):
        size = sum((byte & 0x7F) << shift for byte, shift in zip(header[6:], (21, 14, 7, 0)))
        has_footer = bool(header[5] & 0x10)
        position += 10 + size + 10 * has_footer
    return position - first


def _links(content: Content) -> Iterator[Link]:
    first = 0
    while True:
        head = content.read(first, _HEAD_BYTES)
        link = _sized_link(content, first, head)
        if link is None:
            yield from _searched_links(content, first, head)
            return
        following = content.read(link.last, 12)
        is_joined = link.last > first and _is_header(following, head)
        if not is_joined:
            link.last = content.size
        yield link
        if not is_joined:
            return
        first = link.last


def _is_header(following: bytes, head: bytes) -> bool:
    is_extension = following[8:] == b"AVIX"  # a long AVI file goes on in more RIFF chunks
    return (following[:4] == head[:4] and not is_extension) or following[4:8] == b"ftyp"


def _sized_link(content: Content, first: int, head: bytes) -> Link | None:
    """For the formats whose header says where they end."""
    if head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE":
        return _wav_link(content, first, head)
    if head[:4] == b"FORM":
        link = _chunked_link(content, first, 12, ">4sI", b"SSND")
        link.last = first + 8 + int.from_bytes(head[4:8])
        return link
    if head[:4] == b"caff":
        return _chunked_link(content, first, 8, ">4sQ", b"data", alignment=1)
    if head[:4] == b".snd" and len(head) >= 12:
        offset, size = struct.unpack_from(">II", head, 4)
        return _promising(content, first, first + offset, size)
    if head[:4] == b"riff":
        return _promising(content, first, first, int.from_bytes(head[16:24], "little"))
    if head[4:8] == b"ftyp":
        return _mp4_link(content, first)
    if head[:4] == b"RIFF":
        return _promising(content, first, first + 8, int.from_bytes(head[4:8], "little"))
    if head[:4] == _ASF and (at := head.find(_ASF_PROPERTIES)) > 0:
        return _promising(content, first, first, int.from_bytes(head[at + 40 : at + 48], "little"))
    # Muxers reserve eight bytes for the segment's size, and leave them all ones in a live stream.
    segment = re.search(rb"\x18\x53\x80\x67\x01(?!\xff{7})(.{7})", head[:256], re.DOTALL)
    if head[:4] == _EBML and segment:
        return _promising(content, first, first + segment.end(), int.from_bytes(segment[1]))
    return None


def _promising(content: Content, first: int, offset: int, size: int) -> Link:
    """A link whose header promises ``size`` bytes from ``offset``."""
    present = max(content.size - offset, 1)
    if any(size in sizes for sizes in _STREAMED_SIZES):
        return Link(first, content.size)
    return Link(first, offset + size, share=present / size if size > present + _SLACK_BYTES else 1.0)


def _find_chunk(content: Content, position: int, layout: str, name: bytes, alignment: int) -> tuple[int, int]:
    """The offset and the stated size of a chunk's body; the file's end and 0 if there is none."""
    header_bytes = struct.calcsize(layout)
    for _ in range(_MAX_CHUNKS):
        header = content.read(position, header_bytes)
        if len(header) < header_bytes:
            break
        found, size = struct.unpack(layout, header)
        position += header_bytes
        if found == name:
            return position, size
        position += size + size % alignment
    return content.size, 0


def _chunked_link(
    content: Content, first: int, skip: int, layout: str, name: bytes, alignment: int = 2
) -> Link:
    return _promising(content, first, *_find_chunk(content, first + skip, layout, name, alignment))


def _wav_link(content: Content, first: int, head: bytes) -> Link:
    order = ">" if head[:4] == b"RIFX" else "<"
    offset, size = _find_chunk(content, first + 12, f"{order}4sI", b"data", 2)
    if not first and offset == content.size and content.read(offset - 8, 4) == b"data" and not size:
        raise AudioError("holds no audio")
    if head[:4] == b"RF64":
        size = int.from_bytes(head[28:36], "little")
    if size == 0 or any(size in sizes for sizes in _STREAMED_SIZES):
        last = next(content.find(_WAV_START, offset), content.size)
        return Link(first, last, overlong=last - offset > size > 0)
    link = _promising(content, first, offset, size)
    if head[20:22] in _MPEG_AUDIO_TAGS and (fact := re.search(rb"fact\x04\0\0\0(....)", head, re.DOTALL)):
        rate = int.from_bytes(head[24:28], "little")
        link.seconds = int.from_bytes(fact[1], "little") / max(rate, 1)
    trailing = content.size - link.last
    if trailing > _HEAD_BYTES or content.read(link.last, 5).lstrip(b"\0").startswith(head[:4]):
        # Chunks of tags may lie between. A recorder that was stopped leaves bare samples instead.
        is_chunk = re.match(rb"\0?(?:[ -~]{4}...\0|RIFF|RF64|ID3|TAG)", content.read(link.last, 9), re.DOTALL)
        link.last = next(content.find(_WAV_START, link.last), content.size)
        link.overlong = not is_chunk and link.last == content.size
    return link


def _mp4_link(content: Content, first: int) -> Link:
    """An index tells what a plain MP4 file lacks. One in fragments has none, and needs each box's size."""
    link = Link(first, content.size)
    position = first
    is_fragmented = False
    for _ in range(_MAX_CHUNKS):
        box = content.read(position, 16)
        if not box or (position > first and box[4:8] == b"ftyp"):
            link.last = min(position, content.size)
            link.unfinished = is_fragmented and position > content.size
            break
        is_fragmented |= box[4:8] == b"moof"
        size = int.from_bytes(box[:4])
        size = int.from_bytes(box[8:]) if size == 1 else size
        if size >= 8 and box[4:8].isalnum():
            position += size
        elif not is_fragmented or (size == 0 and box[4:8] == b"mdat") or len(link.patches) > _MAX_PATCHES:
            break
        elif fragment := next(content.find(rb"moof\0\0\0\x10mfhd", position + 12), 0):
            link.patches.append((position, min(fragment - 4 - position, (1 << 32) - 1).to_bytes(4) + b"free"))
            position = fragment - 4
        else:
            link.share = (position - first) / (content.size - first)
            break
    return link


def _searched_links(content: Content, first: int, head: bytes) -> Iterator[Link]:
    """For the formats in which only a search finds the next header."""
    audio = content.read(first + tag_bytes(content, first), 4)
    if head[:4] == b"OggS":
        for link in ogg.scan(content, first):
            yield Link(
                link.first,
                link.last,
                link.share,
                unfinished=not link.ended,
                irregular=link.irregular,
                damaged=link.damaged,
            )
    elif audio == b"fLaC":
        for part in _split(content, first, _FLAC_START, first + tag_bytes(content, first)):
            header = part.first + tag_bytes(content, part.first)
            yield replace(part, overlong=tails.is_overlong_flac(content, header, part.last))
    elif head[:5] == b"#!AMR":
        yield from _split(content, first, rb"#!AMR(?:-WB)?\n", first)
    elif head[:4] == _EBML:
        for part in _split(content, first, _EBML + rb".{1,8}\x42[\x86\x82]", first):
            yield with_tail(part, tails.matroska_tail(content, part.first, part.last))
    elif head[:4] == b"FLV\x01":
        for part in _split(content, first, rb"FLV\x01[\x01\x04\x05]\0\0\0\x09\0\0\0\0", first):
            yield _flv_link(content, part)
    elif head[:4] == b"wvpk":
        yield from _split(content, first, _WAVPACK_START, next(content.find(_WAVPACK_START, first), first))
    elif head[:4] == b"TTA1":
        yield from _split(content, first, rb"TTA1\x01\0[\x01-\x10]\0", first)
    elif head[:4] == b"\0\0\1\xba":
        yield with_tail(Link(first, content.size), tails.program_tail(content))
    elif re.match(rb"\xff[\xe2-\xe7\xf2-\xf7\xfa-\xff]", audio) or (
        head[:3] == b"ID3" and audio[:1] != b"\xff"
    ):
        yield from _mp3_links(content, first)
    elif late := re.search(_WEBM_START, content.read(first, _MAX_STRAY_BYTES), re.DOTALL):
        # A browser's recorder gives chunks, which a page may have stored out of order.
        yield Link(first + late.start(), content.size, stray_bytes=late.start())
    else:
        yield Link(first, content.size)


def _split(content: Content, first: int, pattern: bytes, own_header: int) -> Iterator[Link]:
    starts = [first, *islice(content.find(pattern, own_header + 1), MAX_LINKS)]
    return (Link(start, end) for start, end in pairwise([*starts, content.size]))


def _mp3_links(content: Content, first: int) -> Iterator[Link]:
    """A tag in the middle begins a new link: its picture would be taken for damaged frames."""
    audio = first + tag_bytes(content, first)
    for tag in content.find(_ID3_START, audio):
        following = tag + tag_bytes(content, tag)
        if tag >= audio and content.read(following, 1) == b"\xff":
            yield _mp3_link(content, first, audio, tag)
            first = tag
            audio = following
    yield _mp3_link(content, first, audio, content.size)


def _mp3_link(content: Content, first: int, audio: int, last: int) -> Link:
    # The Xing or Info frame follows the side information; flags 3 mean "frames and bytes are given".
    pattern = rb"\0{4}(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f]....(....)|VBRI.{6}(....)"
    header = re.search(pattern, content.read(audio, _HEAD_BYTES), re.DOTALL)
    promised = int.from_bytes(header[1] or header[2]) if header else 0
    # Some encoders count their tags, so a little may be lacking.
    is_cut = promised > last - first + 256
    counts_all = bool(header) and last - audio < promised + _HEAD_BYTES  # not so where others were appended
    return Link(first, last, max(last - audio, 1) / promised if is_cut else 1.0, counted=counts_all)


def _flv_link(content: Content, link: Link) -> Link:
    stated = re.search(rb"filesize\0(.{8})", content.read(link.first, _HEAD_BYTES), re.DOTALL)
    promised = struct.unpack(">d", stated[1])[0] if stated else 0.0
    if link.last - link.first + _SLACK_BYTES < promised < 1 << 50:
        link.share = (link.last - link.first) / promised
    return link


def with_tail(link: Link, tail: tails.Tail) -> Link:
    """A link that states no length, with what its end shows."""
    size = link.last - link.first
    return replace(link, share=max(size - tail.junk, 1) / size, unfinished=tail.is_cut)
