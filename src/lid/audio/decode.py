"""Decode any supported file, recognised by its content, into a stream of sample blocks."""

import math
import os
import stat
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain
from weakref import WeakKeyDictionary

import numpy as np
import soundfile

from lid.audio.containers import SOUNDFILE_MAGIC, default_track, open_link, require
from lid.audio.content import Content
from lid.audio.folders import RAW_SUFFIXES, file_identity
from lid.audio.limits import MAX_SAMPLE_RATE, Blocks, Wanted, check_format
from lid.audio.links import Link, find_links
from lid.audio.losses import ENDS_EARLY, Losses
from lid.audio.mixing import resampled, with_channels
from lid.audio.packs import members
from lid.audio.packs.paths import packed
from lid.audio.readers import has_tracks, read_link, seekable_length
from lid.audio.source import Source, as_source, is_encoded, is_pipe
from lid.support.errors import AudioError
from lid.support.interrupts import held_interrupts

__all__ = [
    "MAX_SAMPLE_RATE",
    "Blocks",
    "Source",
    "Track",
    "as_source",
    "check_format",
    "decode",
    "is_encoded",
    "opened",
    "seekable_seconds",
    "track_tags",
    "tracks",
]

_END_SLACK_SECONDS = 1.0
_REMEMBERED_FILES = 2048  # whose links and landmarks are kept for later parts; about 60 kB an hour
_links_of_content: WeakKeyDictionary[Content, list[Link]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Track:
    """One sound track. ``number`` is what ``Source.track`` takes; ``language`` is the file's own tag.

    ``channels`` is 0 for a track that cannot be decoded.
    """

    number: int
    channels: int
    default: bool = True
    language: str | None = None


def decode(
    source: Source, warnings: list[str] | None = None, *, fold: bool = True, roughly: bool = False
) -> Blocks:
    """Yield ``(sample rate, float32 samples of shape (samples, channels))`` in order, on a player's clock.

    Every block has the rate and the channels of the first. Silence stands where the track is late, has a gap
    or is damaged. When the blocks end, ``warnings`` gains a line for each kind of loss within the part read.
    With ``fold``, surround sound comes as stereo, unless the source names one channel. With ``roughly``, the
    start of a part is found quickly and not exactly.
    """
    losses = Losses(source.start, math.inf if source.end is None else source.end)
    wanted = Wanted(source.track, folded=fold and source.channel is None, roughly=roughly)
    try:
        with opened(source) as content, closing(_part(source, wanted, content, losses)) as parts:
            blocks = _uniform(parts, source)
            while True:
                with _calling_back(content):
                    block = next(blocks, None)
                if block is None:
                    return
                yield block
    finally:
        if warnings is not None:
            warnings += [line for line in losses.lines() if line not in warnings]


def seekable_seconds(source: Source) -> float:
    """The length of a whole file that states it and seems sound, so that parts can be read alone; or 0."""
    if source.start or source.end is not None or is_pipe(source):
        return 0.0
    with opened(source) as content, _calling_back(content):
        raw = _raw_format(source, content)
        link, *others = _links(source, content, raw, keep=True)
        is_odd = link.unfinished or link.overlong or link.irregular or link.damaged or link.stray_bytes
        if others or link.share < 1 or is_odd:
            return 0.0
        return seekable_length(content, link, source.track, raw)


def track_tags(source: Source) -> tuple[int, list[str | None]]:
    """The number of the default sound track, and the file's own language tag for each."""
    with opened(source) as content, _calling_back(content):
        raw = _raw_format(source, content)
        link = Link(0, content.size) if raw else find_links(content)[0]
        if not has_tracks(content, link, raw):
            return 0, [None]
        with open_link(content, link) as container:
            tags = [stream.language for stream in container.streams.audio]
            return default_track(container), [None if tag in ("", "und") else tag for tag in tags]


def tracks(source: Source) -> list[Track]:
    """The sound tracks of a recording. Exactly one is the default."""
    default, languages = track_tags(source)
    found = []
    for number, language in enumerate(languages):
        try:
            whole = replace(source, start=0.0, end=None, channel=None, track=number)
            _, block = next(decode(whole, fold=False))
            channels = block.shape[1]
        except AudioError:
            if number == default:
                raise
            channels = 0
        found.append(Track(number, channels, number == default, language))
    return found


@contextmanager
def opened(source: Source) -> Iterator[Content]:
    """The bytes of a source. Whatever goes wrong with them becomes an ``AudioError`` with its name."""
    try:
        if source.content is not None:
            yield _not_empty(source.content)
        elif member := packed(source.path):
            with members.opened(member) as content:
                yield _not_empty(content)
        elif not os.path.exists(source.path):
            raise AudioError("no such file")
        elif not stat.S_ISREG(os.stat(source.path).st_mode):
            raise AudioError("is not a regular file")
        else:
            with open(source.path, "rb", buffering=0) as file:
                yield _not_empty(Content(file))
    except AudioError as error:
        raise AudioError(f"{source.path}: {error}") from None
    except (OSError, ValueError) as error:
        raise AudioError(f"{source.path}: {getattr(error, 'strerror', None) or error}") from None
    except soundfile.LibsndfileError as error:
        raise AudioError(f"{source.path}: damaged or truncated ({error.error_string})") from None


@contextmanager
def _calling_back(content: Content) -> Iterator[None]:
    """Around a decoder's work. Raises what went wrong in its calls for bytes, which it would drop."""
    try:
        with held_interrupts():
            yield
    finally:
        if failure := content.failure:
            content.failure = None
            _remembered.cache_clear()  # the file may have been taken to end where reading failed
            raise failure


def _not_empty(content: Content) -> Content:
    if not content.size:
        raise AudioError("is empty")
    return content


def _raw_format(source: Source, content: Content) -> str | None:
    by_suffix = RAW_SUFFIXES.get(os.path.splitext(source.path)[1].lower())
    if source.raw or not by_suffix:
        return source.raw
    has_header = content.read(0, 4) in (*SOUNDFILE_MAGIC, b"NIST")
    return None if has_header else by_suffix


@lru_cache(maxsize=_REMEMBERED_FILES)
def _remembered(identity: tuple[object, ...]) -> list[Link]:
    """A list for the caller to fill."""
    return []


def _links(source: Source, content: Content, raw: str | None, keep: bool = False) -> list[Link]:
    """Those of a file are kept once a part of it is asked for: a manifest lists many."""
    links = []
    if (source.start or keep) and source.content is None:
        links = _remembered((*file_identity(source.path), raw, hash(content.read(0, 1 << 12))))
    elif (source.start or keep) and not raw:
        links = _links_of_content.setdefault(content, [])
    if not links:
        links[:] = [Link(0, content.size)] if raw else find_links(content)
    return links


def _part(
    source: Source, wanted: Wanted, content: Content, losses: Losses
) -> Generator[tuple[int, np.ndarray], None, None]:
    """The blocks from ``source.start`` to ``source.end``, in the formats that the file has there."""
    raw = _raw_format(source, content)
    links = _links(source, content, raw)
    has_yielded = False
    first_error = None
    for number, link in enumerate(links, start=1):
        length = 0.0
        if link.stray_bytes:
            share = link.stray_bytes / content.size
            losses.note(
                0.0, f"its header is out of place: the {share:.0%} of the file before it was left out"
            )
        try:
            start = max(0.0, source.start - losses.offset)
            for rate, position, block in read_link(content, link, wanted, start, losses, raw):
                length = (position + len(block)) / rate
                position += round(losses.offset * rate)
                check_format(rate, block.shape[1], position / rate)
                first = max(0, round(source.start * rate) - position)
                last = len(block) if source.end is None else round(source.end * rate) - position
                if len(part := block[first : max(0, last)]):
                    has_yielded = True
                    yield rate, part
                if source.end is not None and last <= len(block):
                    if has_yielded:
                        return
                    raise AudioError(f"holds no audio from {source.start:g} to {source.end:g} s")
        except AudioError as error:
            if len(links) == 1 or length:
                raise
            first_error = first_error or error
            losses.note(0.0, f"part {number} of {len(links)} joined recordings was left out: {error}")
        losses.offset += length
    if not has_yielded:
        cause = "".join(f" ({line})" for line in losses.lines()[-1:])
        after = f" after {source.start:g} s" if source.start else ""
        raise first_error or AudioError(f"holds no audio{after}{cause}")
    if source.end is not None and source.end > losses.offset + _END_SLACK_SECONDS and not losses.lines():
        losses.note(
            0.0, f"{ENDS_EARLY} {losses.offset:.1f} s, before the {source.end:g} s that were asked for"
        )


def _uniform(blocks: Blocks, source: Source) -> Blocks:
    """Keep to the first block's rate and channels, or to those that the source asks for."""
    first_rate, first_block = next(blocks)
    channels = first_block.shape[1]
    if source.channel is not None:
        require("channel", source.channel, channels)
    rate = source.rate or first_rate
    check_format(rate, channels)

    def chosen(block: np.ndarray) -> np.ndarray:
        block = with_channels(block, channels)
        block = block if source.channel is None else block[:, source.channel, None]
        if not np.isfinite(block).all():
            raise AudioError("holds samples that are NaN or infinite")
        return block

    every_block = chain([(first_rate, first_block)], blocks)
    yield from resampled(((own_rate, chosen(block)) for own_rate, block in every_block), rate)
