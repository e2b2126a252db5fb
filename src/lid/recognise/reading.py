"""A recording's pieces and the speech in them. The detector runs once, however often they are read."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from lid.audio.waveform import MIN_SPEECH_SECONDS, PIECE_SECONDS
from lid.recognise.engine import Clip, Description, Speech
from lid.recognise.inputs import Recording
from lid.recognise.requests import detect
from lid.support.prefetch import run_ahead

_HELD_PIECES = 5  # a recording of so few is decoded only once; beside a GPU, of two batches


@dataclass(frozen=True)
class Detected:
    """A ``clip`` that knows its speech, and the detector's ``speech`` by frames of ``block`` samples."""

    clip: Clip
    speech: Speech
    block: int

    @classmethod
    def of(cls, clip: Clip, speech: Speech, sample_rate: int) -> "Detected":
        """A detector may have no frame for the last samples, which then go as its last frame does."""
        block = round(sample_rate / speech.rate)
        frames = speech.frames[np.arange(-(-len(clip) // block)).clip(max=len(speech.frames) - 1)]
        return cls(replace(clip, speech=frames.repeat(block)[: len(clip)]), speech, block)

    @property
    def seconds(self) -> float:
        """Of speech. Too little counts as none."""
        return self.speech.seconds if self.speech.seconds >= MIN_SPEECH_SECONDS else 0.0

    def spoken(self) -> Clip:
        """The samples that an encoder would get."""
        heard = self.speech.heard
        if not self.seconds or not heard.any():
            return self.clip[:0]
        borders = np.flatnonzero(np.diff(heard, prepend=False, append=False)) * self.block
        if heard[-1]:
            borders[-1] = len(self.clip)
        runs = [self.clip[first:last] for first, last in borders.reshape(-1, 2).tolist()]
        return runs[0] if len(runs) == 1 else Clip.joined(runs)


class Reader:
    """With ``rereads`` it keeps what a second reading would otherwise have to compute again."""

    def __init__(self, recording: Recording, model: Description, rereads: bool = False) -> None:
        self.recording = recording
        self.sample_rate = model.sample_rate
        self._rereads = rereads
        pieces_a_batch = int(model.batches.seconds // PIECE_SECONDS)
        self._at_once = max(1, pieces_a_batch // 4)
        self._most_held = max(_HELD_PIECES, 2 * pieces_a_batch)
        self._held: list[Clip] | None = None
        self._speech: dict[float, Speech] = {}  # by a piece's start

    def groups(self) -> Generator[list[Clip], None, None]:
        """The levelled pieces, a few at a time."""
        with closing(self.pieces()) as pieces:
            while group := list(islice(pieces, self._at_once)):
                yield group

    def pieces(self) -> Generator[Clip, None, None]:
        """One by one. By the time that the only piece of a short recording comes, it is read to its end."""
        if self._held is not None:
            yield from self._held
            return
        held: list[Clip] = []
        decoded = self.recording.pieces(self.sample_rate)
        first = next(decoded)
        # A thread decodes the next pieces while the engine is busy; a short file is not worth one.
        is_long = len(first) == PIECE_SECONDS * self.sample_rate
        later = run_ahead(decoded, lambda piece: 1, self._at_once) if is_long else (one for one in [*decoded])
        with closing(later):
            for number, waveform in enumerate(chain([first], later)):
                piece = Clip(waveform, self.recording.name, number * PIECE_SECONDS)
                held = [*held, piece] if self._rereads and number < self._most_held else []
                yield piece
        self._held = held or None

    async def detected(self, pieces: Sequence[Clip]) -> list[Detected]:
        """Some of the ``pieces``, with their speech."""
        new = [piece for piece in pieces if piece.start not in self._speech]
        known = self._speech if self._rereads else {}
        known.update(zip((piece.start for piece in new), await detect(new)))
        return [Detected.of(piece, known[piece.start], self.sample_rate) for piece in pieces]

    def with_speech(self, pieces: Iterable[Clip]) -> Iterator[Clip]:
        """``pieces`` that were ``detected`` in an earlier reading."""
        for piece in pieces:
            speech = self._speech.get(piece.start)
            yield Detected.of(piece, speech, self.sample_rate).clip if speech else piece
