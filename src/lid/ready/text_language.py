"""Which language a transcript is written in, by py3langid (Lui and Baldwin; Barbaresi; BSD licence)."""

from collections import defaultdict
from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache

from lid.support.languages import covering_code


class TextIdentifier:
    """Speaks in Whisper's ``codes``, so that Egyptian Arabic counts as ``ar``."""

    def __init__(self, codes: Collection[str]) -> None:
        from py3langid.langid import MODEL_FILE, LanguageIdentifier

        self._model = LanguageIdentifier.from_model_file(MODEL_FILE, norm_probs=True)
        self._code_of = {
            label: label if label in codes else covering_code(label, codes) for label in self._model.labels
        }

    def probabilities(self, text: str) -> dict[str, float]:
        """By code, for those that it knows."""
        found: dict[str, float] = defaultdict(float)
        for label, probability in self._model.rank(text):
            if code := self._code_of[label]:
                found[code] += probability
        return dict(found)


@cache
def text_identifier(codes: tuple[str, ...]) -> Future[TextIdentifier]:
    """Unpacking its model takes half a second, so a thread does that once for the process."""
    thread = ThreadPoolExecutor(1)
    identifier = thread.submit(TextIdentifier, codes)
    thread.shutdown(wait=False)
    return identifier
