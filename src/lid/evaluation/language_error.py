"""The language error rate of a timeline: diarisation's error rate, with languages in place of speakers."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from lid.recognise.result import Span
from lid.support.errors import LidError

Timelines = Mapping[str, Sequence[Span]]  # by recording


@dataclass(frozen=True)
class Errors:
    """In seconds. Where the reference has two languages at once, its ``speech`` counts twice."""

    speech: float
    missed: float
    false_alarm: float
    confused: float
    confused_mapped: float  # under the best one-to-one mapping of the answer's names to the reference's

    def rates(self) -> dict[str, float]:
        """Over the reference's speech."""
        lost = self.missed + self.false_alarm
        return {
            "language_error_rate": (lost + self.confused) / self.speech,
            "missed": self.missed / self.speech,
            "false_alarm": self.false_alarm / self.speech,
            "confusion": self.confused / self.speech,
            "language_error_rate_mapped": (lost + self.confused_mapped) / self.speech,
            "speech_seconds": self.speech,
        }


def errors(
    reference: Sequence[Span], answer: Sequence[Span], collar: float = 0.0, unscored: Sequence[Span] = ()
) -> Errors:
    """Of one recording. Neither ``unscored`` counts, nor ``collar`` seconds on each side of a border."""
    left_out = [*unscored, *(Span(time - collar, time + collar, None) for time in _borders(reference))]
    times = _times([*reference, *answer, *left_out])
    seconds = np.diff(times) * ~_covered(left_out, times)
    true = _by_name(reference, times)
    said = _by_name(answer, times)
    true_count, said_count = (sum(names.values(), np.zeros(len(seconds))) for names in (true, said))
    both = seconds @ np.minimum(true_count, said_count)
    right = sum(seconds @ (true[name] & said[name]) for name in true.keys() & said.keys())
    shared = np.array([[seconds @ (one & other) for other in said.values()] for one in true.values()])
    shared = shared.reshape(len(true), len(said))
    right_mapped = shared[linear_sum_assignment(shared, maximize=True)].sum()
    return Errors(
        speech=float(seconds @ true_count),
        missed=float(seconds @ (true_count - said_count).clip(min=0)),
        false_alarm=float(seconds @ (said_count - true_count).clip(min=0)),
        confused=max(0.0, float(both - right)),
        confused_mapped=max(0.0, float(both - right_mapped)),
    )


def measured(
    references: Timelines, answers: Timelines, collar: float, unscored: Timelines | None = None
) -> dict[str, Any]:
    """The rates over all the recordings of ``references``, and ``by_recording``. Each has its own mapping."""
    each = {
        name: errors(spans, answers.get(name, ()), collar, (unscored or {}).get(name, ()))
        for name, spans in references.items()
    }
    total = Errors(*np.sum([astuple(found) for found in each.values()], axis=0).tolist())
    if not total.speech:
        raise LidError(
            f"A collar of {collar:g} s, with any NOSCORE lines, leaves none of the reference's speech."
        )
    by_recording = {name: found.rates() for name, found in each.items() if found.speech}
    return total.rates() | {"collar": collar, "recordings": len(each), "by_recording": by_recording}


def _times(spans: Sequence[Span]) -> np.ndarray:
    return np.unique([time for span in spans for time in (span.start, span.end)])


def _borders(spans: Sequence[Span]) -> list[float]:
    """Where a language begins or ends. Its own turns may overlap or touch, and make no border by that."""
    times = _times(spans)
    changes = (np.diff(covered, prepend=False, append=False) for covered in _by_name(spans, times).values())
    return [time for changed in changes for time in times[changed].tolist()]


def _by_name(spans: Sequence[Span], times: np.ndarray) -> dict[str | None, np.ndarray]:
    names = dict.fromkeys(span.language for span in spans)
    return {name: _covered([span for span in spans if span.language == name], times) for name in names}


def _covered(spans: Sequence[Span], times: np.ndarray) -> np.ndarray:
    """(times - 1,): whether the stretch after each time lies in one of the spans."""
    changes = np.zeros(len(times), int)
    np.add.at(changes, np.searchsorted(times, [span.start for span in spans]), 1)
    np.add.at(changes, np.searchsorted(times, [span.end for span in spans]), -1)
    return changes.cumsum()[:-1] > 0
