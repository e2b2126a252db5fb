"""Whatever a caller hands over as audio, as recordings that can be read piece by piece, more than once."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lid.audio.decode import (
    Blocks,
    Source,
    as_source,
    decode,
    is_encoded,
    seekable_seconds,
    track_tags,
    tracks,
)
from lid.audio.feed.pool import Feed
from lid.audio.feed.recordings import Clip
from lid.audio.waveform import PIECE_SECONDS, array_blocks, pieces
from lid.support.errors import AudioError, LidError

EACH = "each"
UNTAGGED = "untagged"  # each track for which the file gives no language
_MIN_SECONDS_IN_PARTS = 600  # a shorter file is read sooner than the workers start
Choice = int | str | None  # of a channel or track: its number, EACH, UNTAGGED, or None for the usual


@dataclass
class Recording:
    """One channel or track of an input. ``warnings`` fills while it is read; ``error`` says it cannot be.

    ``seconds`` is its length, as far as that is known. ``source`` is set unless it is a waveform.
    ``decoded`` are its pieces and their warnings, where a worker has read it ahead. ``feed`` can read
    the pieces of a long file side by side.
    """

    name: str = ""
    blocks: Callable[[list[str]], Blocks] = lambda warnings: iter(())
    channel: int | None = None
    track: int | None = None
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    source: Source | None = None
    seconds: float = 0.0
    decoded: tuple[list[np.ndarray], Sequence[str]] | None = None
    feed: Feed | None = None
    track_tag: str | None = None

    def pieces(self, sample_rate: int) -> Generator[np.ndarray, None, None]:
        """Levelled pieces (samples,) from its start."""
        found: list[str] = []
        samples = 0
        for piece in self._pieces(sample_rate, found):
            samples += len(piece)
            self.seconds = max(self.seconds, samples / sample_rate)
            yield piece
        self.seconds = samples / sample_rate
        self._note(found)

    def seekable_seconds(self) -> float:
        """Its length, if its parts can be read alone and it is not read already; or 0."""
        return seekable_seconds(self.source) if self.source and not self.decoded else 0.0

    def excerpt(self, start: float, end: float, sample_rate: int) -> np.ndarray:
        """The levelled samples from about ``start`` to ``end``, where ``seekable_seconds`` allows it."""
        assert self.source
        found: list[str] = []
        blocks = decode(replace(self.source, start=start, end=end), found, roughly=True)
        samples = np.concatenate(list(pieces(blocks, sample_rate, warnings=found)))
        self._note(found)
        return samples

    def _pieces(self, sample_rate: int, warnings: list[str]) -> Iterator[np.ndarray]:
        if self.decoded:
            warnings += self.decoded[1]
            return iter(self.decoded[0])
        with suppress(AudioError):  # decoding reports it
            if self.feed and self.source and (length := self.seekable_seconds()) >= _MIN_SECONDS_IN_PARTS:
                self.seconds = length
                return _in_parts(self.source, length, self.feed, sample_rate, warnings)
        return pieces(self.blocks(warnings), sample_rate, warnings=warnings)

    def _note(self, warnings: list[str]) -> None:
        self.warnings += [warning for warning in dict.fromkeys(warnings) if warning not in self.warnings]


def _in_parts(
    source: Source, length: float, feed: Feed, sample_rate: int, warnings: list[str]
) -> Iterator[np.ndarray]:
    """The last part runs to the file's real end, and starts early enough to hold something."""
    starts = range(0, int(length) - PIECE_SECONDS, PIECE_SECONDS)
    ends = [*starts[1:], None]
    size = PIECE_SECONDS * sample_rate
    parts = (Clip(replace(source, start=start, end=end)) for start, end in zip(starts, ends))
    with closing(feed.decoded(parts, sample_rate)) as results:
        for result, end in zip(results, ends):
            if result.error:
                raise AudioError(result.error)
            warnings += result.warnings
            if end is None:
                yield from result.pieces()
            else:  # resampling may give a sample more or less
                piece = next(result.pieces())
                yield piece if len(piece) == size else np.pad(piece, (0, size - len(piece)))


def gives_many(channel: Choice, track: Choice) -> bool:
    """Whether an input may then have any number of results."""
    return isinstance(channel, str) or isinstance(track, str)


def check_choice(name: str, choice: Choice) -> None:
    """Refuse a ``channel`` or ``track`` that no input could have."""
    is_number = isinstance(choice, int | np.integer) and not isinstance(choice, bool) and choice >= 0
    if not (choice is None or choice == EACH or is_number or (name, choice) == ("track", UNTAGGED)):
        raise LidError(f"The {name} is a number from 0, or '{EACH}'; not {choice!r}.")


def recordings(audio: Any, sample_rate: int | None, channel: Choice, track: Choice) -> list[Recording]:
    """One for each channel and track that is asked for. An unreadable input gives one with an ``error``."""
    try:
        if is_encoded(audio):
            return list(_of_source(as_source(audio), channel, track))
        return list(_of_waveform(audio, sample_rate, channel, track))
    except AudioError as error:
        return [Recording(error=str(error))]


def chosen_tracks(source: Source, track: Choice) -> list[tuple[Source, str | None]]:
    """Each with the file's own language tag. Decoding refuses a track that is not there."""
    if track is None:
        return [(source, None)]
    tags = dict(enumerate(track_tags(source)[1]))
    if isinstance(track, str):
        numbers = list(tags) if source.track is None else [source.track]
    else:
        numbers = [int(track)]
    chosen = [(replace(source, track=number), tags.get(number)) for number in numbers]
    return [(one, tag) for one, tag in chosen if not (tag and track == UNTAGGED)]


def _of_source(source: Source, channel: Choice, track: Choice) -> Iterator[Recording]:
    if isinstance(channel, int | np.integer):
        source = replace(source, channel=int(channel))
    present = tracks(source) if channel == EACH else []
    for one, tag in chosen_tracks(source, track):
        own = [
            found for found in present if (found.default if one.track is None else found.number == one.track)
        ]
        for part in [replace(one, channel=number) for number in range(own[0].channels)] if own else [one]:
            blocks = partial(decode, part)
            yield Recording(
                Path(part.path).stem, blocks, part.channel, part.track, source=part, track_tag=tag
            )


def _of_waveform(
    waveform: Any, sample_rate: int | None, channel: Choice, track: Choice
) -> Iterator[Recording]:
    blocks = list(array_blocks(waveform, sample_rate))  # views of the array, not copies
    count = blocks[0][1].shape[1]
    if track not in (None, 0, EACH, UNTAGGED):
        raise AudioError(f"A waveform has no track {track}: it has track 0 alone")
    if channel is None:
        yield Recording(blocks=lambda _: iter(blocks))
        return
    for number in range(count) if channel == EACH else [int(channel)]:
        if number >= count:
            raise AudioError(f"The waveform has no channel {number}: it has {count}, counted from 0")
        own = [(rate, block[:, number, None]) for rate, block in blocks]
        yield Recording(blocks=lambda _, own=own: iter(own), channel=number)  # type: ignore[misc]
