"""What a recogniser says about one recording."""

from dataclasses import dataclass, field

from lid.support.languages import iso_639_2


@dataclass(frozen=True)
class Span:
    """A stretch of one language, in seconds of the recording. ``None`` is a language outside the list.

    ``probability`` is that of its language, on average over the span.
    """

    start: float
    end: float
    language: str | None
    probability: float | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Result:
    """The answer for one recording, or for one of its channels or tracks.

    Attributes:
        language: The likeliest language, or with a timeline the one spoken longest; None, with a ``reason``,
            for no speech or no known language.
        probability: That language's probability.
        probabilities: By language, under the prior in force. They sum to one and come best first.
        log_likelihoods: The model's scores, with no prior in them.
        speech_seconds: The speech in the whole recording.
        reason: Why there is no language.
        timeline: The spans of language, if they were asked for.
        error: Set by ``identify_many`` for a recording that cannot be read.
        heard_seconds: The part of the speech that the answer rests on.
        warnings: What was lost or guessed on the way, one line each.
        channel: The channel, if one was asked for.
        track: The sound track, if one was asked for.
        calibrated: False for a bare Whisper, whose probabilities are its own.
        shares: With a timeline, each language's share of the speech, the largest first.
        duration: The recording's seconds, with or without speech.
        estimated: Only parts of a long file were read, so ``speech_seconds`` is an estimate.
        words_checked: The sound left a doubt, so the first words were transcribed to settle it.
        second_opinion: A doubt remained, so the model's larger Whisper was asked too.
        track_tag: With a ``track``, the language that the file gives for it.
    """

    language: str | None = None
    probability: float | None = None
    probabilities: dict[str, float] = field(default_factory=dict)
    log_likelihoods: dict[str, float] = field(default_factory=dict)
    speech_seconds: float = 0.0
    reason: str | None = None
    timeline: list[Span] | None = None
    error: str | None = None
    heard_seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)
    channel: int | None = None
    track: int | None = None
    calibrated: bool = True
    shares: dict[str, float] = field(default_factory=dict)
    duration: float = field(default=0.0, compare=False)
    estimated: bool = False
    words_checked: bool = False
    second_opinion: bool = False
    track_tag: str | None = None

    @property
    def iso_639_2(self) -> str | None:
        """The language as media files tag it, such as ``ger``."""
        return iso_639_2(self.language) if self.language else None
