"""Whisper's tokens: those that start a transcript, those that it may hold, and their text."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lid.support.errors import LidError

_FILES = ("vocab.json", "tokenizer.json")
_PRINTABLE_BYTES = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
_OTHER_BYTES = [byte for byte in range(256) if byte not in _PRINTABLE_BYTES]
# The files spell a printable byte as itself, and the others as the characters from 256 on.
_BYTE_OF = {chr(byte): byte for byte in _PRINTABLE_BYTES} | {
    chr(256 + number): byte for number, byte in enumerate(_OTHER_BYTES)
}


def can_transcribe(folder: Path) -> bool:
    """Whether a Whisper's folder has its tokenizer's vocabulary."""
    return any((folder / name).is_file() for name in _FILES)


def vocabulary_files(folder: Path) -> list[Path]:
    """Those that ``Vocabulary`` reads."""
    return [
        folder / "generation_config.json",
        next(folder / name for name in _FILES if (folder / name).is_file()),
    ]


class Vocabulary:
    """The tokens of the Whisper in ``folder``.

    Attributes:
        task: The tokens after the language's, which ask for a transcript with no times.
        end: The token that ends a transcript.
        allowed: Those that a transcript may hold, ``end`` last. Times and notes such as "♪" are left out.
        not_first: Those that cannot begin it.
    """

    def __init__(self, folder: Path) -> None:
        if not can_transcribe(folder):
            raise LidError(f"{folder} has no {_FILES[0]}, so its Whisper cannot transcribe. Copy it there.")
        try:
            generation, listed = map(_read, vocabulary_files(folder))
            self.task: list[int] = [
                generation["task_to_id"]["transcribe"],
                generation["no_timestamps_token_id"],
            ]
            end = generation["eos_token_id"]
            self.end: int = end[0] if isinstance(end, list) else end
            suppressed = set(generation.get("suppress_tokens") or ())
            self.allowed = [*(token for token in range(self.end) if token not in suppressed), self.end]
            self.not_first: list[int] = generation.get("begin_suppress_tokens") or []
            if isinstance(listed.get("model"), dict):
                listed = listed["model"]["vocab"]
            self._spellings = {token: spelling for spelling, token in listed.items()}
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise LidError(
                f"{folder} does not describe a Whisper's tokens ({type(error).__name__}: {error}). "
                "Fetch it again, or do without the word check: --no-words."
            ) from error

    def text(self, tokens: Iterable[int]) -> str:
        """A character that the last token leaves unfinished is dropped."""
        spelled = "".join(self._spellings.get(token, "") for token in tokens if token != self.end)
        return bytes(_BYTE_OF.get(letter, 0x20) for letter in spelled).decode(errors="ignore").strip()


def _read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8"))
