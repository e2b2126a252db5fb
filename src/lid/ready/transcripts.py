"""The first words of a doubtful clip in each of its likeliest languages, and how well each reads."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache
from typing import Annotated, NamedTuple

from pydantic import Field, NonNegativeFloat
from torch import Tensor

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Share, Spec, Stage
from lid.ready.readings import UNREAD, Transcript, TranscriptReader
from lid.stages.frontends.frozen_encoder import MEMORY
from lid.stages.whisper.decoder import Decoded, Decoder
from lid.stages.whisper.detection import whisper_codes
from lid.stages.whisper.encoder import Whisper
from lid.stages.whisper.model import WhisperModel
from lid.stages.whisper.quantised import IntegerDecoder, IntegerWhisper
from lid.stages.whisper.vocabulary import can_transcribe
from lid.support import hub
from lid.support.console import warn
from lid.support.devices import sent
from lid.support.errors import LidError
from lid.support.languages import OUT_OF_SET


class Readings(NamedTuple):
    """What the transcripts show. Each is (clips, candidates).

    columns: The language's column, or ``NONE`` where nothing was transcribed.
    fit: The mean log probability of the tokens, or a low value for a transcript that repeats itself.
    text: The text identifier's probability that the transcript is in the language.
    has_text: 1 where the text identifier knows the language.
    """

    columns: Tensor
    fit: Tensor
    text: Tensor
    has_text: Tensor

    @classmethod
    def of(cls, vectors: Tensor) -> "Readings":
        """From the stage's output (clips, features)."""
        fields = len(cls._fields)
        columns, *rest = vectors.unflatten(1, (vectors.shape[1] // fields, fields)).unbind(2)
        return cls(columns.long(), *rest)


@lru_cache(maxsize=2)
def load_decoder(model: WhisperModel) -> Decoder:
    """In int8 where the encoder is."""
    if isinstance(model, IntegerWhisper) and model.has_byte_layers:
        return IntegerDecoder(model)
    return Decoder(model)


class Transcripts(Stage):
    """Gives ``Readings`` from the encoder's inputs and then the scores. It uses the stages of both.

    Settings:
        sure: A clip is transcribed only if no language is likelier than this.
        candidates: In so many of Whisper's languages.
        tokens: The most of each transcript.
        min_seconds: Less speech than this is not transcribed: a word or two read well in any language.
    """

    cached = True

    def __init__(
        self,
        context: Context,
        *,
        sure: Share = 0.95,
        candidates: Annotated[int, Field(ge=1, le=16)] = 3,
        tokens: Annotated[int, Field(ge=1, le=200)] = 16,
        min_seconds: NonNegativeFloat = 2.0,
    ) -> None:
        super().__init__(context)
        self.sure = sure
        self.min_seconds = max(min_seconds, MIN_SPEECH_SECONDS)
        self.candidates = candidates
        self.tokens = tokens
        *languages, last = context.parents[-1].columns
        if last != OUT_OF_SET:
            raise LidError("The word check reads scores with an 'oos' column. Use it with an open_set stage.")
        token_of = dict(zip(whisper_codes(context), self.encoder.config.language_tokens.values()))
        self.reader = TranscriptReader(languages, token_of, candidates)

    @property
    def encoder(self) -> Whisper:
        return self.context.parent(Whisper)

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(self.candidates * len(Readings._fields))}

    @cached_property
    def can_read(self) -> bool:
        """A local copy of a Whisper may lack the tokenizer's files."""
        return can_transcribe(hub.model_folder(self.encoder.model, self.encoder.revision))

    def identity(self) -> object:
        return self.can_read

    def forward(self, *inputs: Batch) -> Batch:
        *sound, scores = inputs
        joint = scores.vectors[:, :-1] + own_prior(self.context.parents[-1], scores.vectors)
        is_doubtful = (joint.softmax(1).amax(1) <= self.sure) & (sound[-1].seconds >= self.min_seconds)
        rows = is_doubtful.nonzero()[:, 0]
        vectors = joint.new_tensor(UNREAD).repeat(len(scores), self.candidates)
        if len(rows) and self.will_read():
            wanted = sound[: len(self.encoder.context.inputs)]  # it may not cut out the pauses
            memory = self.encoder(*(batch.items(rows) for batch in wanted))[MEMORY]
            vectors[rows] = self.read(memory.values, memory.lengths.tolist(), joint[rows].cpu())().to(vectors)
        return scores.with_vectors(vectors)

    def will_read(self) -> bool:
        """For a caller with a doubtful clip: ``can_read``, with a warning where it cannot."""
        if not self.can_read:
            _warn_once(self.encoder.model)
        return self.can_read

    def read(self, memories: Tensor, lengths: Sequence[int], joint: Tensor) -> Callable[[], Tensor]:
        """Start to transcribe. The function that this returns gives the output (clips, features), on the CPU.

        ``memories`` (clips, tokens, features) are the encoder's, with so many real tokens as ``lengths`` say.
        ``joint`` (clips, languages) are the scores with the log prior added, on the CPU.
        """
        columns, tokens = self.reader.candidates(joint.numpy())
        decoder = load_decoder(self.encoder.loaded(memories.device))
        fetch = decoder.start(memories, lengths, sent(tokens, memories.device), self.tokens)
        return lambda: joint.new_tensor(self.reader.readings(columns, _transcripts(fetch(), decoder)))


def own_prior(stage: Stage, scores: Tensor) -> Tensor:
    """(languages,): the log prior that comes with a stage's ``scores`` (clips, languages + 1)."""
    prior = getattr(stage, "language_prior", None)
    return scores.new_zeros(scores.shape[1] - 1) if prior is None else prior.to(scores)


def _transcripts(decoded: Decoded, decoder: Decoder) -> list[list[Transcript]]:
    """By clip and language."""
    fits = decoded.log_probabilities.sum(2) / decoded.lengths
    return [
        [
            Transcript(tokens[:length], decoder.vocabulary.text(tokens), fit)
            for tokens, length, fit in zip(*clip)
        ]
        for clip in zip(decoded.tokens.tolist(), decoded.lengths.tolist(), fits.tolist())
    ]


@cache
def _warn_once(model: str) -> None:
    warn(f"{model} has no vocab.json, so the words are not checked. Copy it there, or pass --no-words.")
