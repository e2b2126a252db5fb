"""A result as JSON and back, and which answers of a stream are worth a message. This needs no torch."""

from dataclasses import asdict
from typing import Any

from lid.recognise.result import Result, Span

_SURE = 0.9  # a stream reports it when its answer first becomes this likely


def marks(result: Result) -> dict[str, int]:
    """The track and the channel, where they were chosen."""
    chosen = {"track": result.track, "channel": result.channel}
    return {name: number for name, number in chosen.items() if number is not None}


def json_fields(result: Result, top: int | None) -> dict[str, object]:
    """What a JSON line says after its path or time."""
    if result.error:
        return {**marks(result), "error": result.error}
    fields: dict[str, object] = {
        **marks(result),
        "language": result.language,
        "probability": result.probability,
        "probabilities": dict(list(result.probabilities.items())[:top]),
        "speech_seconds": result.speech_seconds,
        "heard_seconds": result.heard_seconds,
        "warnings": result.warnings,
    }
    if result.track is not None:
        fields |= {"track_tag": result.track_tag, "iso_639_2": result.iso_639_2}
    if result.reason:
        fields["reason"] = result.reason
    if not result.calibrated:
        fields["calibrated"] = False
    if result.duration:  # a stream has none
        fields["duration"] = result.duration
    if result.estimated:
        fields["estimated"] = True
    if result.words_checked:
        fields["words_checked"] = True
    if result.second_opinion:
        fields["second_opinion"] = True
    if result.timeline is not None:
        fields["timeline"] = [*map(asdict, result.timeline)]
        fields["shares"] = result.shares
    return fields


def runner_up(result: Result) -> tuple[str | None, float | None]:
    """The likeliest language but the answer, and its probability. With no answer, the likeliest of all."""
    others = (pair for pair in result.probabilities.items() if pair[0] != result.language)
    return next(others, (None, None))


def from_json(fields: dict[str, Any]) -> Result:
    """The inverse, but for the log-likelihoods, which a line leaves out."""
    known = {name: value for name, value in fields.items() if name in Result.__dataclass_fields__}
    if "timeline" in known:
        known["timeline"] = [Span(**span) for span in known["timeline"]]
    return Result(**known)


class Changes:
    """Picks from a stream's answers those where the language changes, or first becomes sure."""

    def __init__(self) -> None:
        self._last: Result | None = None

    def is_news(self, result: Result) -> bool:
        """Whether to report ``result``. If so, it becomes the one that later ones are held against."""
        last = self._last
        is_same = last is not None and (result.language, result.reason) == (last.language, last.reason)
        if last and is_same and (_is_sure(last) or not _is_sure(result)):
            return False
        self._last = result
        return True


def stream_fields(seconds: float, result: Result, top: int | None) -> dict[str, object]:
    """A stream's JSON line, after so many ``seconds`` of audio."""
    return {"seconds": round(seconds, 2)} | json_fields(result, top)


def _is_sure(result: Result) -> bool:
    return (result.probability or 0) >= _SURE
