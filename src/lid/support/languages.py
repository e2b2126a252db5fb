"""Language codes, their aliases and their English names."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import cache

from lid.support.errors import LidError, some

# langcodes would turn these into codes that corpora and Whisper do not use, or not merge them at all.
_PREFERRED = {"fil": "tl", "nb": "no", "cmn": "zh", "arb": "ar", "pes": "fa", "swh": "sw", "zsm": "ms"}
_OLD_CODES = {"jw": "jv", "iw": "he", "in": "id", "ji": "yi"}
_NAMES = {"mandarin": "zh", "farsi": "fa", "tagalog": "tl"}


@cache
def base_code(name: str) -> str | None:
    """``DE``, ``deu``, ``ger``, ``de-AT`` and ``German`` all give ``de``."""
    import langcodes

    name = name.strip().lower()
    if name in _NAMES or name in _OLD_CODES:
        return (_NAMES | _OLD_CODES)[name]
    code = None
    with suppress(ValueError):
        language = langcodes.Language.get(name.replace("_", "-").partition("-")[0])
        code = language.language if language.is_valid() else None
    if code is None and len(name) < 60:
        with suppress(LookupError):
            found = langcodes.find(name)
            # The search also takes a name with anything after it, which would let typing errors through.
            known = (found.display_name("en"), found.autonym(), *_other_names(found.language))
            code = found.language if name in {entry.lower() for entry in known} else None
    return _PREFERRED.get(code or "", code)


def _other_names(code: str | None) -> Iterable[str]:
    from language_data.names import code_to_names

    return code_to_names(code).values()


def current_code(code: str) -> str:
    return _OLD_CODES.get(code, code)


@cache
def english_name(code: str) -> str:
    """The code itself where it is not a known language, as a corpus's own labels may not be."""
    import langcodes

    with suppress(ValueError, LookupError):
        language = langcodes.Language.get(code, normalize=False)
        if language.is_valid() and language.language and not language.extlangs:
            return language.display_name("en")
    return code


def match_languages(names: Iterable[str], known: Sequence[str]) -> list[str]:
    """The model's own labels for the languages that a user names. A language selects all of its dialects."""
    chosen: dict[str, None] = {}
    for name in filter(None, map(str.strip, names)):
        found = [label for label in known if label.casefold() == name.casefold()]
        if not found and (code := base_code(name)):
            found = [code] if code in known else [label for label in known if base_code(label) == code]
        found = found or [label for label in known if english_name(label).casefold() == name.casefold()]
        if not found:
            spellings = {text.casefold(): label for label in known for text in (english_name(label), label)}
            near = dict.fromkeys(
                spellings[text] for text in get_close_matches(name.casefold(), spellings, 4, 0.5)
            )
            hint = ", ".join(f"{label} ({english_name(label)})" for label in near)
            raise LidError(
                f"The model does not know the language '{name}'. "
                + (f"Nearest: {hint}." if near else f"It knows {some(known, 20)}.")
            )
        chosen |= dict.fromkeys(found)
    if not chosen:
        raise LidError("The list of languages is empty. Name at least one.")
    return list(chosen)
