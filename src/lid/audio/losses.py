"""The account of what a recording has lost, and the warnings that follow from it."""

import math
from dataclasses import dataclass, field

ENDS_EARLY = "ends at"  # opens the warning for a segment that reaches past its file
_MIN_GAP_SECONDS = 0.25  # in all; less is the jitter of a recorder's clock


@dataclass
class _Tally:
    first: float
    seconds: float = 0.0
    places: int = 0

    def where(self) -> str:
        return (
            f"at {self.first:.1f} s"
            if self.places == 1
            else f"in {self.places} places from {self.first:.1f} s"
        )


@dataclass
class Losses:
    """Counts what touches the part from ``start`` to ``end``.

    Readers give times within their link of the file, which begins at ``offset`` seconds.
    """

    start: float = 0.0
    end: float = math.inf
    offset: float = 0.0
    _tallies: dict[str, _Tally] = field(default_factory=dict)
    _notes: list[str] = field(default_factory=list)

    def damaged(self, at: float, seconds: float) -> None:
        """Audio that could not be decoded, for which silence stands."""
        self._count("damaged", at, seconds)

    def gap(self, at: float, seconds: float) -> None:
        """Time that the timestamps pass over, for which silence stands."""
        self._count("gap", at, seconds)

    def missing(self, at: float, seconds: float | None) -> None:
        """Audio that should follow the last sample; None if nothing says how much."""
        amount = "an unknown amount" if seconds is None else f"about {_span(seconds)}"
        self.note(at, f"truncated or damaged: {amount} of audio lost, {_span(self.offset + at)} read")

    def note(self, at: float, text: str) -> None:
        """Anything else that was dropped or guessed."""
        if self.offset + at < self.end and text not in self._notes:
            self._notes.append(text)

    def lines(self) -> list[str]:
        """One warning for each kind of loss."""
        lines = []
        if damage := self._tallies.get("damaged"):
            lines.append(f"damaged {damage.where()}: {_span(damage.seconds)} of audio lost, read as silence")
        gaps = self._tallies.get("gap")
        if gaps and gaps.seconds >= _MIN_GAP_SECONDS:
            lines.append(
                f"timestamps skip {gaps.where()}: {_span(gaps.seconds)} of audio missing, read as silence"
            )
        return lines + self._notes[:10]

    def _count(self, kind: str, at: float, seconds: float) -> None:
        first = max(self.offset + at, self.start)
        last = min(self.offset + at + seconds, self.end)
        if last > first:
            tally = self._tallies.setdefault(kind, _Tally(first))
            tally.seconds += last - first
            tally.places += 1


def _span(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{max(seconds, 0.001):.2g} s"
