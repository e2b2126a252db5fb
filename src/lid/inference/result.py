"""What a recogniser says about one recording."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Span:
    """A stretch of one language, in seconds of the recording. ``None`` is a language outside the list."""

    start: float
    end: float
    language: str | None


@dataclass(frozen=True)
class Result:
    """``probabilities`` assume a flat prior, sum to one and come best first.

    ``language`` and ``probability`` are ``None``, with a ``reason``, where there is no speech or no known
    language. ``error`` is set by ``identify_many`` for a file that cannot be read.
    """

    language: str | None = None
    probability: float | None = None
    probabilities: dict[str, float] = field(default_factory=dict)
    log_likelihoods: dict[str, float] = field(default_factory=dict)
    speech_seconds: float = 0.0
    reason: str | None = None
    timeline: list[Span] | None = None
    error: str | None = None
