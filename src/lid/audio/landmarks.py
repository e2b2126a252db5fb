"""Places in a compressed track at which decoding can be taken up again, exactly."""

import threading
from array import array
from bisect import bisect_right


class Landmarks:
    """Rows of numbers that describe a decoder's place, by their time. Threads may share it."""

    def __init__(self) -> None:
        self.exploring = threading.Lock()  # held by the one thread that decodes ahead
        self.complete = False
        self._adding = threading.Lock()
        self._times = array("d")
        self._rows = array("d")  # flat: a tuple a row would take five times the memory

    def add(self, seconds: float, row: tuple[float, ...]) -> None:
        """Keep a place, if it lies past all that are known."""
        with self._adding:
            if not self._times or seconds > self._times[-1]:
                self._rows.extend(row)
                self._times.append(seconds)

    def reach(self, seconds: float) -> bool:
        """Whether every place up to this time is known."""
        return self.complete or (bool(self._times) and self._times[-1] >= seconds)

    def before(self, seconds: float, count: int = 1) -> list[tuple[float, ...]]:
        """The last ``count`` rows up to this time, or none if there are fewer."""
        with self._adding:
            found = bisect_right(self._times, seconds)
            if found < count:
                return []
            width = len(self._rows) // len(self._times)
            return [tuple(self._rows[at * width : (at + 1) * width]) for at in range(found - count, found)]
